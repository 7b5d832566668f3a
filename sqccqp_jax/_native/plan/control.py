"""The nodes that hold blocks: loops, branches and maps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .builder import Builder, widest
from .graph import Scope
from .nodes import Batched, Block, Branch, Loop, Map, Unsupported
from .views import Shape, View

Body = Callable[[list[View]], list[View]]


def _block(b: Builder, scope: Scope, results: Sequence[View], widths: Sequence[int]) -> Block:
    with b.inside(scope):
        return scope.closed([b.contiguous(view, width) for view, width in zip(results, widths, strict=True)])


def _results(b: Builder, kind: type, reads: set[int], like: Sequence[View], *fields: object, width: int) -> list[View]:
    """A node that the members share leaves their map, unless it reports."""
    stays = width > 1 or any(isinstance(field, Block) and field.has_reports for field in fields)
    level = b.innermost if stays else b.level_for(tuple(reads), worth_keeping=False)
    slots = b.add(kind, tuple(reads), [view.size * view.dtype.itemsize for view in like], *fields, level=level)
    return [View.of(slot, view.dtype, view.shape) for slot, view in zip(slots, like, strict=True)]


def loop(b: Builder, going: Body, body: Body, start: Sequence[View], width: int) -> list[View]:
    """`width` is the greatest of anything that it reads."""
    start = [b.contiguous(view, width) for view in start]
    with b.inside(Scope(repeats=True)) as of_test:
        carried = [b.new(view.dtype, view.shape) for view in start]
        flags = going(carried)
    if flags[0].size > flags[0].width:
        raise Unsupported("a loop that JAX has batched")
    test = _block(b, of_test, flags, [1])
    with b.inside(Scope(repeats=True)) as of_body:
        results = body(carried)
    turn = _block(b, of_body, results, [width] * len(results))
    reads = {*test.reads, *turn.reads, *(view.slot for view in start)} - {view.slot for view in carried}
    return _results(b, Loop, reads, carried, start, carried, test, turn, width=width)


def branch(b: Builder, flag: View, sides: Sequence[Callable[[], list[View]]], width: int) -> list[View]:
    """The side for false comes first."""
    if (value := b.known(flag)) is not None:
        return sides[bool(value)]()
    scopes, results = [], []
    for side in sides:
        with b.inside(Scope()) as scope:
            results.append(side())
        scopes.append(scope)
    widths = [widest(flag, *pair) for pair in zip(*results, strict=True)]
    if_false, if_true = (_block(b, *each, widths) for each in zip(scopes, results, strict=True))
    reads = {flag.slot, *if_false.reads, *if_true.reads}
    return _results(b, Branch, reads, if_true.results, flag, if_false, if_true, width=width)


class Vmap(NamedTuple):
    size: int
    axes: tuple[int | None, ...]
    """Of each argument. The results lead with theirs."""


def mapped(
    b: Builder, body: Body, given: Sequence[View], vmaps: Sequence[Vmap], width: int, in_order: bool
) -> list[View]:
    """The body under some `vmap`s, from the outermost, for chunks of so many members."""
    batch = tuple(vmap.size for vmap in vmaps)
    outer = [_batch_first(b, view, batch, [vmap.axes[i] for vmap in vmaps]) for i, view in enumerate(given)]
    inner, arguments = [], []
    with b.inside(Scope(repeats=True, batch=batch)) as scope:
        for view in outer:
            member = _member(view, batch)
            if view.size and any(strides := view.strides[: len(batch)]):
                member = b.new(view.dtype, (*member.shape[:-1], width))
                axes = [(n, stride * view.dtype.itemsize) for n, stride in zip(batch, strides, strict=True)]
                arguments.append(Batched(member, view[:2], axes))
            inner.append(member)
        results = body(inner)
    block = _block(b, scope, results, [width] * len(results))
    arguments = [argument for argument in arguments if argument.inner.slot in block.reads]
    reads = {*block.reads, *(each.place[0] for each in arguments)} - {each.inner.slot for each in arguments}
    like = [view._replace(shape=(*batch, *view.shape[:-1], 1)) for view in results]
    return _results(b, Map, reads, like, batch, width, in_order, arguments, block, width=1)


def _member(view: View, batch: Shape) -> View:
    return view.with_axes(view.shape[len(batch) : -1], view.strides[len(batch) : -1])


def _batch_first(b: Builder, view: View, batch: Shape, axes: Sequence[int | None]) -> View:
    """With all the batch's axes in front. If the members differ, the entries of each are adjacent."""
    own = list(range(len(view.shape) - 1))
    leading = [None if axis is None else own.pop(axis) for axis in axes]
    shape = [1 if axis is None else view.shape[axis] for axis in leading] + [view.shape[axis] for axis in own]
    view = view.with_axes(shape, [0 if axis is None else view.strides[axis] for axis in (*leading, *own)])
    return b.contiguous(view) if any(view.strides[: len(batch)]) and not _member(view, batch).is_contiguous else view

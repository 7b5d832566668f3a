"""A visit to each stage in turn, which reads its parts of flat vectors and writes its parts of new ones.

The maps and the elimination are written against `Sweep`. On plain stages they compute with JAX, and can be
differentiated. On packed stages the same statements write one routine for each visit, which works in place.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._native.expression import Expression
from .._native.routine import Routine, Slice
from .._native.windows import Window
from .flat import FlatVectors, RowVector, Vector
from .packed import PackedStage
from .stage import GeneralRows, StageRows, Variables

T = TypeVar("T")


def sweep_of(layout: FlatVectors, spare: float = 1) -> "Sweep":
    """`spare` goes in the spare rows of its results."""
    return (_RoutineSweep if isinstance(layout.stages[0], PackedStage) else Sweep)(layout, spare)


class Sweep:
    def __init__(self, layout: FlatVectors, spare: float) -> None:
        self.layout, self._spare = layout, spare
        self.received: Sequence[Any] = ()
        """What the last visit added to `sent`, summed over each parent's children on all devices."""
        self.kept: list[Sequence[Any]] = [()] * len(layout.stages)
        """What each stage was told to `keep` in its last visit."""
        self._parts: list[list[Any]] = [[] for _ in layout.stages]

    def visit(self, indices: Iterable[int]) -> Iterator[int]:
        """The other methods concern the stage that is being visited."""
        for index in indices:
            self.index, self.stage = index, self.layout.stages[index]
            self.sent: list[Any] = []
            self._keeping: list[Any] = []
            self._begin()
            yield index
            self.kept[index], sums = self._end()
            self.received = self.layout.siblings_devices(index).sum(sums)

    def variables(self, v: Vector) -> Variables:
        return self.read(self.layout.windows[self.index].on(v))

    def from_parents(self, by_parent: Window | Array) -> Variables:
        """An operand that has, for each scenario, its parent's entries."""
        return self.stage.parents.spread(self.read(by_parent), self.stage.count)

    def adjoint_sum(self, T: Any, w: GeneralRows) -> Variables:
        """T†w, to be sent to the parents."""
        return self.stage.parents.sum(T.adjoint(w)) if self.stage.parents.several else T.adjoint_sum(w)

    def rows(self, rows: RowVector) -> StageRows:
        general, *bounds = self._row_windows(rows)
        return StageRows(self.read(general), *(self.read(part) if part.entries else self.zeros() for part in bounds))

    def _row_windows(self, rows: RowVector) -> list[Window]:
        return [window.on(rows) for window in self.layout.row_windows[3 * self.index : 3 * self.index + 3]]

    def read(self, given: Window | Array) -> Array:
        """Makes an operand of something from outside this visit."""
        return given.array() if isinstance(given, Window) else given

    def zeros(self, width: int = 1) -> Array:
        return jnp.zeros((1, width), self.layout.dtype)

    def keep(self, value: T) -> T:
        self._keeping.append(value)
        return value

    def put(self, *parts: Variables | StageRows) -> None:
        """This stage's parts of the next results. All stages put theirs in the same order."""
        self._parts[self.index] += parts

    def results(self) -> list[Array]:
        return [
            self.layout.join_rows(parts, self._spare) if isinstance(parts[0], StageRows) else self.layout.join(parts)
            for parts in zip(*self._parts, strict=True)
        ]

    def forward(self, factor: Any, Qv: Any, a: Variables, c: GeneralRows) -> tuple[Any, Any]:
        """`Factor.forward`."""
        return factor.forward(a, c)

    def backward(self, factor: Any, Qv: Any, work: Any, dx: Any, present: Array) -> tuple[Variables, GeneralRows]:
        """`Factor.backward`, with dλ cleared where `present` is 0. These are the next two results to `put`."""
        dv, ddual = factor.backward(work, dx)
        return dv, jnp.where(present != 0, ddual, 0)

    def _begin(self) -> None:
        pass

    def _end(self) -> tuple[list[Any], list[Any]]:
        return self._keeping, self.sent


class _RoutineSweep(Sweep):
    """Its operands are `Expression`s. Each routine writes its parts into the vectors that the last one returned."""

    stage: PackedStage

    def __init__(self, layout: FlatVectors, spare: float) -> None:
        super().__init__(layout, spare)
        self._flats: list[Any] = []

    def _begin(self) -> None:
        self._r = Routine(self.stage.grouping)
        self._written: list[Slice] = []

    def read(self, given: Window | Array) -> Any:
        return Expression.of(self._r, given) if isinstance(given, Window) else self.stage.read(self._r, given)

    def from_parents(self, by_parent: Any) -> Any:
        return self.read(self.stage.from_parents(by_parent))

    def adjoint_sum(self, T: Any, w: Any) -> Any:
        return T.adjoint_sum(w)  # Of an expression, the sum is taken as the routine ends.

    def zeros(self, width: int = 1) -> Any:
        return Expression(self._r, width)

    def keep(self, value: T) -> T:
        """Its leaves are expressions, or slices of results."""

        def stored(leaf: Any) -> tuple[Slice, tuple[int, ...]]:
            return (leaf, ()) if isinstance(leaf, Slice) else (leaf.store(self._r.result(leaf.size)), leaf.shape[1:])

        self._keeping.append((jax.tree.structure(value), list(map(stored, jax.tree.leaves(value)))))
        return value

    def put(self, *parts: Any) -> None:
        for part in parts:
            of_rows = isinstance(part, StageRows)
            places = self._places(len(self._written), of_rows)
            for value, place in zip(part if of_rows else [part], places, strict=True):
                value.store(place)
            if of_rows and self.index == 0:
                spare = self.layout.row_windows[-1].on(self._flats[len(self._written)])
                self._r.fill(self._r.write(spare), self._spare)
            self._written.append(places[0])

    def _places(self, result: int, of_rows: bool) -> list[Slice]:
        """This stage's entries in a result, which the first visit to ask for it begins."""
        if result == len(self._flats):
            self._flats.append(jax.ShapeDtypeStruct((self.layout.sizes[of_rows],), self.layout.dtype))
        if of_rows:
            return list(map(self._r.write, self._row_windows(self._flats[result])))
        return [self._r.write(self.layout.windows[self.index].on(self._flats[result]))]

    def results(self) -> list[Array]:
        return self._flats

    def forward(self, factor: Any, Qv: Any, a: Any, c: Any) -> tuple[Slice, Any]:
        # The first stage's work is used in the same visit.
        work = (self._r.result if self.index else self._r.scratch)(self.stage.work_size(factor))
        a.add_to(work[: self.stage.size])
        return work, self.stage.forward(self._r, factor, Qv, c.entries, work)

    def backward(self, factor: Any, Qv: Any, work: Any, dx: Any, present: Any) -> tuple[Any, Any]:
        (dv,), (ddual, _, _) = self._places(len(self._written), False), self._places(len(self._written) + 1, True)
        self.stage.backward(self._r, factor, Qv, self._r.read(work), dx, dv, ddual)
        self._r.keep(ddual, where=present.entries)
        return Expression.of(self._r, dv), Expression.of(self._r, ddual)

    def _end(self) -> tuple[list[Any], list[Any]]:
        if not (self.sent or self._written or self._keeping):
            return [], []  # A factorisation runs the routine itself.
        places = self.stage.terms(self._r, *(each.size for each in self.sent)) if self.sent else []
        sent = [each.store(place) for each, place in zip(self.sent, places, strict=True)]
        kept = [place for _, leaves in self._keeping for place, _ in leaves]
        windows = iter(self._r.run(*self._written, *kept, *sent))
        self._flats = [next(windows).vector for _ in self._written]
        trees = [tree.unflatten(next(windows).shaped(*sides) for _, sides in leaves) for tree, leaves in self._keeping]
        return trees, list(map(self.stage.by_parent, windows))

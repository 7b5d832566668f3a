"""Operations on views, each of which adds the nodes that it needs to a graph, and no more."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .graph import Graph, supported
from .nodes import Combine, Function, Nest, Operand, Step, Term, Unsupported, Write
from .views import CONSTANTS, Shape, View, is_packed, merged, row_major

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)

SHORT = 64
"""The length up to which a step costs more to start than to run."""
_SHORT_LINE, _CACHED_LINE = 8, 4096
"""An innermost loop below the first length changes places with the next, if that one stays in cache."""
_IOTA_RUN = 1024
"""A longer range is a sum of two short ones, which keeps it out of the constants."""

_PREDICATES = (Function.EQUAL, Function.NOT_EQUAL, Function.GREATER, Function.GREATER_EQUAL, Function.IS_FINITE)
_FOLDS: dict[Function, Callable[..., Any]] = {
    Function.ADD: np.add,
    Function.SUBTRACT: np.subtract,
    Function.MULTIPLY: np.multiply,
    Function.MAXIMUM: np.maximum,
    Function.MINIMUM: np.minimum,
    Function.EQUAL: np.equal,
    Function.NOT_EQUAL: np.not_equal,
    Function.GREATER: np.greater,
    Function.GREATER_EQUAL: np.greater_equal,
    Function.NEGATE: np.negative,
    Function.ABS: np.abs,
}


def identity(function: Function, dtype: np.dtype) -> Any:
    """The value that this function of two arguments ignores, or None."""
    if function not in (Function.MAXIMUM, Function.MINIMUM):
        return {Function.ADD: 0, Function.MULTIPLY: 1}.get(function)
    limits = (-np.inf, np.inf) if dtype.kind == "f" else (False, True) if dtype == BOOL else _integer_limits(dtype)
    return limits[function == Function.MINIMUM]


def _integer_limits(dtype: np.dtype) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def nest(
    to: View, a: View, b: View | None = None, *, term: Term = Term.PLAIN, combine: Combine = Combine.SET, limit: int = 0
) -> Nest:
    """Over views of one shape, but for their widths. The longest strides go outermost."""
    shape = (*to.shape[:-1], max(to.width, a.width))
    of_b = b.strides if b else (0,) * len(shape)
    axes = sorted(zip(shape, to.strides, a.strides, of_b, strict=True), key=lambda axis: -sum(map(abs, axis[1:])))
    middle: tuple[int, ...]
    inner: tuple[int, ...]
    *outer, middle, inner = (1, 0, 0, 0), (1, 0, 0, 0), *merged(axes)
    if inner[0] < _SHORT_LINE and inner[0] < middle[0] <= _CACHED_LINE:
        middle, inner = inner, middle
    if middle[0] == 1:  # Threads share the outermost axis.
        middle, inner = _in_two(inner)
    return Nest(term, combine, to.offset, a[:2], b[:2] if b else (CONSTANTS, 0), (*outer[2:], middle, inner), limit)


def _in_two(axis: Shape) -> tuple[Shape, Shape]:
    length, *strides = axis
    parts = math.gcd(length, 16) if length > _CACHED_LINE else 1
    return (parts, *(length // parts * stride for stride in strides)), (length // parts, *strides)


def layout(dtype: np.dtype, shape: Shape) -> View:
    """The view that a result will have, for its nests to write through."""
    return View.of(-1, supported(dtype), shape)


def widest(*views: View) -> int:
    return max([view.width for view in views], default=1)


class Builder(Graph):
    def __init__(self) -> None:
        super().__init__()
        self._of_steps: set[int] = set()

    def is_stored(self, view: View) -> bool:
        """Whether it will be in memory in any case, as the result of an entrywise step need not be."""
        return view.slot not in self._of_steps

    def full(self, value: Any, dtype: Any, shape: Sequence[int]) -> View:
        return self.constant(value, dtype).broadcast(shape)

    def iota(self, length: int, dtype: np.dtype) -> View:
        if length <= _IOTA_RUN:
            return self.constant(np.arange(length), dtype)
        starts = self.constant(np.arange(0, length, _IOTA_RUN)[:, None], INDEX)
        table = self.entrywise(Function.ADD, starts, self.iota(_IOTA_RUN, INDEX))
        return self.converted(self.reshaped(table, (table.size,)).part(0, 0, length), dtype)

    def written(self, result: View, nests: Sequence[Nest], start: View | None = None) -> View:
        """A `layout`, which these nests fill or, if there is a `start`, update. That may then happen in place."""
        if start is not None and (start.strides != result.strides or start.slot == CONSTANTS):
            nests, start = [nest(result, start), *nests], None
        reads = (*[place[0] for each in nests for place in (each.a, each.b)], *([start.slot] if start else []))
        size, fields = result.size * result.dtype.itemsize, (result.dtype, start, tuple(nests))
        (slot,) = self.add(Write, reads, [size], *fields, level=self.level_for(reads), key=(size, fields))
        return View(slot, *result[1:])

    def contiguous(self, view: View, width: int = 1) -> View:
        """With at least this width."""
        if view.width >= width and view.is_contiguous:
            return view
        result = layout(view.dtype, (*view.shape[:-1], max(width, view.width)))
        return self.written(result, [nest(result, view)]) if view.size else view._replace(shape=result.shape)

    def reshaped(self, view: View, shape: Sequence[int]) -> View:
        result = view.reshaped(shape) or self.contiguous(view).reshaped(shape)
        assert result is not None
        return result

    def concatenated(self, parts: Sequence[View], axis: int) -> View:
        parts = [part for part in parts if part.size]
        if len(parts) == 1:
            return parts[0]
        shape = [*parts[0].shape[:-1], widest(*parts)]
        shape[axis] = sum(part.shape[axis] for part in parts)
        result, nests, start = layout(parts[0].dtype, tuple(shape)), [], 0
        for part in parts:
            nests.append(nest(result.part(axis, start, part.shape[axis]), part))
            start += part.shape[axis]
        return self.written(result, nests)

    def converted(self, view: View, dtype: Any) -> View:
        dtype = supported(dtype)
        if dtype == view.dtype:
            return view
        if dtype == BOOL:
            return self.entrywise(Function.NOT_EQUAL, view, self.constant(0, view.dtype))
        if view.dtype.kind == "f" != dtype.kind:
            raise Unsupported("rounding to an integer")
        if (value := self.known(view)) is not None:
            with np.errstate(over="ignore"):
                return self.full(value.astype(dtype), dtype, view.shape[:-1])
        return self.entrywise(Function[f"TO_{dtype.name.upper()}"], view, dtype=dtype)

    def entrywise(self, function: Function, *given: View, dtype: np.dtype | None = None) -> View:
        """The arguments broadcast. It works only along the axes on which one of them varies."""
        dtype = dtype or (BOOL if function in _PREDICATES else given[-1].dtype)
        shape, strides = given[0].shape, [view.strides for view in given]
        if any(view.shape != shape for view in given):
            rank = max(map(len, strides))
            shape = tuple(map(max, *[(1,) * (rank - len(view.shape)) + view.shape for view in given]))
            strides = [(0,) * (rank - len(each)) + each for each in strides]
        if (simpler := self._simplified(function, given, dtype)) is not None:
            return simpler if simpler.shape == shape else simpler.broadcast(shape[:-1])

        extent = tuple([n if any(along) else 1 for n, *along in zip(shape, *strides, strict=True)])
        order, length = row_major(extent), math.prod(extent)
        if order not in strides:
            order = next((each for each in strides if is_packed(extent, each)), order)

        def operand(view: View, its_strides: Shape) -> Operand:
            if its_strides != order and view.is_uniform:
                return Operand(view.slot, view.offset, view.dtype.itemsize, view.width)
            if its_strides != order:
                copy = View(-1, 0, view.dtype, extent, order)
                view = self.written(copy, [nest(copy, view._replace(strides=its_strides))])
            return Operand(view.slot, view.offset, view.dtype.itemsize)

        slot = self._step(function, given[-1].dtype, length, tuple(map(operand, given, strides)), dtype.itemsize, 0)
        self._of_steps.add(slot)
        return View(slot, 0, dtype, shape, order)

    def _step(
        self, function: Function, dtype: np.dtype, length: int, operands: tuple[Operand, ...], size: int, width: int
    ) -> int:
        reads, fields = tuple([each.slot for each in operands]), (function, dtype, length, operands, size, width)
        level = self.level_for(reads, worth_keeping=length <= SHORT or width > 0)
        return self.add(Step, reads, [(width or length) * size], *fields, level=level, key=fields)[0]

    def _simplified(self, function: Function, given: Sequence[View], dtype: np.dtype) -> View | None:
        if function == Function.SELECT:
            flag = self.known(given[0])
            return given[1 + bool(flag)] if flag is not None or given[1] == given[2] else None
        if all(view.slot != CONSTANTS for view in given):
            return None
        values = [self.known(view) for view in given]
        if function in _FOLDS and all(value is not None for value in values):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[function](*values), dtype)
        if (ignored := identity(function, dtype)) is not None:
            for value, view, other in zip(values, given, given[::-1], strict=True):
                if value is not None and (value == ignored or dtype == BOOL):
                    return other if value == ignored else view
        return None

    def reduced(self, function: Function, view: View, axes: Sequence[int]) -> View:
        kept = [axis for axis in range(len(view.shape) - 1) if axis not in axes]
        shape = [view.shape[axis] for axis in kept]
        start = self.full(identity(function, view.dtype), view.dtype, shape)
        result = layout(view.dtype, (*shape, view.width))
        if view.size <= result.size:
            return self.reshaped(view, shape) if view.size else start
        if result.size > result.width:
            total = nest(result.broadcast(view.shape[:-1], kept), view, combine=Combine[function.name])
            return self.written(result, [total], start)
        view, size = view if is_packed(view.shape, view.strides) else self.contiguous(view), view.dtype.itemsize
        operands = Operand(start.slot, start.offset, size, 1), Operand(view.slot, view.offset, size)
        return result._replace(slot=self._step(function, view.dtype, view.size, operands, size, view.width))

"""Gathers, scatters and dynamic slices. Each is a nest, which is shifted by an array of offsets."""

from collections.abc import Sequence
from typing import Any

import jax

from .builder import BOOL, INDEX, Builder, layout, nest, widest
from .nodes import Combine, Function, Term
from .views import View

_Mode = jax.lax.GatherScatterMode


def _offsets(
    b: Builder, array: View, starts: Sequence[View], axes: Sequence[int], window: Sequence[int], drops: bool
) -> tuple[View, int]:
    """Of windows with these starts along these axes, and the largest possible.

    A window that sticks out is moved inside or, if it `drops`, gets an offset of −1.
    """

    def number(value: int) -> View:
        return b.constant(value, INDEX)

    total, inside, limit = number(0), b.constant(True, BOOL), 0
    for start, axis in zip(starts, axes, strict=True):
        start, last, stride = b.converted(start, INDEX), array.shape[axis] - window[axis], array.strides[axis]
        clipped = b.entrywise(Function.MINIMUM, b.entrywise(Function.MAXIMUM, start, number(0)), number(last))
        total = b.entrywise(Function.ADD, total, b.entrywise(Function.MULTIPLY, clipped, number(stride)))
        if drops:
            inside = b.entrywise(Function.MINIMUM, inside, b.entrywise(Function.EQUAL, start, clipped))
        limit += last * stride
    return b.entrywise(Function.SELECT, inside, number(-1), total), limit


class _Windows:
    """The windows of an array that a gather reads or a scatter writes, in the shape of the values that move."""

    def __init__(self, array: View, indices: View, shape: Sequence[int], numbers: Sequence[Sequence[int]]) -> None:
        """`numbers` are those of either operation, whose fields correspond."""
        in_window, collapsed, self._indexed, array_batch, index_batch = numbers
        self._array, self._indices, self._shape = array, indices, shape
        self._positions = [axis for axis in range(len(shape)) if axis not in in_window]
        sliced = [axis for axis in range(len(array.shape) - 1) if axis not in (*collapsed, *array_batch)]
        self._sizes, strides = [1] * len(array.shape), [0] * len(shape)
        for axis, of_array in zip(in_window, sliced, strict=True):
            self._sizes[of_array], strides[axis] = shape[axis], array.strides[of_array]
        for of_indices, of_array in zip(index_batch, array_batch, strict=True):
            strides[self._positions[of_indices]] = array.strides[of_array]
        self.first = array.with_axes(shape, strides)

    def offsets(self, b: Builder, drops: bool) -> tuple[View, int]:
        indices, last = self._indices, len(self._positions)
        columns = [indices.part(last, j, 1).transposed(range(last)) for j in range(len(self._indexed))]
        offsets, limit = _offsets(b, self._array, columns, self._indexed, self._sizes, drops)
        return offsets.broadcast(self._shape, self._positions if columns else ()), limit


def gather(b: Builder, array: View, indices: View, shape: Sequence[int], numbers: Any, mode: Any, fill: Any) -> View:
    windows, drops = _Windows(_forwards(b, array), indices, shape, numbers), mode == _Mode.FILL_OR_DROP
    start = b.full(fill, array.dtype, shape) if drops else None
    return _gathered(b, windows.first, *windows.offsets(b, drops), start)


def scatter(b: Builder, array: View, indices: View, updates: View, numbers: Any, mode: Any, combine: Combine) -> View:
    if not updates.size:
        return array
    result = layout(array.dtype, (*array.shape[:-1], widest(array, indices, updates)))
    windows = _Windows(result, indices, updates.shape[:-1], numbers)
    offsets, limit = windows.offsets(b, drops=mode != _Mode.CLIP)
    update = nest(windows.first, updates, offsets, term=Term.SCATTER, combine=combine, limit=limit)
    return b.written(result, [update], array)


def dynamic_slice(b: Builder, array: View, starts: Sequence[View], shape: Sequence[int]) -> View:
    array = _forwards(b, array)
    offset, limit = _offsets(b, array, starts, range(len(shape)), shape, drops=False)
    if (shift := b.known(offset)) is not None:
        return array.with_axes(shape, array.strides[:-1], int(shift))
    return _gathered(b, array.with_axes(shape, array.strides[:-1]), offset.broadcast(shape), limit, None)


def dynamic_update_slice(b: Builder, array: View, update: View, starts: Sequence[View]) -> View:
    if not update.size:
        return array
    result, shape = layout(array.dtype, (*array.shape[:-1], widest(array, update, *starts))), update.shape[:-1]
    offset, limit = _offsets(b, result, starts, range(len(shape)), shape, drops=False)
    first = result.with_axes(shape, result.strides[:-1])
    return b.written(result, [nest(first, update, offset.broadcast(shape), term=Term.SCATTER, limit=limit)], array)


def _gathered(b: Builder, first: View, offsets: View, limit: int, start: View | None) -> View:
    result = layout(first.dtype, (*first.shape[:-1], widest(first, offsets)))
    return b.written(result, [nest(result, first, offsets, term=Term.GATHER, limit=limit)], start)


def _forwards(b: Builder, array: View) -> View:
    """Offsets are never negative."""
    return array if min(array.strides) >= 0 else b.contiguous(array)

"""Arrays as strided views of a plan's slots, so that reshaping, slicing, broadcasting and transposing move nothing."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]

CONSTANTS = 0
"""The slot that holds them."""


class View(NamedTuple):
    """Its shape has one axis more than the array that it stands for. That last one is for the members of a chunk.

    An axis of length 1 has a stride of 0. The methods take axes and shapes without the members' axis.
    """

    slot: int
    offset: int
    """In bytes."""
    dtype: np.dtype
    shape: Shape
    strides: Shape
    """In entries."""

    @classmethod
    def of(cls, slot: int, dtype: np.dtype, shape: Shape, offset: int = 0) -> "View":
        return cls(slot, offset, dtype, shape, row_major(shape))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """1 if the members share the array."""
        return self.shape[-1]

    @property
    def is_contiguous(self) -> bool:
        return self.strides == row_major(self.shape) or not self.size

    @property
    def is_uniform(self) -> bool:
        """Whether each member has one value throughout."""
        return not any(self.strides[:-1])

    def with_axes(self, shape: Sequence[int], strides: Sequence[int], shift: int = 0) -> "View":
        strides = [0 if length == 1 else stride for length, stride in zip(shape, strides, strict=True)]
        offset = self.offset + shift * self.dtype.itemsize
        return View(self.slot, offset, self.dtype, (*shape, self.shape[-1]), (*strides, self.strides[-1]))

    def transposed(self, order: Sequence[int]) -> "View":
        return self.with_axes([self.shape[axis] for axis in order], [self.strides[axis] for axis in order])

    def broadcast(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> "View":
        """Its own axes become these, or by default the last ones."""
        strides = [0] * len(shape)
        axes = range(len(shape) + 1 - len(self.shape), len(shape)) if axes is None else axes
        for axis, stride in zip(axes, self.strides, strict=False):
            strides[axis] = stride
        return self.with_axes(shape, strides)

    def sliced(self, starts: Sequence[int], shape: Sequence[int], steps: Sequence[int] | None = None) -> "View":
        strides = self.strides[:-1]
        shift = sum(start * stride for start, stride in zip(starts, strides, strict=True))
        return self.with_axes(shape, np.multiply(steps, strides).tolist() if steps else strides, shift)

    def part(self, axis: int, start: int, length: int) -> "View":
        shape = (*self.shape[:axis], length, *self.shape[axis + 1 : -1])
        return self.with_axes(shape, self.strides[:-1], start * self.strides[axis])

    def reshaped(self, shape: Sequence[int]) -> "View | None":
        """None if its entries would have to move."""
        runs = merged([(n, stride) for n, stride in zip(self.shape[:-1], self.strides, strict=False)])
        strides, left, stride = [], 1, 0
        for length in reversed(shape):
            if left == 1 and length > 1:
                left, stride = runs.pop()
            if left % length:
                return None
            strides.append(stride)
            left, stride = left // length, stride * length
        return self.with_axes(shape, strides[::-1])


@functools.lru_cache(4096)
def row_major(shape: Shape) -> Shape:
    return tuple(0 if length == 1 else math.prod(shape[axis + 1 :]) for axis, length in enumerate(shape))


def is_packed(shape: Shape, strides: Shape) -> bool:
    """Whether the entries fill one run of memory, with the axes in any order."""
    expected = 1
    for stride, length in sorted(zip(strides, shape, strict=True)):
        if length > 1 and stride != expected:
            return False
        expected *= length
    return True


def merged(axes: Sequence[Shape]) -> list[Shape]:
    """The same walk in the fewest axes. Each is a length, and then a stride in each of some arrays."""
    fewer: list[Shape] = []
    for length, *strides in axes:
        if length == 1:
            continue
        if fewer and fewer[-1][1:] == tuple(length * stride for stride in strides):
            length *= fewer.pop()[0]
        fewer.append((length, *strides))
    return fewer

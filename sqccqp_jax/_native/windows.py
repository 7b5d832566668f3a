"""How each scenario's entries lie in memory, and how scenarios are dealt to the vector lanes."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.records import record, static
from . import library

_SMALL = 1_000
"""The entries of a scenario up to which several vectors of them stay in cache."""
_MOST_DENSE_IN_LANES = 100_000
"""The entries of a scenario beyond which a group would not stay in cache, and rows are long enough to fill vectors."""
MOST_VECTORS = 4
"""As in `cpp/routine.h`."""


def triangle(size: int) -> int:
    """The entries in the lower triangle of a matrix."""
    return size * (size + 1) // 2


def to_blocks(array: Float[Array, "K n"], block: int) -> list[Array]:
    """Its rows in blocks, each of them transposed: the whole blocks, and then the rest."""
    if 1 in (block, array.shape[1]):
        return [array]
    if block >= len(array):
        return [array.T]
    whole = len(array) // block
    head, rest = array[: whole * block], array[whole * block :]
    return [head.reshape(whole, block, array.shape[1]).mT, *([rest.T] if len(rest) else [])]


def from_blocks(vector: Float[Array, "_"], count: int, width: int, block: int) -> Float[Array, "count width"]:
    """The inverse of `to_blocks`, from the entries of its parts."""
    if 1 in (block, width):
        return vector.reshape(count, width)
    if block >= count:
        return vector.reshape(width, count).T
    whole, left = divmod(count, block)
    head, rest = jnp.split(vector, [whole * block * width])
    head = head.reshape(whole, width, block).mT.reshape(whole * block, width)
    return jnp.concatenate([head, rest.reshape(width, left).T]) if left else head


@record
class Window:
    """Some entries for each scenario, in a vector that holds them as `to_blocks` does."""

    vector: Float[Array, "_"]
    entries: int = static()
    count: int = static()
    """The scenarios that it has room for, or 1 if they share the entries."""
    block: int = static(default=1)
    start: int = static(default=0)
    magnitudes: bool = static(default=False)
    """Whether it is read without signs."""
    sides: tuple[int, ...] = static(default=())
    """The shape of a scenario's entries, where it stands in for an array."""
    repeats: int = static(default=1)
    """A routine's scenario k reads the entries of k // repeats."""
    summed: int = static(default=1)
    """Or it reads the sum of those of so many, from k · summed."""

    @classmethod
    def by_scenario(cls, array: Float[Array, "#K *shape"]) -> "Window":
        """Of an array as it lies."""
        return cls(array.ravel(), math.prod(array.shape[1:]), len(array))

    @classmethod
    def in_blocks(cls, array: Float[Array, "#K n"], block: int) -> "Window":
        """Of an array laid out in blocks, which is free if a flat vector holds it so."""
        vector, *rest = (part.ravel() for part in to_blocks(array, block))
        vector = jnp.concatenate([vector, *rest]) if rest else vector
        return cls(vector, array.shape[1], len(array), min(block, len(array)))

    def on(self, vector: Any) -> "Window":
        """The same entries of another vector."""
        return Window(vector, *self.placement)

    @property
    def placement(self) -> tuple[Any, ...]:
        return self.entries, self.count, self.block, self.start, self.magnitudes, self.sides, self.repeats, self.summed

    def shaped(self, *sides: int) -> "Window":
        return dataclasses.replace(self, sides=sides)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, *self.sides

    @property
    def end(self) -> int:
        return self.start + self.count * self.entries

    def array(self) -> Float[Array, "count entries"]:
        return from_blocks(jax.lax.slice(self.vector, (self.start,), (self.end,)), self.count, self.entries, self.block)

    def __abs__(self) -> "Window":
        # Shared entries are few. Others are not worth a copy.
        if self.count == 1:
            return dataclasses.replace(self, vector=jnp.abs(self.vector))
        return dataclasses.replace(self, magnitudes=True)


class Grouping(NamedTuple):
    """How the routines of one stage take its scenarios."""

    scenarios: int
    dtype: Any
    block: int = 1
    """How many fill the lanes together. If 1, the lanes hold the members of a batch, or a matrix's long rows."""

    @classmethod
    def of(cls, scenarios: int, dtype: Any, entries: int, most_entries: float) -> "Grouping":
        """For scenarios that each work on so many entries, and go one at a time if that is over `most_entries`."""
        lanes = library.vector_bytes() // jnp.dtype(dtype).itemsize
        if entries <= _SMALL and 2 * scenarios >= MOST_VECTORS * lanes:
            lanes *= MOST_VECTORS
        together = scenarios > 1 and 2 * scenarios >= lanes and entries <= most_entries
        return cls(scenarios, dtype, lanes if together else 1)

    @classmethod
    def dense(cls, scenarios: int, dtype: Any, entries: int) -> "Grouping":
        return cls.of(scenarios, dtype, entries, _MOST_DENSE_IN_LANES)

    def over(self, *windows: Window) -> "Grouping":
        """For work on these alone, which is done once if they are all shared."""
        return self if any(window.count > 1 for window in windows) else self._replace(scenarios=1, block=1)

"""Vectors inside a routine that behave like arrays, so that one statement of a linear map serves JAX and the kernels.

An `Expression` stands for an array of shape (K, n). It is a sum of terms, which are written into the routine only when
they have a place to go. So `A.apply(v) + T.apply(x)` adds both products straight into its result.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .routine import Routine, Slice
from .windows import Window

T = TypeVar("T")
Term = Callable[[Slice, float], None]
"""Adds a multiple of itself to some entries."""


class Expression:
    """It has `+`, `-`, `*`, division of a number by it, `[:, start:stop]` and `reshape`. Without terms it is zero."""

    def __init__(self, routine: Routine, size: int, *terms: Term) -> None:
        self.routine, self.size, self.dtype, self._terms = routine, size, routine.grouping.dtype, terms
        self.shape: tuple[int, ...] = (1, size)
        self._entries: Slice | None = None

    @classmethod
    def of(cls, r: Routine, operand: Any) -> Any:
        """Reads a `Slice`, a `Window`, a scalar array, or an array that leads with the scenario axis."""
        if isinstance(operand, Expression):
            return operand
        entries = r.read(
            operand if isinstance(operand, Slice | Window) else Window.by_scenario(jnp.atleast_1d(operand))
        )
        expression = cls(r, len(entries), lambda to, times: r.add(to, entries, times))
        expression._entries = entries
        return expression

    @property
    def entries(self) -> Slice:
        """Its value, which is computed once. It must not be written to."""
        return self.store(self.routine.scratch(self.size)) if self._entries is None else self._entries

    def store(self, to: Slice) -> Slice:
        """Computes it in entries that are still zero, from which later uses read it."""
        if to != self._entries:
            self.add_to(to)
        if self._entries is None and len(to) == self.size:
            self._entries = to
        return to

    def add_to(self, to: Slice, times: float = 1) -> None:
        if self._entries is not None:
            self.routine.add(to, self._entries, times)
        elif len(to):
            for term in self._terms:
                term(to, times)

    def product(self, kernel: Callable[..., None], matrix: Any, size: int) -> Any:
        """Its image under a kernel with the arguments of `Routine.matvec`."""
        r = self.routine
        return Expression(r, size, lambda to, c: kernel(r, to, Expression.of(r, matrix).entries, self.entries, c))

    def reshape(self, _: int, *sides: int) -> "Expression":
        reshaped = Expression(self.routine, math.prod(sides), self.add_to)
        reshaped.shape = (1, *sides)
        return reshaped

    def _size_with(self, other: "Expression") -> int:
        """One of size 1 broadcasts."""
        return other.size if self.size == 1 else self.size

    def __getitem__(self, index: tuple[slice, slice]) -> "Expression":
        return Expression.of(self.routine, self.entries[index[1]])

    def __add__(self, other: "Expression") -> "Expression":
        return Expression(self.routine, self._size_with(other), self.add_to, other.add_to)

    def __sub__(self, other: "Expression") -> "Expression":
        return self + -1 * other

    def __rmul__(self, other: Any) -> "Expression":
        """By a number, or entry by entry. Only a left factor that is shared stays out of the lanes."""
        if isinstance(other, int | float):
            return Expression(self.routine, self.size, lambda to, times: self.add_to(to, other * times))
        other = Expression.of(self.routine, other)
        return self.product(Routine.multiply, other, self._size_with(other)) if other._terms else other

    def __mul__(self, other: Any) -> "Expression":
        return other.__rmul__(self) if isinstance(other, Expression) else self.__rmul__(other)

    def __rtruediv__(self, number: float) -> "Expression":
        return number * Expression(self.routine, self.size, lambda to, c: self.routine.invert(to, self.entries, c))


def add_image(r: Routine, to: Slice, linear_map: Callable[[Any], Any], v: Any, times: float = 1) -> None:
    """Applies a map of expressions, for code that works on slices."""
    linear_map(Expression.of(r, v)).add_to(to, times)


# These take arrays or expressions.


def padded(v: Float[Array, "#K n"], before: int, after: int) -> Float[Array, "#K _"]:
    if isinstance(v, Expression):
        size = before + v.size + after
        return Expression(v.routine, size, lambda to, times: v.add_to(to[before : before + v.size], times))
    return jnp.pad(v, ((0, 0), (before, after)))


def stack_rows(blocks: Sequence[Array]) -> Array:
    """Concatenates along axis 1, giving shared blocks a scenario axis if any other has one."""
    if isinstance(blocks[0], Expression):
        sizes = [block.size for block in blocks]
        first, *rest = (padded(block, sum(sizes[:i]), sum(sizes[i + 1 :])) for i, block in enumerate(blocks))
        return sum(rest, first)
    count = max(len(block) for block in blocks)
    return jnp.concatenate([jnp.broadcast_to(block, (count, *block.shape[1:])) for block in blocks], axis=1)


def zeros_like(v: Float[Array, "#K n"]) -> Float[Array, "#K n"]:
    return Expression(v.routine, v.size) if isinstance(v, Expression) else jnp.zeros_like(v)


def scenario_sum(v: Float[Array, "K n"]) -> Float[Array, "1 n"]:
    """A routine sums last of all, so only maps that the scenarios share may follow this."""
    return v if isinstance(v, Expression) else v.sum(axis=0, keepdims=True)


def magnitudes(tree: T) -> T:
    """The tree without signs. Its leaves are arrays or `Window`s."""
    return jax.tree.map(abs, tree, is_leaf=lambda part: isinstance(part, Window))

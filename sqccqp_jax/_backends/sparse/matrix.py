"""Sparse operators. They compute with the scenario axis last, so that each entry is one vector operation."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._cones.frame_map import add_at, take
from ..._jax import targets
from ..._jax.records import record, static
from ..._native.expression import Expression, magnitudes, scenario_sum
from ..._native.routine import Routine, Slice
from ..._scaling.units import pool
from ..._sparse import Pattern

# A CPU multiplies a shared matrix as a dense one, in one product for all scenarios, if this share of it is filled.
_DENSE_SHARE = 1 / 40


@record
class Entries:
    """Part of a matrix. Repeated positions add up."""

    pattern: Pattern = static()
    values: Float[Array, "#K nnz"]
    dense: Float[Array, "1 m n"] | None = None

    @classmethod
    def of(cls, pattern: Pattern, values: Float[Array, "#K nnz"]) -> "Entries":
        """With a dense copy if that is faster on a CPU. A program for another platform never makes it."""
        if len(values) > 1 or pattern.size < _DENSE_SHARE * np.prod(pattern.shape):
            return cls(pattern, values)
        return cls(pattern, values, jnp.zeros(pattern.shape, values.dtype).at[pattern.indices].add(values[0])[None])

    def product(self, v: Float[Array, "#K _"], transposed: bool) -> Float[Array, "#K _"]:
        to, source = self.pattern.indices[:: -1 if transposed else 1]
        if isinstance(v, Expression):

            def kernel(r: Routine, image: Slice, values: Slice, entries: Slice, times: float) -> None:
                r.sparse_matvec(image, to, values, np.arange(len(values)), entries, source, times)

            return v.product(kernel, self.values, self.pattern.shape[transposed])
        if self.dense is not None and targets.on_cpu():
            return ((self.dense[0].T if transposed else self.dense[0]) @ v.T).T
        terms = self.values.T * take(v.T, source)
        return add_at(jnp.zeros((self.pattern.shape[transposed], terms.shape[1]), v.dtype), to, terms).T


@record
class SparseMatrix:
    """A sum of parts, so that shared values stay shared beside values that vary."""

    parts: tuple[Entries, ...]

    @classmethod
    def stack(cls, blocks: Sequence[Entries]) -> "SparseMatrix":
        """Puts blocks of rows one above the other."""
        tops = np.cumsum([0] + [block.pattern.shape[0] for block in blocks])
        shape = (tops[-1], blocks[0].pattern.shape[1])
        placed = sorted(zip(blocks, tops, strict=False), key=lambda pair: len(pair[0].values))
        parts = []
        for _, run in itertools.groupby(placed, lambda pair: len(pair[0].values)):
            rows, columns, values = zip(
                *((b.pattern.indices[0] + top, b.pattern.indices[1], b.values) for b, top in run), strict=True
            )
            pattern = Pattern((np.concatenate(rows), np.concatenate(columns)), shape)
            parts.append(Entries.of(pattern, jnp.concatenate(values, axis=1)))
        return cls(tuple(part for part in parts if part.pattern.size) or tuple(parts[:1]))

    def grown(self, *shape: int) -> "SparseMatrix":
        """With zeros below and to the right."""
        if shape == self.parts[0].pattern.shape:
            return self
        return SparseMatrix(tuple(Entries(Pattern(part.pattern.indices, shape), part.values) for part in self.parts))

    def positions(self) -> Int[np.ndarray, "2 nnz"]:
        return np.concatenate([part.pattern.indices for part in self.parts], axis=1)

    def pooled_entries(self) -> tuple[np.ndarray, np.ndarray, Array]:
        """The rows and columns of the entries, and their `pool`."""
        rows, columns = self.positions()
        return rows, columns, jnp.concatenate([pool(part.values) for part in self.parts])

    __abs__ = magnitudes

    def apply(self, v: Float[Array, "#K n"]) -> Float[Array, "#K m"]:
        first, *rest = (part.product(v, transposed=False) for part in self.parts)
        return sum(rest, first)

    def adjoint(self, w: Float[Array, "#K m"]) -> Float[Array, "#K n"]:
        first, *rest = (part.product(w, transposed=True) for part in self.parts)
        return sum(rest, first)

    def adjoint_sum(self, w: Float[Array, "K m"]) -> Float[Array, "1 n"]:
        first, *rest = (
            scenario_sum(part.product(scenario_sum(w) if part.values.shape[0] == 1 else w, transposed=True))
            for part in self.parts
        )
        return sum(rest, first)


def diagonal_of(pattern: Pattern, values: Float[Array, "#K nnz"]) -> Float[Array, "#K n"]:
    rows, columns = pattern.indices
    on = np.flatnonzero(rows == columns)
    return jnp.zeros((len(values), pattern.shape[0]), values.dtype).at[:, rows[on]].add(values[:, on])


@record
class SparseForms:
    """Symmetric matrices, one for each quadratic row. Each costs only its own entries."""

    pattern: Pattern = static()
    values: Float[Array, "#K nnz"]

    __abs__ = magnitudes

    @property
    def patterns(self) -> "FormPatterns":
        return _form_patterns(self.pattern)

    def at(self, v: Float[Array, "#K n"]) -> SparseMatrix:
        entries = Entries(self.patterns.to_support, self.values).product(v, transposed=False)
        return SparseMatrix((Entries(self.patterns.support, entries),))

    def diagonals(self) -> SparseMatrix:
        return SparseMatrix((Entries(self.patterns.support, diagonal_of(self.patterns.blocks, self.values)),))


class FormPatterns(NamedTuple):
    support: Pattern
    """The variables that each row curves in: the pattern of Q(v)."""
    blocks: Pattern
    """The matrices as one that is block diagonal, whose rows and columns are the entries of `support`."""
    to_support: Pattern
    """The matrices as one that takes v to the entries of Q(v)."""


@functools.lru_cache(maxsize=32)
def _form_patterns(pattern: Pattern) -> FormPatterns:
    (row, *sides), (m, n, _) = pattern.indices, pattern.shape
    keys = np.unique(row * n + sides[0])
    left, right = (np.searchsorted(keys, row * n + side) for side in sides)
    blocks = Pattern((left, right), (len(keys), len(keys)))
    return FormPatterns(Pattern(np.divmod(keys, n), (m, n)), blocks, Pattern((left, sides[1]), (len(keys), n)))

"""Sparse operators. They compute with the scenario axis last, so that each entry is one vector operation."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._cones.frame_map import add_at, take
from ..._jax import targets
from ..._jax.records import record, static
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
        if self.dense is not None and targets.on_cpu():
            return ((self.dense[0].T if transposed else self.dense[0]) @ v.T).T
        to, source = self.pattern.indices[:: -1 if transposed else 1]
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

    def __abs__(self) -> "SparseMatrix":
        return jax.tree.map(jnp.abs, self)

    def apply(self, v: Float[Array, "#K n"]) -> Float[Array, "#K m"]:
        first, *rest = (part.product(v, transposed=False) for part in self.parts)
        return sum(rest, first)

    def adjoint(self, w: Float[Array, "#K m"]) -> Float[Array, "#K n"]:
        first, *rest = (part.product(w, transposed=True) for part in self.parts)
        return sum(rest, first)

    def adjoint_sum(self, w: Float[Array, "K m"]) -> Float[Array, "1 n"]:
        def total(rows: Array) -> Array:
            return rows.sum(axis=0, keepdims=True)

        first, *rest = (total(part.product(total(w) if len(part.values) == 1 else w, True)) for part in self.parts)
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

    def support(self) -> Pattern:
        """The variables that each row curves in: the pattern of Q(v)."""
        m, n, _ = self.pattern.shape
        return Pattern(np.divmod(np.unique(self.pattern.indices[0] * n + self.pattern.indices[1]), n), (m, n))

    def as_blocks(self) -> Pattern:
        """The matrices as one that is block diagonal, whose rows and columns are the entries of `support`."""
        (row, *sides), support = self.pattern.indices, self.support()
        keys = np.ravel_multi_index(support.indices, support.shape)
        return Pattern([np.searchsorted(keys, row * support.shape[1] + side) for side in sides], (support.size,) * 2)

    def to_support(self) -> Pattern:
        """The matrices as one that takes v to the entries of Q(v)."""
        blocks = self.as_blocks()
        return Pattern((blocks.indices[0], self.pattern.indices[2]), (blocks.shape[0], self.pattern.shape[2]))

    def at(self, v: Float[Array, "#K n"]) -> SparseMatrix:
        entries = Entries(self.to_support(), self.values).product(v, transposed=False)
        return SparseMatrix((Entries(self.support(), entries),))

    def __abs__(self) -> "SparseForms":
        return SparseForms(self.pattern, jnp.abs(self.values))

    def diagonals(self) -> SparseMatrix:
        return SparseMatrix((Entries(self.support(), diagonal_of(self.as_blocks(), self.values)),))

"""Matrices laid out for the vector lanes. Each product is written into a routine."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..._jax.records import record, static
from ..._native.routine import Routine, Slice
from ..._native.windows import Grouping, Window, triangle
from ..._sparse import Pattern
from ..cost_matrix import CostMatrix
from ..dense_matrix import DenseMatrix, diagonal
from ..sparse.matrix import SparseForms, SparseMatrix


def pack(grouping: Grouping, *arrays: Float[Array, "#K *shape"]) -> Window:
    """Their entries, one array after another. All are shared, or none."""
    given = [Window.by_scenario(array) for array in arrays]
    r = Routine(grouping.over(*given))
    if r.grouping.block == 1 and len(given) == 1:
        return given[0]
    sizes = [window.entries for window in given]
    for to, window in zip(r.result(sum(sizes)).split(*sizes), given, strict=False):
        r.add(to, r.read(window))
    return r.run()[0]


def pack_symmetric(grouping: Grouping, matrices: Float[Array, "#K *count n n"]) -> Window:
    """The lower triangles of their symmetric parts."""
    given, count, n = Window.by_scenario(matrices), int(np.prod(matrices.shape[1:-2])), matrices.shape[-1]
    r = Routine(grouping.over(given))
    for to, square in zip(r.result(count * triangle(n)).rows(count), r.read(given).rows(count), strict=True):
        r.symmetrise(to, square, n)
    return r.run()[0]


@record
class Rows:
    """A dense matrix, as blocks of rows that are each shared or not."""

    blocks: tuple[Window, ...]
    heights: tuple[int, ...] = static()
    width: int = static()

    @classmethod
    def of(cls, grouping: Grouping, matrix: DenseMatrix) -> "Rows":
        runs = [list(run) for _, run in itertools.groupby(matrix.blocks, len)]
        heights = tuple(sum(block.shape[1] for block in run) for run in runs)
        return cls(tuple(pack(grouping, *run) for run in runs), heights, matrix.blocks[0].shape[2])

    @property
    def shared(self) -> bool:
        return all(block.count == 1 for block in self.blocks)

    def __abs__(self) -> "Rows":
        return dataclasses.replace(self, blocks=tuple(map(abs, self.blocks)))

    def apply(self, r: Routine, to: Slice, v: Slice, times: float = 1) -> None:
        for block, part in zip(self.blocks, to.split(*self.heights), strict=False):
            r.matvec(part, r.read(block), v, times)

    def adjoint(self, r: Routine, to: Slice, w: Slice, times: float = 1) -> None:
        for block, part in zip(self.blocks, w.split(*self.heights), strict=False):
            r.rmatvec(to, r.read(block), part, times)

    def add_to(self, r: Routine, to: Slice) -> None:
        for block, part in zip(self.blocks, to.split(*(block.entries for block in self.blocks)), strict=False):
            r.add(part, r.read(block))

    def transposed(self, r: Routine) -> Slice:
        to, height = r.scratch(sum(self.heights) * self.width), sum(self.heights)
        rows = (
            row for block, count in zip(self.blocks, self.heights, strict=True) for row in r.read(block).rows(count)
        )
        if height <= self.width:
            for index, row in enumerate(rows):
                r.add(to[index::height], row)
            return to
        for column, row in enumerate(to.rows(self.width)):
            for block, part in zip(self.blocks, row.split(*self.heights), strict=False):
                r.add(part, r.read(block)[column :: self.width])
        return to


@record
class Symmetric:
    triangle: Window

    def apply(self, r: Routine, to: Slice, v: Slice) -> None:
        r.symmetric_matvec(to, r.read(self.triangle), v)


@record
class Cost:
    """A `CostMatrix`."""

    matrix: Any
    added: Window
    diagonal: Window

    @classmethod
    def of(cls, grouping: Grouping, matrix: Any, cost: CostMatrix) -> "Cost":
        return cls(matrix, pack(grouping, cost.added), pack(grouping, cost.diagonal))

    def __abs__(self) -> "Cost":
        return Cost(None, abs(self.diagonal), self.diagonal)

    def apply(self, r: Routine, to: Slice, v: Slice) -> None:
        r.multiply(to, r.read(self.added), v)
        if self.matrix is not None:
            self.matrix.apply(r, to, v)


@record
class Forms:
    """`DenseForms`. Without triangles they are their diagonals."""

    triangles: Window | None
    diagonals: Window
    count: int = static()

    @classmethod
    def of(cls, grouping: Grouping, matrices: Float[Array, "#K m n n"]) -> "Forms":
        return cls(pack_symmetric(grouping, matrices), pack(grouping, diagonal(matrices)), matrices.shape[1])

    def __abs__(self) -> "Forms":
        return Forms(None, abs(self.diagonals), self.count)

    @property
    def entries(self) -> int:
        """Of Q(v)."""
        return self.diagonals.entries

    def write(self, r: Routine, to: Slice, v: Slice) -> None:
        for row, matrix in zip(
            to.rows(self.count), r.read(self.triangles or self.diagonals).rows(self.count), strict=True
        ):
            (r.multiply if self.triangles is None else r.symmetric_matvec)(row, matrix, v)

    def operator(self, entries: Any) -> Rows:
        return Rows((entries,), (self.count,), self.entries // self.count)


@record
class Scattered:
    """A `SparseMatrix`."""

    values: tuple[Window, ...]
    patterns: tuple[Pattern, ...] = static()

    @classmethod
    def of(cls, grouping: Grouping, matrix: SparseMatrix) -> "Scattered":
        return cls(tuple(pack(grouping, part.values) for part in matrix.parts), tuple(p.pattern for p in matrix.parts))

    def __abs__(self) -> "Scattered":
        return Scattered(tuple(map(abs, self.values)), self.patterns)

    def parts(self, r: Routine) -> Iterator[tuple[np.ndarray, np.ndarray, Slice]]:
        """The rows, columns and values of each."""
        for pattern, part in zip(self.patterns, self.values, strict=True):
            yield pattern.indices[0], pattern.indices[1], r.read(part)

    def apply(self, r: Routine, to: Slice, v: Slice, times: float = 1) -> None:
        for rows, columns, values in self.parts(r):
            r.sparse_matvec(to, rows, values, np.arange(len(values)), v, columns, times)

    def adjoint(self, r: Routine, to: Slice, w: Slice, times: float = 1) -> None:
        for rows, columns, values in self.parts(r):
            r.sparse_matvec(to, columns, values, np.arange(len(values)), w, rows, times)


@record
class ScatteredForms:
    """`SparseForms`."""

    values: Window
    pattern: Pattern = static()
    support: Pattern = static()
    in_support: Pattern = static()
    """The entry of Q(v) that each value adds to, and the variable that it multiplies."""

    @classmethod
    def of(cls, grouping: Grouping, forms: SparseForms) -> "ScatteredForms":
        return cls(pack(grouping, forms.values), forms.pattern, forms.support(), forms.to_support())

    def __abs__(self) -> "ScatteredForms":
        return dataclasses.replace(self, values=abs(self.values))

    @property
    def entries(self) -> int:
        return self.support.size

    def write(self, r: Routine, to: Slice, v: Slice) -> None:
        Scattered((self.values,), (self.in_support,)).apply(r, to, v)

    def operator(self, entries: Any) -> Scattered:
        return Scattered((entries,), (self.support,))

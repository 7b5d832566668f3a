"""Packing operators for the vector lanes, and the few whose packed form has an algorithm of its own."""

import itertools
import math
from typing import Any

import jax
from jaxtyping import Array, Float

from ..._jax.records import record
from ..._native.expression import Expression, stack_rows
from ..._native.routine import Routine, Slice
from ..._native.windows import Grouping, Window, triangle
from ..dense_matrix import DenseMatrix, diagonal
from ..sparse.matrix import Entries


def packed(grouping: Grouping, operators: Any) -> Any:
    """The same tree of operators, with a `Window` in place of each array."""

    def of(part: Any) -> Any:
        if isinstance(part, DenseMatrix):
            return DenseMatrix(tuple(_pack(grouping, *run) for _, run in itertools.groupby(part.blocks, len)))
        return (
            Entries(part.pattern, _pack(grouping, part.values)) if isinstance(part, Entries) else _pack(grouping, part)
        )

    return jax.tree.map(of, operators, is_leaf=lambda part: isinstance(part, DenseMatrix | Entries))


def _pack(grouping: Grouping, *arrays: Float[Array, "#K rows *rest"]) -> Any:
    """Their rows, one array after another. All are shared, or none."""
    given = [Window.by_scenario(array) for array in arrays]
    r = Routine(grouping.over(*given))
    if r.grouping.block > 1 or len(given) > 1:
        rows: Any = stack_rows([Expression.of(r, window) for window in given])
        rows.store(r.result(rows.size))
        given = r.run()
    return given[0].shaped(sum(array.shape[1] for array in arrays), *arrays[0].shape[2:])


def pack_symmetric(grouping: Grouping, matrices: Float[Array, "#K *count n n"]) -> Window:
    """The lower triangles of their symmetric parts."""
    given, count, n = Window.by_scenario(matrices), math.prod(matrices.shape[1:-2]), matrices.shape[-1]
    r = Routine(grouping.over(given))
    for to, square in zip(r.result(count * triangle(n)).rows(count), r.read(given).rows(count), strict=True):
        r.symmetrise(to, square, n)
    return r.run()[0]


def by_rows(r: Routine, matrix: DenseMatrix) -> Any:
    """The entries of a packed matrix, as an expression."""
    return stack_rows([Expression.of(r, block) for block in matrix.blocks])


def by_columns(r: Routine, matrix: DenseMatrix) -> Slice:
    """Those of its transpose, in new scratch."""
    heights, width = [block.shape[1] for block in matrix.blocks], matrix.width
    blocks, height = [Expression.of(r, block).entries for block in matrix.blocks], sum(heights)
    to = r.scratch(height * width)
    if height <= width:
        for index, row in enumerate(
            row for block, count in zip(blocks, heights, strict=True) for row in block.rows(count)
        ):
            r.add(to[index::height], row)
        return to
    for index, column in enumerate(to.rows(width)):
        for block, part in zip(blocks, column.split(*heights), strict=False):
            r.add(part, block[index::width])
    return to


@record
class Symmetric:
    triangle: Window

    def apply(self, v: Expression) -> Expression:
        return v.product(Routine.symmetric_matvec, self.triangle, v.size)


@record
class SymmetricForms:
    """`DenseForms`, as lower triangles. Without triangles they are their diagonals."""

    triangles: Window | None
    diagonals: Window

    @classmethod
    def of(cls, grouping: Grouping, matrices: Float[Array, "#K m n n"]) -> "SymmetricForms":
        return cls(pack_symmetric(grouping, matrices), _pack(grouping, diagonal(matrices)))

    def __abs__(self) -> "SymmetricForms":
        return SymmetricForms(None, abs(self.diagonals))

    def at(self, v: Any) -> DenseMatrix:
        kernel = Routine.multiply if self.triangles is None else Routine.symmetric_matvec
        matrices = v.routine.read(self.triangles or self.diagonals).rows(self.diagonals.shape[1])
        rows = stack_rows([v.product(kernel, matrix, v.size) for matrix in matrices])
        return DenseMatrix((rows.reshape(-1, *self.diagonals.shape[1:]),))

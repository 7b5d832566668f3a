"""A stage's matrices with its cones' rows in their frames: M + L (R'M), for each `FrameMap`."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float

from .._cones.frame_map import FrameMap, Index, Terms, sum_by, take
from .._kkt.stage import AbstractStage
from .._native.routine import Routine, Slice
from .._native.windows import Window
from .._sparse import Pattern
from .dense_matrix import DenseMatrix, stack_rows
from .sparse.matrix import Entries, SparseMatrix

_MOST_FILL = 4
"""Projecting a cone's rows may multiply their entries by this much. Beyond it, a new variable does the projecting."""


def dense(stage: AbstractStage, matrix: DenseMatrix, maps: Sequence[FrameMap]) -> DenseMatrix:
    first, height = stage.first_cone_row, len(stage.cones)
    rows = stack_rows(_rows(matrix, first, height))
    rows = jnp.broadcast_to(rows, (stage.count, *rows.shape[1:]))
    for each in maps:
        rows = jnp.vectorize(each.lowered(-first).apply, signature="(m,k)->(m,k)")(rows.T).T
    return DenseMatrix((*_rows(matrix, 0, first), rows, *_rows(matrix, stage.linear_rows, stage.quadratics)))


def _rows(matrix: DenseMatrix, start: int, length: int) -> list[Array]:
    tops = np.cumsum([0, *(block.shape[1] for block in matrix.blocks)])
    cut = (
        block[:, max(start - top, 0) : max(start + length - top, 0)]
        for block, top in zip(matrix.blocks, tops, strict=False)
    )
    return [block for block in cut if block.shape[1]]


def in_routine(r: Routine, matrix: Slice, width: int, maps: Sequence[FrameMap]) -> None:
    """`dense`, in place."""

    def add_product(to: Slice, rows: Index, values: Float[Array, "terms K"], right: Slice, columns: Index) -> None:
        places = [(index[:, None] * width + np.arange(width)).ravel() for index in (rows, columns)]
        left = r.read(Window(values.ravel(), len(values), values.shape[1], block=values.shape[1]))
        r.sparse_matvec(to, places[0], left, np.arange(len(rows)).repeat(width), right, places[1])

    for L, R, rank in maps:
        add_product(along := r.scratch(rank * width), R.columns, R.values, matrix, R.rows)
        add_product(matrix, L.rows, L.values, along, L.columns)


def projecting(stage: AbstractStage, matrices: Sequence[SparseMatrix], each: FrameMap) -> Bool[np.ndarray, "terms"]:
    """The terms of L that would fill many tangential rows.

    Those only project the rows. So does a new free variable that has the terms as its column, and it fills nothing.
    """
    tangential = stage.cones.table.tangential[each.L.rows - stage.first_cone_row]
    height, (entries, columns) = np.bincount(each.L.columns, tangential, each.rank), np.zeros((2, each.rank))
    for rows, places in (matrix.positions() for matrix in matrices):
        term, entry = _meeting(each.R.rows, rows)
        entries += np.bincount(each.R.columns[term], minlength=each.rank)
        columns += np.bincount(np.unique([each.R.columns[term], places[entry]], axis=1)[0], minlength=each.rank)
    return tangential & (height * columns > _MOST_FILL * (entries + height + 2 * columns))[each.L.columns]


def sparse(stage: AbstractStage, A: SparseMatrix, T: SparseMatrix | None, maps: Sequence[FrameMap]) -> list:
    """A and T, with one more part for each map, and then a row in which each of A's new columns has an entry."""
    given, m, n = [A] if T is None else [A, T], stage.b.shape[1], stage.size
    added: list[list[Terms]] = [[] for _ in given]
    witnesses: list[int] = []
    for each in maps:
        apart = projecting(stage, given, each)
        L, columns = (_chosen(each.L, marks) for marks in (~apart, apart))
        for matrix, parts in zip(given, added, strict=True):
            parts.append(_product(L, _along(each.R, matrix)))
        _, first, number = np.unique(columns.columns, return_index=True, return_inverse=True)
        added[0].append(columns._replace(columns=n + len(witnesses) + number))
        witnesses += columns.rows[first].tolist()

    def joined(matrix: SparseMatrix, parts: list[Terms], width: int) -> SparseMatrix:
        rows, columns, values = zip(*parts, strict=True)
        new = Entries(Pattern((np.concatenate(rows), np.concatenate(columns)), (m, width)), jnp.concatenate(values).T)
        return SparseMatrix((*matrix.grown(m, width).parts, new))

    T = T and joined(T, added[1], T.parts[0].pattern.shape[1])
    return [joined(A, added[0], n + len(witnesses)), T, tuple(witnesses)]


def _along(R: Terms, matrix: SparseMatrix) -> Terms:
    """R'M."""
    transposed, width = Terms(R.columns, R.rows, R.values), matrix.parts[0].pattern.shape[1]
    parts = (_product(transposed, Terms(p.pattern.indices[0], p.pattern.indices[1], p.values.T)) for p in matrix.parts)
    rows, columns, values = zip(*parts, strict=True)
    keys = np.concatenate(rows).astype(np.int64) * width + np.concatenate(columns)
    support, place = np.unique(keys, return_inverse=True)
    return Terms(support // width, support % width, sum_by(place, jnp.concatenate(values), len(support)))


def _product(left: Terms, right: Terms) -> Terms:
    """With a term for each pair that meets."""
    i, j = _meeting(left.columns, right.rows)
    return Terms(left.rows[i], right.columns[j], take(left.values, i) * take(right.values, j))


def _meeting(left: Index, right: Index) -> tuple[Index, Index]:
    """All pairs of places at which the two hold the same index."""
    size = max(left.max(initial=0), right.max(initial=0)) + 1
    first, second = (
        scipy.sparse.csr_array((np.ones(len(index), bool), (np.arange(len(index)), index)), (len(index), size))
        for index in (left, right)
    )
    return (first @ second.T).nonzero()


def _chosen(terms: Terms, marks: Bool[np.ndarray, "terms"]) -> Terms:
    return Terms(terms.rows[marks], terms.columns[marks], take(terms.values, np.flatnonzero(marks)))

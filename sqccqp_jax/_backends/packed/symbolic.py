"""The symbolic factorisation that the sparse kernels follow. Its size is that of the factor's nonzeros."""

import dataclasses
import functools

import numpy as np
import scipy.sparse
from jaxtyping import Int

from ..._native.routine import SparseColumns
from ..sparse.ordering import Graph, order


@dataclasses.dataclass(frozen=True, eq=False)
class Symbolic:
    """A lower triangle by columns: the sparse pivots' in order, the tail's in full, and the border's nonzeros."""

    graph: Graph
    columns: SparseColumns
    tail: Int[np.ndarray, "tail"]
    turn: Int[np.ndarray, "nodes"]
    """The column of each node."""
    keys: Int[np.ndarray, "entries"]
    """Each entry's column times the number of nodes, plus its row. They rise."""

    @property
    def border(self) -> Int[np.ndarray, "border"]:
        return np.arange(self.graph.variables + self.graph.rows, len(self.turn))

    @property
    def sparse_entries(self) -> int:
        return int(self.columns.starts[self.columns.pivots])

    def place(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The entries at these pairs of nodes."""
        first, second = self.turn[first], self.turn[second]
        return np.searchsorted(self.keys, np.minimum(first, second) * len(self.turn) + np.maximum(first, second))

    def rectangle(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.place(rows[:, None], columns[None]).ravel()

    def triangle(self, nodes: np.ndarray) -> np.ndarray:
        return self.place(*nodes[np.array(np.tril_indices(len(nodes)))])

    def border_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Where those of the border's columns lie in its full triangle, and here."""
        first = self.graph.variables + self.graph.rows
        places = np.arange(self.columns.starts[first], len(self.keys))
        column, row = np.array(np.divmod(self.keys[places], len(self.turn))) - first
        return row * (row + 1) // 2 + column, places


@functools.lru_cache(maxsize=32)
def symbolic_for(graph: Graph) -> Symbolic:
    ordering, size, inner = order(graph), graph.entries.shape[0], graph.variables + graph.rows
    pivots = [pivot for pivots in ordering.rounds for pivot in pivots]
    count, sequence = len(pivots), np.r_[np.array([node for node, _ in pivots], int), ordering.tail, inner:size]
    turn = np.argsort(sequence)

    touched = np.concatenate([np.zeros(0, int), *(nodes for _, nodes in pivots)])
    pivot, below = np.repeat(np.arange(count), ordering.degrees.astype(int)), turn[touched]
    left, down = np.array(np.triu_indices(inner - count, m=size - count)) + count
    on_border = below >= inner
    reach = scipy.sparse.csr_array((np.ones(on_border.sum()), (pivot[on_border], below[on_border])), (count, size))
    first, second = np.array(scipy.sparse.triu(reach.T @ reach, 1).nonzero(), np.int64)
    diagonal = np.r_[:count, inner:size] * (size + 1)
    keys = np.sort(np.r_[pivot * size + below, left * size + down, first * size + second, diagonal])
    column, row = np.divmod(keys, size)

    # Each entry below a pivot updates the column of its row.
    sources = np.flatnonzero((column < count) & (row > column))
    sources = sources[np.argsort(row[sources], kind="stable")]
    columns = SparseColumns(
        pivots=count,
        starts=np.searchsorted(column, np.arange(size + 1)).astype(np.int32),
        nodes=sequence[row].astype(np.int32),
        update_starts=np.searchsorted(row[sources], np.arange(size + 1)).astype(np.int32),
        signs=np.select([sequence < graph.variables, sequence < inner], [1, -1]).astype(np.int32),
        updates=np.stack([column[sources], sources], axis=1).astype(np.int32),
    )
    return Symbolic(graph, columns, ordering.tail, turn, keys)

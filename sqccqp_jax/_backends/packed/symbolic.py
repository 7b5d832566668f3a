"""The symbolic factorisation that the sparse kernels follow: single columns, and then dense panels."""

import dataclasses
import functools

import numpy as np
import scipy.sparse
from jaxtyping import Int

from ..._native.routine import PANEL_PADDING, Panels, SparseColumns
from ..sparse.graph import Graph
from ..sparse.ordering import order
from .panels import panels_of, places_in


@dataclasses.dataclass(frozen=True, eq=False)
class Symbolic:
    """A lower triangle by columns: first the single pivots', and then the nonzeros that those leave in the others."""

    graph: Graph
    columns: SparseColumns
    turn: Int[np.ndarray, "nodes"]
    """The column of each node."""
    keys: Int[np.ndarray, "entries"]
    """Each entry's column times the number of nodes, plus its row. They rise."""
    panels: Panels
    panel_nodes: Int[np.ndarray, "panel_columns"]
    """The node of each of the panels' columns."""

    @property
    def sparse_entries(self) -> int:
        return int(self.columns.starts[self.columns.pivots])

    @property
    def panel_entries(self) -> int:
        return int(self.panels.value_starts[self.panels.pivots]) + PANEL_PADDING

    @property
    def panel_pivots(self) -> int:
        return int(self.panels.firsts[self.panels.pivots])

    def place(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The entries at these pairs of nodes."""
        first, second = self.turn[first], self.turn[second]
        return np.searchsorted(self.keys, np.minimum(first, second) * len(self.turn) + np.maximum(first, second))

    def place_in_panels(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        column = np.zeros(self.graph.size, np.int64)
        column[self.panel_nodes] = np.arange(len(self.panel_nodes))
        return places_in(self.panels, column[first], column[second])

    @functools.cached_property
    def handed_over(self) -> np.ndarray:
        """The place in the panels of each entry after the single pivots', up to the border's columns."""
        keys = self.keys[self.sparse_entries : self.columns.starts[self.graph.inner]]
        return self.place_in_panels(*np.argsort(self.turn)[np.array(np.divmod(keys, self.graph.size))])

    def border_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Where those of the border's columns lie in its full triangle, and here."""
        places = np.arange(self.columns.starts[self.graph.inner], len(self.keys))
        column, row = np.array(np.divmod(self.keys[places], len(self.turn))) - self.graph.inner
        return row * (row + 1) // 2 + column, places

    def border_panel_entries(self) -> np.ndarray:
        """Where each entry of the border's panels lies in its full triangle."""
        nodes = self.panel_nodes[self.panel_pivots :] - self.graph.inner
        column, row = nodes[np.array(np.triu_indices(len(nodes)))]
        return row * (row + 1) // 2 + column


@functools.lru_cache(maxsize=32)
def symbolic_for(graph: Graph) -> Symbolic:
    ordering, size, inner = order(graph), graph.size, graph.inner
    panels, panel_nodes = panels_of(ordering)
    count, sequence = len(ordering.pivots), np.r_[ordering.pivots, panel_nodes[panel_nodes < inner], inner:size]
    turn = np.argsort(sequence)

    pivot, below = np.arange(count).repeat(ordering.degrees), turn[ordering.touched.indices]
    left, down = np.sort(turn[ordering.left], axis=0)
    reach = ordering.touched[:, inner:]
    first, second = inner + np.array(scipy.sparse.triu(reach.T @ reach, 1).nonzero(), np.int64)
    keys = np.sort(np.r_[pivot * size + below, left * size + down, first * size + second, np.arange(size) * (size + 1)])
    column, row = np.divmod(keys, size)

    # Each entry below a pivot updates the column of its row.
    sources = np.flatnonzero((column < count) & (row > column))
    sources = sources[np.argsort(row[sources], kind="stable")]
    columns = SparseColumns(
        pivots=count,
        starts=np.searchsorted(column, np.arange(size + 1)).astype(np.int32),
        nodes=sequence[row].astype(np.int32),
        update_starts=np.searchsorted(row[sources], np.arange(size + 1)).astype(np.int32),
        signs=graph.signs(sequence).astype(np.int32),
        updates=np.stack([column[sources], sources], axis=1).astype(np.int32),
    )
    return Symbolic(graph, columns, turn, keys, panels, panel_nodes)

"""Equations u = v that hand the first stage on from one scenario's copy to another's.

They would join the scenarios, so each is rewritten to tie its copy to the first stage itself.
"""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float
from scipy.sparse import csgraph


class Ties:
    """The ties among a model's equations A v = b."""

    def __init__(self, A: sp.csr_array, b: Float[np.ndarray, "m"]) -> None:
        self._A = A
        pairs = np.flatnonzero((np.diff(A.indptr) == 2) & (b == 0))
        self._rows = pairs[A.data[A.indptr[pairs]] == -A.data[A.indptr[pairs] + 1]]
        self._ends = A.indices[A.indptr[self._rows] + np.array([[0], [1]])]
        self._graph = sp.csr_array((np.ones(self._rows.size), tuple(self._ends)), (A.shape[1],) * 2)
        self._steps: list[tuple[int, float, int, int]] = []
        """For each copy, from the farthest: its tie, its coefficient there, itself, and the column that it copies."""

    def originals(self, named: Bool[np.ndarray, "n"]) -> Bool[np.ndarray, "n"]:
        """One of each set of copies, if every named column is one of the same number of copies, and that is over 2."""
        _, labels = csgraph.connected_components(self._graph, directed=False)
        _, first, counts = np.unique(labels[named], return_index=True, return_counts=True)
        if counts.min() != counts.max() or counts[0] <= 2:
            return named
        return np.isin(np.arange(named.size), np.flatnonzero(named)[first])

    def straighten(self, first: Bool[np.ndarray, "n"]) -> tuple[sp.csr_array, Bool[np.ndarray, "m"]]:
        """The rewritten A, and which of its rows only repeat what other ties say."""
        depth, source, origin = csgraph.dijkstra(
            self._graph, False, np.flatnonzero(first), return_predecessors=True, min_only=True
        )
        side, tie = np.nonzero(source[self._ends] == self._ends[::-1])
        copies, once = np.unique(self._ends[side, tie], return_index=True)
        side, rows = side[once], self._rows[tie[once]]

        A = self._A.copy()
        A.indices[A.indptr[rows] + 1 - side] = origin[copies]
        steps = rows, A.data[A.indptr[rows] + side], copies, source[copies]
        self._steps = list(zip(*(each[np.argsort(-depth[copies])].tolist() for each in steps), strict=True))

        u, v = self._ends
        repeated = np.zeros(A.shape[0], bool)
        repeated[self._rows] = np.isfinite(depth[u]) & (origin[u] == origin[v])
        repeated[rows] = False
        return A, repeated

    def as_written(self, duals: Float[np.ndarray, "m"]) -> Float[np.ndarray, "m"]:
        """The duals of the file's equations. To move a tie there moves its copy, and all that copy that."""
        duals, pulls = duals.copy(), np.zeros(self._A.shape[1])
        for row, coefficient, copy, source in self._steps:
            pulls[copy] += coefficient * duals[row]
            pulls[source] += pulls[copy]
            duals[row] = pulls[copy] / coefficient
        return duals

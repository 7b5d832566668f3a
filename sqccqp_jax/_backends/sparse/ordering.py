"""A fill-reducing order of elimination, in three parts.

1. Single pivots, by minimum degree, in rounds of pivots that do not touch each other.
2. In a large graph, the supernodes of a nested dissection of what is left once the degrees have grown.
3. A dense tail.

A *deferred* row is eliminated only after some of its variables.
"""

import dataclasses
import functools

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int

from .dissection import turns
from .graph import Graph
from .supernodes import Supernode, supernodes

_MANY_NODES, _HIGH_DEGREE, _LEAST_ROUND = 2_000, 8, 0.02
"""With more nodes left than the first, a round takes degrees up to the second, and must remove the third's share."""
_LONG_COLUMN = 20
"""Eliminating a variable makes its rows a clique. With more than these, that may cost more than all else."""
_SHUFFLE = 0x9E3779B1
"""2³² over the golden ratio. It scatters ties, or a long chain would decide its pivots one after another."""


@dataclasses.dataclass(frozen=True, eq=False)
class Ordering:
    graph: Graph
    pivots: Int[np.ndarray, "pivots"]
    touched: sp.csr_array
    """For each single pivot, the nodes that it touches when it is eliminated."""
    rounds: Int[np.ndarray, "rounds+1"]
    """Where each begins among the pivots."""
    left: Int[np.ndarray, "2 edges"]
    """The edges that the single pivots leave, each once, except those within the border."""
    supernodes: list[Supernode]
    """Children come before their parents."""
    tail: Supernode

    @property
    def degrees(self) -> Int[np.ndarray, "pivots"]:
        return np.diff(self.touched.indptr).astype(np.int64)

    @functools.cached_property
    def entries(self) -> int:
        """Those of the factor."""
        return len(self.pivots) + self.touched.nnz + sum(each.entries for each in (*self.supernodes, self.tail))

    @functools.cached_property
    def multiplications(self) -> tuple[float, float]:
        """Those of the single pivots, and those in dense blocks."""
        return float(self.degrees @ (self.degrees + 1) / 2), sum(s.work for s in (*self.supernodes, self.tail))


@functools.lru_cache(maxsize=32)
def order(graph: Graph) -> Ordering:
    adjacency, held = graph.adjacency(), np.isin(np.arange(graph.size), graph.held)
    rows, variables = _prerequisites(graph, adjacency, held)

    nodes, remaining = np.arange(graph.inner), np.ones(graph.size, bool)
    pivots, touched = [nodes[:0]], [adjacency[:0]]
    found: list[Supernode] = []
    while True:
        degrees, ready = np.diff(adjacency.indptr), ~held
        ready[rows] = False
        ready = ready[nodes]
        if not ready.any() or _is_dense(degrees[ready].min(), len(nodes) + graph.border, graph.tail_density):
            break
        chosen = _round(adjacency, nodes, ready & (degrees <= _highest_degree(degrees[ready], len(nodes))))
        if len(nodes) > _MANY_NODES and chosen.mean() < _LEAST_ROUND:
            usual = ~held[nodes] & (degrees < max(_crowded(graph), 2 * np.median(degrees)))
            sequence = _dissected(adjacency, nodes, usual, rows, variables)
            found, remaining[nodes[sequence]] = supernodes(nodes[sequence], adjacency[sequence]), False
            break
        # Columns of one length come together, so that a processor foresees their loops.
        in_turn = np.flatnonzero(chosen)[np.argsort(degrees[chosen], kind="stable")]
        pivots.append(nodes[in_turn])
        touched.append(adjacency[in_turn])
        remaining[pivots[-1]] = False
        adjacency, nodes = _eliminated(adjacency, nodes, chosen), nodes[~chosen]
        rows, variables = rows[remaining[variables]], variables[remaining[variables]]

    in_tail, border = remaining[nodes], np.arange(graph.inner, graph.size)
    reached = np.concatenate([adjacency[in_tail].indices, *(each.below for each in found)])
    tail = Supernode(nodes[in_tail], border[np.isin(border, reached)])
    left = np.array([nodes.repeat(np.diff(adjacency.indptr)), adjacency.indices])
    rounds, by_pivot = np.cumsum(list(map(len, pivots))), sp.vstack(touched, "csr")
    by_pivot.sort_indices()
    return Ordering(graph, np.concatenate(pivots), by_pivot, rounds, left[:, left[0] < left[1]], found, tail)


def _crowded(graph: Graph) -> float:
    """The degree from which a node goes last, and no row waits for it. All of its rows would become dense."""
    return 20 + 2 * np.sqrt(graph.inner)


def _prerequisites(graph: Graph, adjacency: sp.csr_array, held: np.ndarray) -> Int[np.ndarray, "2 pairs"]:
    """Deferred rows, each with a variable that it waits for.

    An equality waits so that its pivot is more than regularisation. A row that touches the border waits so that the
    Schur complement is a sum in which nothing is subtracted.
    """
    rows, others = adjacency[graph.variables :].nonzero()
    length = np.diff(adjacency.indptr)[np.where(others < graph.variables, others, 0)]
    usual = (others < graph.variables) & ~held[others] & (length < _crowded(graph))

    def in_row(marks: np.ndarray) -> np.ndarray:
        return np.bincount(rows, marks, graph.rows)[rows] > 0

    def only(marks: np.ndarray, among: np.ndarray) -> np.ndarray:
        """In the rows that have any."""
        return among & (marks | ~in_row(among & marks))

    waits = usual & (rows < graph.equalities)
    if graph.inner > _MANY_NODES:  # A long column may be a separator, as x is in an extensive form.
        waits = only(length <= _LONG_COLUMN, waits)
    if graph.slacks_suffice:
        waits = only(length == 1, waits)
    waits |= usual & in_row(others >= graph.inner)
    return np.array([graph.variables + rows[waits], others[waits]])


def _is_dense(degree: int, nodes: int, density: float) -> bool:
    """Whether a pivot of this degree is cheaper in the dense tail."""
    return nodes > 20 and degree > density * nodes


def _highest_degree(degrees: np.ndarray, nodes: int) -> float:
    """A round takes pivots of nearly the least degree too, since fewer rounds save more than the fill costs."""
    if nodes <= _MANY_NODES:
        return 1.3 * degrees.min() + 2
    return min(1.3 * np.quantile(degrees, 5 * _LEAST_ROUND) + 2, _HIGH_DEGREE)


def _round(adjacency: sp.csr_array, nodes: np.ndarray, undecided: np.ndarray) -> Bool[np.ndarray, "nodes"]:
    """A maximal independent set of the undecided nodes, which prefers low degrees (Luby, 1986)."""
    degrees, chosen = np.diff(adjacency.indptr), np.zeros_like(undecided)
    tie_break = nodes * _SHUFFLE % 2**32 if len(nodes) > _MANY_NODES else nodes
    rank, candidates = (degrees.astype(np.int64) << 32) + tie_break, np.flatnonzero(undecided)
    worse, better = candidates[np.array(adjacency[candidates][:, nodes[candidates]].nonzero())]
    open_edges = rank[worse] > rank[better]
    while undecided.any():
        worse, better = worse[open_edges], better[open_edges]
        winners = undecided.copy()
        winners[worse] = False
        chosen, undecided = chosen | winners, undecided & ~winners
        undecided[worse[winners[better]]] = False
        open_edges = undecided[worse] & undecided[better]
    return chosen


def _eliminated(adjacency: sp.csr_array, nodes: np.ndarray, chosen: np.ndarray) -> sp.csr_array:
    """The rows of the other nodes, in which the neighbours of each pivot have become a clique."""
    rest = adjacency[~chosen]
    joined, gone = rest + rest[:, nodes[chosen]] @ adjacency[chosen], np.zeros(adjacency.shape[1], bool)
    gone[nodes[chosen]] = True
    joined.data = ~gone[joined.indices] & (joined.indices != nodes[~chosen].repeat(np.diff(joined.indptr)))
    joined.eliminate_zeros()
    return joined


def _dissected(
    adjacency: sp.csr_array, nodes: np.ndarray, chosen: np.ndarray, rows: np.ndarray, variables: np.ndarray
) -> Int[np.ndarray, "_"]:
    """The places of the chosen nodes in a good order. Each row is moved behind its variables, perhaps to the tail."""
    turn = np.full(adjacency.shape[1], np.inf)
    turn[nodes[chosen]] = turns(adjacency[chosen][:, nodes[chosen]])
    np.maximum.at(turn, rows, turn[variables] + 0.5)
    return np.argsort(turn[nodes], kind="stable")[: np.isfinite(turn).sum()]

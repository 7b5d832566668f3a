"""A fill-reducing order of elimination: minimum degree, in rounds of pivots that do not touch each other.

A *deferred* row is eliminated only after its variables. The search here keeps to that, but it slows as the degrees
grow. So what is left of a large graph goes to SuperLU, and deferred rows are then moved behind their variables.
"""

import dataclasses
import functools
import heapq
import os

import numpy as np
import scipy.sparse

from ..._jax import targets
from ..._sparse import Pattern
from .superlu import turns

Rounds = list[list[tuple[int, np.ndarray]]]

_MANY_NODES, _HIGH_DEGREE = 1_000, 8
"""With more nodes left than the first, and no pivot of a degree up to the second, SuperLU takes over."""
_BYTES_AN_ENTRY = 160
"""What the plan of a factor takes, with the copies that compiling makes."""


class PlanTooLarge(MemoryError):
    """A pattern fills in beyond the machine's memory."""


@dataclasses.dataclass(frozen=True)
class Graph:
    """The pattern of a symmetric quasi-definite matrix. Its nodes are the variables, the rows and then a border.

    Pivots of variables are positive and those of rows negative. The border is never eliminated.
    """

    entries: Pattern
    """One position for each term that is added to the matrix, on either side of the diagonal."""
    variables: int
    rows: int = 0
    deferred: tuple[int, ...] = ()
    """Rows to eliminate after their variables. Before them a pivot could be all regularisation, and lose digits."""
    held: tuple[int, ...] = ()
    """Variables to keep for the dense tail."""
    tail_density: float = 0.5
    """The dense tail begins with the first pivot that touches this share of the nodes that are left."""


def tail_density(scenarios: int) -> float:
    """A column that is half full takes as much memory in either form, and dense code pays a little sooner.

    The last sparse pivots come one or two to a round, and on an accelerator each round is several launches.
    """
    if not targets.on_cpu():
        return 0.4
    return 0.45 if scenarios > 1 else 0.15


@dataclasses.dataclass
class Ordering:
    rounds: Rounds
    """For each round its pivots, each with the nodes that it touches when it is eliminated."""
    tail: np.ndarray
    """The nodes that are left for a dense factorisation, variables first."""

    @property
    def degrees(self) -> np.ndarray:
        return np.array([len(touched) for pivots in self.rounds for _, touched in pivots], float)


@functools.lru_cache(maxsize=32)
def order(graph: Graph) -> Ordering:
    size, inner = graph.entries.shape[0], graph.variables + graph.rows
    matrix = scipy.sparse.csr_array((np.ones(graph.entries.size), graph.entries.indices), (size, size))
    matrix = (matrix + matrix.T).tocsr()
    touches = [set(row.tolist()) - {node} for node, row in enumerate(np.split(matrix.indices, matrix.indptr[1:-1]))]
    remaining, held = set(range(inner)), set(graph.held)

    # Deferring rows past a variable that is in very many of them would make them all dense.
    crowded = 20 + 2 * np.sqrt(inner)
    uncrowded = {node for node in range(graph.variables) if len(touches[node]) < crowded} - held
    prerequisites = {row: touches[row] & uncrowded for row in graph.deferred}

    def ready(node: int) -> bool:
        return node in remaining and node not in held and not prerequisites.get(node)

    queue = [(len(touches[node]), node) for node in remaining if ready(node)]
    heapq.heapify(queue)
    rounds: Rounds = []
    while queue:
        pivots: list[tuple[int, np.ndarray]] = []
        touched: set[int] = set()
        limit = None
        while queue and (limit is None or queue[0][0] <= limit):
            degree, node = heapq.heappop(queue)
            if node in touched or not ready(node) or degree != len(touches[node]):
                continue
            if limit is None and _is_dense(degree, len(remaining), size - inner, graph.tail_density):
                queue.clear()
                break
            if limit is None and degree > _HIGH_DEGREE and len(remaining) > _MANY_NODES:
                sequence = _by_superlu(
                    touches, sorted(n for n in remaining - held if len(touches[n]) < crowded), prerequisites
                )
                rounds += _in_sequence(graph, touches, remaining, sequence)
                queue.clear()
                break
            # A round takes pivots of nearly the least degree too, since fewer rounds save more than the fill costs.
            limit = 1.3 * degree + 2 if limit is None else limit
            pivots.append((node, np.array(sorted(touches[node]), np.int64)))
            touched |= touches[node]
            remaining.remove(node)
            for other in touches[node]:
                prerequisites.get(other, set()).discard(node)
                if other < inner:
                    touches[other] |= touches[node]
                    touches[other] -= {node, other}
        rounds += [pivots] if pivots else []
        for node in filter(ready, touched):
            heapq.heappush(queue, (len(touches[node]), node))
    ordering = Ordering(rounds, np.array(sorted(remaining), np.int64))
    require_memory(graph, _BYTES_AN_ENTRY * (ordering.degrees.sum() + (len(remaining) + size - inner) ** 2 / 2))
    return ordering


def _by_superlu(touches: list[set[int]], nodes: list[int], prerequisites: dict[int, set[int]]) -> list[int]:
    """These nodes in a good order."""
    if not nodes:
        return []
    columns = np.fromiter((other for node in nodes for other in touches[node]), np.int64)
    starts = np.cumsum([0, *(len(touches[node]) for node in nodes)])
    pattern = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), (len(nodes), len(touches)))[:, nodes]
    turn: dict[int, float] = dict(zip(nodes, turns(pattern).tolist(), strict=True))
    for row in prerequisites.keys() & turn.keys():
        turn[row] = max([turn[row], *(turn.get(variable, np.inf) + 0.5 for variable in prerequisites[row])])
    return sorted((node for node in nodes if turn[node] < np.inf), key=turn.__getitem__)


def _in_sequence(graph: Graph, touches: list[set[int]], remaining: set[int], sequence: list[int]) -> Rounds:
    """Eliminates nodes until the rest is dense. A round is a level of the elimination tree."""
    size, border = len(touches), len(touches) - graph.variables - graph.rows
    turn = np.full(size, len(sequence))
    turn[sequence] = np.arange(len(sequence))
    inherited: list[list[np.ndarray]] = [[] for _ in range(len(sequence) + 1)]
    levels, entries = [0] * len(inherited), 0
    rounds: Rounds = []
    for now, node in enumerate(sequence):
        touched = np.unique(np.concatenate([np.fromiter(touches[node], np.int64), *inherited[now]]))
        touched = touched[turn[touched] > now]
        if _is_dense(len(touched), len(remaining), border, graph.tail_density):
            break
        require_memory(graph, _BYTES_AN_ENTRY * ((entries := entries + len(touched)) + len(touched) ** 2 / 2))
        remaining.remove(node)
        rounds += [[]] if levels[now] == len(rounds) else []
        rounds[levels[now]].append((node, touched))
        parent = turn[touched].min(initial=len(sequence))
        inherited[parent].append(touched)
        levels[parent] = max(levels[parent], levels[now] + 1)
    return rounds


def require_memory(graph: Graph, needed: float) -> None:
    if needed > _memory():
        raise PlanTooLarge(
            f"a sparse stage of {graph.variables:,} variables and {graph.rows:,} rows fills in so much that planning "
            f"its factorisation needs over {needed / 1e9:.0f} GB, and this machine has {_memory() / 1e9:.0f} GB"
        )


@functools.cache
def _memory() -> float:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else np.inf


def _is_dense(degree: int, remaining: int, border: int, density: float) -> bool:
    """Whether a pivot of this degree is cheaper in the dense tail."""
    return remaining + border > 20 and degree > density * (remaining + border)

"""A fill-reducing order of elimination: minimum degree, in rounds of pivots that do not touch each other."""

import dataclasses
import heapq

import numpy as np
import scipy.sparse

from ..._sparse import Pattern


@dataclasses.dataclass(frozen=True)
class Graph:
    """The pattern of a symmetric quasi-definite matrix. Its nodes are the variables, the rows and then a border.

    Pivots of variables are positive and those of rows negative. The border is never eliminated.
    """

    entries: Pattern
    """One position for each term that is added to the matrix, on either side of the diagonal."""
    variables: int
    rows: int = 0
    patient: tuple[int, ...] = ()
    """Rows that wait for their variables. Taken earlier their pivot could be all regularisation, and lose digits."""
    held: tuple[int, ...] = ()
    """Variables to keep for the dense tail."""
    batched: bool = True
    """Whether there are many scenarios. For one, dense code is far faster per entry and the tail starts sooner."""


@dataclasses.dataclass
class Ordering:
    rounds: list[list[tuple[int, np.ndarray]]]
    """For each round its pivots, each with the nodes that it touches when it is eliminated."""
    tail: np.ndarray
    """The nodes that are left for a dense factorisation, variables first."""


def order(graph: Graph) -> Ordering:
    size, inner = graph.entries.shape[0], graph.variables + graph.rows
    matrix = scipy.sparse.csr_array((np.ones(graph.entries.size), graph.entries.indices), (size, size))
    matrix = (matrix + matrix.T).tocsr()
    touches = [set(row.tolist()) - {node} for node, row in enumerate(np.split(matrix.indices, matrix.indptr[1:-1]))]
    remaining, held = set(range(inner)), set(graph.held)

    # Waiting for a variable that is in very many rows would make all of those rows dense.
    crowded = 20 + 2 * np.sqrt(inner)
    prompt = {node for node in range(graph.variables) if len(touches[node]) < crowded} - held
    awaited = {row: touches[row] & prompt for row in graph.patient}

    def ready(node: int) -> bool:
        return node in remaining and node not in held and not awaited.get(node)

    queue = [(len(touches[node]), node) for node in remaining if ready(node)]
    heapq.heapify(queue)
    rounds: list[list[tuple[int, np.ndarray]]] = []
    while queue:
        pivots: list[tuple[int, np.ndarray]] = []
        touched: set[int] = set()
        limit = None
        while queue and (limit is None or queue[0][0] <= limit):
            degree, node = heapq.heappop(queue)
            if node in touched or not ready(node) or degree != len(touches[node]):
                continue
            if limit is None and _is_dense(degree, len(remaining), size - inner, graph.batched):
                queue.clear()
                break
            # A round takes pivots of nearly the least degree too, since fewer rounds save more than the fill costs.
            limit = 1.3 * degree + 2 if limit is None else limit
            pivots.append((node, np.array(sorted(touches[node]), np.int64)))
            touched |= touches[node]
            remaining.remove(node)
            for other in touches[node]:
                awaited.get(other, set()).discard(node)
                if other < inner:
                    touches[other] |= touches[node]
                    touches[other] -= {node, other}
        rounds += [pivots] if pivots else []
        for node in filter(ready, touched):
            heapq.heappush(queue, (len(touches[node]), node))
    return Ordering(rounds, np.array(sorted(remaining), np.int64))


def _is_dense(degree: int, remaining: int, border: int, batched: bool) -> bool:
    """Whether a pivot of this degree is cheaper in the dense tail."""
    return remaining + border > 20 and degree > (0.45 if batched else 0.15) * (remaining + border)

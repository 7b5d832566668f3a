"""Index lists that turn a sparse LDL' factorisation into gathers and scatter-adds.

A *slot* holds one entry of the matrix, and then of its factor, for every scenario. The work is cut into *chunks*,
and chunks of one size make a table, which one loop runs. A CPU gets a single table of chunks that stay in its cache. An
accelerator pays for each launch, so it gets whole rounds as far as their memory allows.
"""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Int

from ..._jax import targets
from .fronts import fronts_for
from .graph import Graph
from .ordering import Ordering, order

Table = Int[np.ndarray, "fields chunks width"]

_CACHED_ENTRIES = 16_384
_MOST_ENTRIES = 2**27
"""Of a chunk on an accelerator, over all scenarios: a gigabyte in float64."""


@dataclasses.dataclass(frozen=True, eq=False)
class PivotSchedule:
    graph: Graph
    slots: int
    """The first slots hold the diagonal, node by node. The last three hold 0, 1 and what padding writes."""
    assembly: Int[np.ndarray, "terms"]
    """The slot of each of the graph's entries."""
    updates: list[np.ndarray]
    """Rounds of (target, left, right, pivot, push): target −= left · right / pivot.

    `push` is the direction, 0 off the diagonal, in which to err so that the target keeps its sign.
    """
    columns: list[np.ndarray]
    """Rounds of (node, pivot, entry): the entries of L D."""
    border_updates: list[np.ndarray]
    """(place in the border's own block, left, right, pivot), for one triangle. These are summed over scenarios."""
    pivots: Int[np.ndarray, "pivots"]
    front_slots: Int[np.ndarray, "given"]
    """Those of the `FrontSchedule`'s pairs."""
    tail: Int[np.ndarray, "tail"]
    tail_slots: Int[np.ndarray, "tail tail_and_border"]

    def update_chunks(self, count: int) -> list[Table]:
        return _chunks(self.updates, (self.slots - 1, *self._zero_over_one, 0), count)

    def column_chunks(self, count: int) -> list[Table]:
        return _chunks(self.columns, (0, 0, self.slots - 3), count)

    def border_chunks(self, count: int) -> list[Table]:
        return _chunks(self.border_updates, (0, *self._zero_over_one), count)

    @property
    def _zero_over_one(self) -> tuple[int, int, int]:
        """The left, right and pivot of an update that only pads a table."""
        return self.slots - 3, self.slots - 3, self.slots - 2


def _chunks(rounds: list[np.ndarray], padding: tuple[int, ...], count: int) -> list[Table]:
    rounds = [part for part in rounds if part.size]
    if targets.on_cpu():
        return [_table(rounds, padding, _cached_width(rounds, count))] if rounds else []
    # Neighbours within a factor of two in size share a loop, so that hundreds of rounds are not slow to compile.
    runs = [list(run) for _, run in itertools.groupby(rounds, lambda part: part.shape[1].bit_length())]
    widest = max(_MOST_ENTRIES // count, 1)
    return [_table(run, padding, min(max(part.shape[1] for part in run), widest)) for run in runs]


def _cached_width(rounds: list[np.ndarray], count: int) -> int:
    """Small enough to stay in cache and to need little padding. A chunk's overhead is about that of 2,000 entries."""
    sizes = np.array([part.shape[1] for part in rounds])
    widths = [2**power for power in range(13) if power < 3 or 2**power * count <= _CACHED_ENTRIES]
    return min(widths, key=lambda width: np.sum(-(-sizes // width)) * (width * count + 2000))


def _table(rounds: list[np.ndarray], padding: tuple[int, ...], width: int) -> Table:
    filler = np.array(padding)[:, None]
    parts = [piece for part in rounds for piece in (part, filler.repeat(-part.shape[1] % width, axis=1))]
    return np.concatenate(parts, axis=1).astype(np.int32).reshape(len(padding), -1, width)


@functools.lru_cache(maxsize=32)
def schedule_for(graph: Graph) -> PivotSchedule:
    ordering, nodes, inner = order(graph), graph.size, graph.inner

    def key(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Sorts the diagonal first."""
        low, high = np.minimum(first, second), np.maximum(first, second)
        return np.where(low == high, low, (low + 1) * nodes + high)

    levels = [(ordering.pivots[chosen], ordering.touched[chosen]) for chosen in _levels(ordering)]
    columns = [(touched.indices.astype(int), pivots.repeat(np.diff(touched.indptr))) for pivots, touched in levels]
    tail, in_fronts = ordering.tail.pivots, fronts_for(graph).pairs
    tail_keys = key(tail[:, None], np.r_[tail, inner:nodes][None])
    keys = np.unique(np.r_[:nodes, tail_keys.ravel(), key(*in_fronts), *(key(*entries) for entries in columns)])

    def slot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, key(first, second))

    updates, border_updates = [], [np.zeros((4, 0), np.int64)]
    for (_, touched), (node, of_entry) in zip(levels, columns, strict=True):
        pairs = _pairs(touched.indptr)
        (low, high), pivot = node[pairs], of_entry[pairs[0]]
        factors = np.array([*slot(node, of_entry)[pairs], pivot])
        push = np.where((low < graph.variables) == (pivot < graph.variables), -1, 1) * (low == high)
        updates.append(np.vstack([slot(low, high), factors, push])[:, low < inner])
        border_updates.append(np.vstack([(low - inner) * graph.border + high - inner, factors])[:, low >= inner])

    return PivotSchedule(
        graph=graph,
        slots=len(keys) + 3,
        assembly=slot(*graph.entries.indices),
        updates=updates,
        columns=[np.array([node, pivot, slot(node, pivot)]) for node, pivot in columns],
        border_updates=[np.concatenate(border_updates, axis=1)],
        pivots=np.sort(ordering.pivots),
        front_slots=slot(*in_fronts),
        tail=tail,
        tail_slots=np.searchsorted(keys, tail_keys),
    )


def _levels(ordering: Ordering) -> list[np.ndarray]:
    """The single pivots by their height in the elimination tree. These are the fewest rounds for the same factor."""
    height = np.zeros(ordering.graph.size, int)
    for start, end in itertools.pairwise(ordering.rounds):
        above = (height[ordering.pivots[start:end]] + 1).repeat(ordering.degrees[start:end])
        np.maximum.at(height, ordering.touched[start:end].indices, above)
    return [np.flatnonzero(height[ordering.pivots] == level) for level in np.unique(height[ordering.pivots])]


def _pairs(starts: np.ndarray) -> Int[np.ndarray, "2 pairs"]:
    """Each entry with itself, and with each later one of its column."""
    entry = np.arange(starts[-1])
    later = starts[1:].repeat(np.diff(starts)) - entry
    low = entry.repeat(later)
    return np.array([low, low + np.arange(len(low)) - (np.cumsum(later) - later).repeat(later)])

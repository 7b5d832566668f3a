"""Cutting supernodes into the panels of `cpp/panels.h`, and dealing whole subtrees of them to threads."""

import itertools

import numpy as np
from jaxtyping import Int

from ..._native.routine import PANEL_WIDTH, Panels
from ..sparse.ordering import Ordering
from ..sparse.supernodes import Supernode, parents_of, trapezoid

_TASKS = 32
"""Subtrees with at most this share of the work run on one thread each. Above them, threads share each panel."""


def panels_of(ordering: Ordering) -> tuple[Panels, Int[np.ndarray, "columns"]]:
    """The table, and the node of each column. The last columns are the nodes of the border that any panel touches."""
    graph, tail = ordering.graph, ordering.tail
    tasks, shared = _dealt(ordering.supernodes, graph.size)
    blocks = [*itertools.chain(*tasks), *shared, tail, Supernode(tail.below, tail.below[:0])]
    nodes, column = np.concatenate([block.pivots for block in blocks]), np.zeros(graph.size, np.int32)
    column[nodes] = np.arange(len(nodes))

    by_panel = []
    for block in blocks:
        width, all_rows = len(block.pivots), np.sort(column[np.concatenate(block)])
        count = -(-width // PANEL_WIDTH)
        by_panel += [all_rows[width * part // count :] for part in range(count)]
    firsts, rows = np.array([*(each[0] for each in by_panel), len(nodes)]), np.concatenate([column[:0], *by_panel])
    widths, row_starts = np.diff(firsts), np.cumsum([0, *map(len, by_panel)])
    pivots, heights = int(np.searchsorted(firsts, len(nodes) - len(tail.below))), np.diff(row_starts)

    # A panel updates each later one in whose columns it has rows.
    source, target = np.arange(len(widths)).repeat(heights), np.arange(len(widths)).repeat(widths)[rows]
    begins = np.flatnonzero((np.diff(target, prepend=-1) != 0) & (target != source) & (source < pivots))
    begins = begins[np.argsort(target[begins], kind="stable")]
    task_ends = np.cumsum([0, *(sum(len(block.pivots) for block in task) for task in tasks)])
    panels = Panels(
        pivots=pivots,
        firsts=firsts,
        row_starts=row_starts,
        value_starts=np.cumsum([0, *trapezoid(widths, heights - widths)]),
        update_starts=np.searchsorted(target[begins], np.arange(len(firsts))),
        task_starts=np.searchsorted(firsts, task_ends),
        signs=graph.signs(nodes),
        rows=rows,
        updates=np.stack([source[begins], begins - row_starts[source[begins]]], axis=1),
    )
    return panels, nodes


def places_in(panels: Panels, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Those of the entries at these pairs of columns."""
    column, row, size = np.minimum(first, second), np.maximum(first, second), int(panels.firsts[-1])
    panel, heights = np.searchsorted(panels.firsts, column, "right") - 1, np.diff(panels.row_starts)
    keys, k = np.arange(len(heights)).repeat(heights) * size + panels.rows, column - panels.firsts[panel]
    i = np.searchsorted(keys, panel * size + row) - panels.row_starts[panel]
    return panels.value_starts[panel] + k * heights[panel] - k * (k + 1) // 2 + i


def _dealt(supernodes: list[Supernode], size: int) -> tuple[list[list[Supernode]], list[Supernode]]:
    """Tasks of about equal work, and the supernodes above them."""
    parents, work = parents_of(supernodes, size).tolist(), [each.work for each in supernodes] + [0]
    for child, parent in enumerate(parents):
        work[parent] += work[child]
    limit, dealt = work[-1] / _TASKS, 0.0
    task_of = [-1] * len(work)  # Those that get no task go in the last group.
    for child, parent in reversed(list(enumerate(parents))):
        if task_of[parent] >= 0:
            task_of[child] = task_of[parent]
        elif work[child] <= limit:
            task_of[child], dealt = int(dealt / limit), dealt + work[child]
    groups: list[list[Supernode]] = [[] for _ in range(max(task_of) + 2)]
    for supernode, task in zip(supernodes, task_of, strict=False):
        groups[task].append(supernode)
    return groups[:-1], groups[-1]

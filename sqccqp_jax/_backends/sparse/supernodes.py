"""Supernodes: runs of pivots whose columns have nearly the same rows, and are stored and factored as one dense block.

Joining columns that differ a little is Ashcraft and Grimes's relaxation, "The influence of relaxed supernode partitions
on the multifrontal method" (1989).
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

_FREE_ZEROS, _ZERO_SHARE = 64, 0.1
"""A supernode may store so many zeros, which cost less than another supernode would, and this share of its entries."""


class Supernode(NamedTuple):
    pivots: Int[np.ndarray, "width"]
    """In rising order, so that variables come first."""
    below: Int[np.ndarray, "rest"]
    """The later nodes that they touch."""

    @property
    def entries(self) -> int:
        return trapezoid(len(self.pivots), len(self.below))

    @property
    def work(self) -> float:
        """The multiplications that eliminate it."""
        return ((len(self.pivots) + len(self.below)) ** 3 - len(self.below) ** 3) / 6


def trapezoid(width: Any, rest: Any) -> Any:
    """The entries of so many columns, from their diagonal down, with so many rows below the last."""
    return width * (width + 1) // 2 + width * rest


@dataclasses.dataclass(slots=True)
class _Growing:
    pivots: list[int]
    below: set[int]
    nonzeros: int

    def takes_little_room_in(self, width: int, rest: int, nonzeros: int) -> bool:
        """Whether it may join a parent of this shape."""
        entries = trapezoid(len(self.pivots) + width, rest)
        return entries - self.nonzeros - nonzeros <= _FREE_ZEROS + _ZERO_SHARE * entries


def supernodes(sequence: Int[np.ndarray, "pivots"], adjacency: sp.csr_array) -> list[Supernode]:
    """The symbolic factorisation of these nodes in this order, given their rows of the graph.

    A column's rows are its own and those of its children in the elimination tree. It takes over the set of its largest
    child, so the time goes by the supernodes' rows and not by the factor's entries.
    """
    count = len(sequence)
    nodes = np.r_[sequence, np.setdiff1d(np.arange(adjacency.shape[1]), sequence)]
    later = sp.triu(adjacency[:, nodes], 1, "csr")
    neighbours, done = later.indices.tolist(), []
    children: list[list[_Growing]] = [[] for _ in range(count + 1)]

    def finish(child: _Growing) -> None:
        below = np.fromiter(child.below, np.int64, len(child.below))
        done.append((child.pivots[-1], Supernode(np.sort(nodes[child.pivots]), nodes[below])))

    for column, (start, end) in enumerate(itertools.pairwise(later.indptr.tolist())):
        family = sorted(children[column], key=lambda child: -len(child.below)) or [_Growing([], set(), 0)]
        children[column], rows = [], family[0].below
        added = {column, *neighbours[start:end]}.union(*(child.below for child in family[1:])) - rows
        nonzeros = len(rows) + len(added)
        pivots: list[int] = []
        rest = nonzeros - 1
        for child in family:
            if not child.takes_little_room_in(len(pivots) + 1, rest, nonzeros):
                finish(child)
                continue
            child.pivots += pivots
            pivots, nonzeros = child.pivots, nonzeros + child.nonzeros
        pivots.append(column)
        rows |= added
        rows.remove(column)
        parent = column + 1 if column + 1 in rows else min(rows, default=count)
        children[min(parent, count)].append(_Growing(pivots, rows, nonzeros))
    for root in children[count]:
        finish(root)
    return [supernode for _, supernode in sorted(done, key=lambda pair: pair[0])]


def owners(supernodes: list[Supernode], size: int) -> Int[np.ndarray, "size"]:
    """The supernode of each node. The tail and the border count as one more."""
    owner = np.full(size, len(supernodes))
    for index, each in enumerate(supernodes):
        owner[each.pivots] = index
    return owner


def parents_of(supernodes: list[Supernode], size: int) -> Int[np.ndarray, "supernodes"]:
    """The first owner of any node below each."""
    owner = owners(supernodes, size)
    return np.array([owner[each.below].min(initial=len(supernodes)) for each in supernodes], int)

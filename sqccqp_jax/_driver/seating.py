"""Dealing the nodes of a tree to devices, so that each has whole subtrees and all have arrays of the same shapes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._kkt.parents import ROOT, Parents
from .._kkt.stage import AbstractStage

_LEAST_SEATS = 2
"""On a device, since a leading axis of length 1 would mark data as shared."""


class Seating(NamedTuple):
    """Of one stage. The devices' seats follow one another, and copies of a node pad those that are left."""

    seats: Int[np.ndarray, "nodes"]
    size: int
    parents: Parents
    """Those of one device's seats. An index has the entries of all devices."""

    @property
    def taken(self) -> Bool[np.ndarray, "size"] | None:
        """The seats that do not pad, or None if none does."""
        return None if len(self.seats) == self.size else np.isin(np.arange(self.size), self.seats)

    @property
    def in_order(self) -> bool:
        """If so, data that is already on its devices stays there."""
        return np.array_equal(self.seats, np.arange(len(self.seats)))

    def seated(self, leaf: Array) -> Array:
        """A leaf that the nodes share stays as it is."""
        nodes = len(self.seats)
        if leaf.shape[:1] != (nodes,):
            return leaf
        if self.in_order:
            widths = [(0, self.size - nodes)] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.pad(leaf, widths, "edge") if self.size > nodes else leaf
        sitting = np.zeros(self.size, int)
        sitting[self.seats] = np.arange(nodes)
        return leaf[sitting]

    def unseated(self, leaf: Array) -> Array:
        return leaf[: len(self.seats)] if self.in_order else leaf[self.seats]


def seat(stages: Sequence[AbstractStage], devices: int) -> list[Seating]:
    """For each stage after the root. The root's children are dealt in runs, and every other node joins its parent."""
    count = stages[0].count
    seatings = [Seating(np.arange(count), max(-(-count // devices), _LEAST_SEATS) * devices, ROOT)]
    for stage in stages[1:]:
        above, index = seatings[-1], stage.parents.index
        each_above = above.size // devices
        if index is None:
            children = stage.count // stage.parents.count
            seats = (above.seats[:, None] * children + np.arange(children)).ravel()
            seatings.append(Seating(seats, above.size * children, Parents(each_above)))
            continue
        device, local_parent = np.divmod(above.seats[index], each_above)
        loads = np.bincount(device, minlength=devices)
        each = max(int(loads.max()), _LEAST_SEATS)
        rank = np.argsort(np.argsort(device, kind="stable")) - (np.cumsum(loads) - loads)[device]
        seats, parent = device * each + rank, np.zeros(each * devices, np.int32)
        parent[seats] = local_parent
        seatings.append(Seating(seats, each * devices, Parents(each_above, parent)))
    return seatings

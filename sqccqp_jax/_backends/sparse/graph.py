"""The pattern of a matrix that is to be factored, and the refusal of one whose factor cannot fit in memory."""

import contextlib
import dataclasses
import functools
import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..._jax import targets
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
    equalities: int = 0
    """The first rows. Before their variables are eliminated, their pivots are all regularisation."""
    held: tuple[int, ...] = ()
    """Variables to keep for the dense tail."""
    tail_density: float = 0.5
    """The dense tail begins with the first pivot that touches this share of the nodes that are left."""
    slacks_suffice: bool = False
    """Whether an equality with a variable of its own may follow that alone, as an inequality follows its slack.

    That can lose digits once the variable is at a bound. But without it, linking rows would double each separator.
    """

    @property
    def size(self) -> int:
        return self.entries.shape[0]

    @property
    def inner(self) -> int:
        """The nodes before the border."""
        return self.variables + self.rows

    @property
    def border(self) -> int:
        return self.size - self.inner

    def signs(self, nodes: np.ndarray) -> np.ndarray:
        """Those of their pivots, and 0 on the border."""
        return np.select([nodes < self.variables, nodes < self.inner], [1, -1])

    def adjacency(self) -> sp.csr_array:
        """A row for each inner node, without the diagonal."""
        ends = np.array(self.entries.indices, np.int32)
        ends = ends[:, ends[0] != ends[1]]
        half = sp.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), self.entries.shape)
        return (half + half.T)[: self.inner]


def tail_density(scenarios: int) -> float:
    """A column that is half full takes as much memory in either form, and dense code pays a little sooner.

    The last sparse pivots come one or two to a round, and on an accelerator each round is several launches.
    """
    if not targets.on_cpu():
        return 0.4
    return 0.45 if scenarios > 1 else 0.15


class PlanTooLarge(MemoryError):
    """A factor would not fit in the machine's memory."""


def require_memory(variables: int, rows: int, needed: float, remedy: str = "") -> None:
    if needed > _memory():
        raise PlanTooLarge(
            f"the factor of {variables:,} variables and {rows:,} rows fills in so much that it needs "
            f"{needed / 1e9:,.1f} GB, and this machine has {_memory() / 1e9:.1f} GB{remedy}"
        )


@functools.cache
def _memory() -> float:
    """In bytes. A container may allow less than the machine has."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else np.inf]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)

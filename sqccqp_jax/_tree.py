"""A problem on a scenario tree, as users hold it."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ._jax.records import public_record, static
from ._jax.tracing import is_traced
from ._problem import Stage

Branching = int | Sequence[int]
"""The children of every node of the stage before, or the parent of each node of this one."""


@public_record
class Tree:
    """Minimise the root's cost plus the probability-weighted costs of all other nodes of a scenario tree."""

    stages: Sequence[Stage]
    """From the root. An array leads with its stage's nodes, or is shared. `T` multiplies the parent's variables."""
    parents: Sequence[Branching] = static(default=())
    """For each stage after the root: an integer c, so that node i has parent i // c, or each node's parent."""
    probabilities: Float[ArrayLike, "leaves"] | None = None
    """Those of the leaves, which default to equal. A node's is the sum of those below it."""

    def __post_init__(self) -> None:
        if isinstance(self.stages, list):
            object.__setattr__(self, "stages", tuple(self.stages))
        object.__setattr__(self, "parents", as_static(self.parents))


def as_static(parents: Any) -> Any:
    """As tuples of Python numbers, which can be hashed. What cannot be made so is refused by `node_counts`."""
    if type(parents) is tuple and all(set(map(type, e if type(e) is tuple else [e])) <= {int} for e in parents):
        return parents
    if isinstance(parents, str) or not np.iterable(parents) or is_traced(parents):
        return parents
    plain = (np.asarray(entry).tolist() for entry in parents)
    return tuple(tuple(entry) if isinstance(entry, list) else entry for entry in plain)


def node_counts(parents: Any, stages: int) -> list[int]:
    """The nodes in each stage, from the root, after checking that `parents` describes a tree of so many stages."""
    if is_traced(parents):
        raise TypeError("parents must be fixed numbers, which cannot be traced")
    if not isinstance(parents, tuple):
        raise TypeError(f"parents must be a sequence with an entry for each stage after the root, got {parents!r}")
    if len(parents) != stages - 1:
        raise ValueError(f"parents has {len(parents)} entries, but needs one for each of the {stages - 1} later stages")
    counts = [1]
    for stage, entry in enumerate(parents, start=1):
        name, above = f"parents[{stage - 1}], for stages[{stage}],", counts[-1]
        if isinstance(entry, numbers.Integral):
            if entry < 1:
                raise ValueError(f"{name} is {entry}, but a node needs at least one child")
            counts.append(above * int(entry))
            continue
        index = np.asarray(entry)
        if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
            raise ValueError(f"{name} must be an integer or a sequence of integers")
        if (unknown := index[(index < 0) | (index >= above)]).size:
            raise ValueError(f"{name} holds {unknown[0]}, but the nodes of stages[{stage - 1}] are 0 to {above - 1}")
        if (childless := np.flatnonzero(np.bincount(index.astype(int), minlength=above) == 0)).size:
            raise ValueError(f"{name} gives node {childless[0]} of stages[{stage - 1}] no child. Only leaves have none")
        counts.append(len(index))
    return counts


def parent_indices(parents: Sequence[Branching]) -> list[Int[np.ndarray, "nodes"]]:
    """For each stage after the root, the parent of each of its nodes."""
    indices: list[np.ndarray] = []
    for entry in parents:
        above = len(indices[-1]) if indices else 1
        indices.append(np.arange(above).repeat(entry) if np.ndim(entry) == 0 else np.array(entry, int))
    return indices


def ancestors(indices: Sequence[Int[np.ndarray, "_"]], stage: int, earlier: int) -> Int[np.ndarray, "nodes"]:
    """For each node of a stage after the root, its ancestor in an earlier one, from the `parent_indices`."""
    index = np.arange(len(indices[stage - 1]))
    for parents in reversed(indices[earlier:stage]):
        index = parents[index]
    return index.astype(np.int32)  # JAX reads it alike with and without `jax_enable_x64`.


def children_each(index: Int[np.ndarray, "nodes"]) -> int | None:
    """The integer that stands for these parents in `Tree.parents`, if there is one."""
    children = len(index) // (int(index.max()) + 1)
    return children if np.array_equal(index, np.arange(len(index)) // children) else None


def node_weights(of_leaves: Any, indices: Sequence[Int[np.ndarray, "nodes"]]) -> list[Float[np.ndarray, "nodes"]]:
    """For each stage from the root, the sum over the leaves below each node. It is for concrete values."""
    weights = [np.asarray(of_leaves, float)]
    for index in reversed(indices):
        weights.insert(0, np.bincount(index, weights[0]))
    return weights

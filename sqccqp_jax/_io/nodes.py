"""The shape of a scenario tree, of which two stages are the smallest case."""

import itertools
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._problem import Problem, Stage
from .._sparsify import sparsify
from .._tree import Tree, children_each, parent_indices

Parents = Sequence[Int[np.ndarray, "nodes"]]
"""For each stage after the root, the parent of each of its nodes."""


def assemble(stages: Sequence[Stage], parents: Parents, probabilities: Float[np.ndarray, "K"]) -> Problem | Tree:
    if len(stages) > 2:
        branching: Any = [children_each(parent) or parent for parent in parents]
        return sparsify(Tree(stages, branching, probabilities))
    return sparsify(Problem(stages[0], stages[1], probabilities) if parents else Problem(stages[0]))


def parents_of(problem: Problem | Tree) -> Parents:
    if isinstance(problem, Tree):
        return parent_indices(problem.parents)
    return [] if problem.probabilities is None else [np.zeros(np.shape(problem.probabilities), int)]


def by_stage(first: Any, later: Any) -> tuple[Any, ...]:
    """Joins a solution's `x` and `y`, or its two sets of duals."""
    return (first, *later) if isinstance(later, tuple) else (first, later)


def first_scenarios(parents: Parents) -> list[Int[np.ndarray, "nodes"]]:
    """For each stage from the root, the first scenario to pass through each node. The node goes by its name."""
    firsts = [np.arange(len(parents[-1]) if parents else 1)]
    for parent in reversed(parents):
        above = np.full(parent.max() + 1, len(firsts[-1]))
        np.minimum.at(above, parent, firsts[0])
        firsts.insert(0, above)
    return firsts


def spread(scenarios: int, branching: Collection[int], stages: int) -> list[int]:
    """The nodes in each stage of a tree that grows by about the same factor in each of the `branching` stages.

    If there are too few scenarios for that factor to be 2, the early stages branch, as they matter most to the root.
    """
    counts = []
    for stage in range(stages):
        done = sum(each <= stage for each in branching)
        even = scenarios if done == len(branching) else round(scenarios ** (Decimal(done) / len(branching)))
        counts.append(min(max(even, 2**done), scenarios))
    return counts


def even_parents(counts: Sequence[int]) -> Parents:
    """Shares each stage's nodes out among those of the stage before, in order."""
    return [np.arange(count) * above // count for above, count in itertools.pairwise(counts)]

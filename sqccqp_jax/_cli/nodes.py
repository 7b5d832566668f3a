"""The nodes of a problem as the output names them: each by its stage and the first scenario that passes through it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._io.model import Model
from .._io.nodes import first_scenarios, parents_of
from .._problem import Problem
from .._tree import Tree


@dataclass(frozen=True)
class Nodes:
    """Those of one stage after the root."""

    names: Sequence[str | int]
    parents: Sequence[str | int | None]
    """The root has no name."""
    probabilities: Sequence[float]
    columns: Sequence[str]
    rows: frozenset[str]

    def results(self, named: dict[str, Any], k: int) -> tuple[dict[str, float], dict[str, float]]:
        """One node's variables and duals, out of what `Model.by_name` gives."""
        duals = {row: values.item(k) for row, values in named["second_duals"].items() if row in self.rows}
        return {column: named["y"][column].item(k) for column in self.columns}, duals


def later_nodes(model: Model, problem: Problem | Tree, sampled: bool) -> list[Nodes]:
    """Scenarios have the file's names where those apply, and otherwise numbers from 1."""
    parents = parents_of(problem)
    firsts = first_scenarios(parents)
    numbered = sampled or not model.names.scenarios
    scenarios = firsts[-1] + 1 if numbered else np.array(model.names.scenarios, object)
    labels = [np.array([None]), *(scenarios[first] for first in firsts[1:])]
    stages, weights = [], np.asarray(problem.probabilities)
    for stage, parent in reversed(list(enumerate(parents, start=1))):
        names = model.names.stages[stage]
        own, above = labels[stage].tolist(), labels[stage - 1][parent].tolist()
        rows = frozenset(names.eq + names.ineq + names.quad + names.cones)
        stages.append(Nodes(own, above, weights.tolist(), names.variables, rows))
        weights = np.bincount(parent, weights)
    return stages[::-1]

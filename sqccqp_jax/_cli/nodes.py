"""The nodes of a problem as the output names them: each by its stage and the first scenario that passes through it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._io.extensive import ExtensiveModel
from .._io.model import Model, StageNames
from .._io.nodes import first_scenarios, parents_of
from .._problem import Problem
from .._tree import Tree, node_weights

Results = tuple[dict[str, float], dict[str, float]]
"""A node's variables and duals."""


@dataclass(frozen=True)
class Nodes:
    """Those of one stage after the root."""

    names: Sequence[str | int]
    parents: Sequence[str | int | None]
    """The root has no name."""
    probabilities: Sequence[float | None]
    results: Callable[[dict[str, Any]], Iterator[Results]]
    """Takes those of each node in turn out of what `Model.by_name` gives."""


def later_nodes(model: Model, problem: Problem | Tree, sampled: bool) -> list[Nodes]:
    """Scenarios have the file's names where those apply, and otherwise numbers from 1."""
    if isinstance(model, ExtensiveModel):
        unknown = [None] * int(model.scenario_count)
        return [Nodes(range(1, len(unknown) + 1), unknown, unknown, partial(_of_parts, model))]
    parents = parents_of(problem)
    firsts = first_scenarios(parents)
    numbered = sampled or not model.names.scenarios
    scenarios = firsts[-1] + 1 if numbered else np.array(model.names.scenarios, object)
    labels = [np.array([None]), *(scenarios[first] for first in firsts[1:])]
    stages, weights = [], node_weights(problem.probabilities, parents)
    for stage, parent in enumerate(parents, start=1):
        own, above = labels[stage].tolist(), labels[stage - 1][parent].tolist()
        results = partial(_of_stage, model.names.stages[stage], len(own))
        stages.append(Nodes(own, above, weights[stage].tolist(), results))
    return stages


def _of_stage(names: StageNames, count: int, named: dict[str, Any]) -> Iterator[Results]:
    rows = {*names.eq, *names.ineq, *names.quad, *names.cones}
    y = {column: named["y"][column] for column in names.variables}
    duals = {row: values for row, values in named["second_duals"].items() if row in rows}
    for k in range(count):
        yield {name: each.item(k) for name, each in y.items()}, {name: each.item(k) for name, each in duals.items()}


def _of_parts(model: ExtensiveModel, named: dict[str, Any]) -> Iterator[Results]:
    results: list[Results] = [({}, {}) for _ in range(int(model.scenario_count))]
    for column, value in named["y"].items():
        results[model.column_owners[column]][0][column] = value
    for row, value in named["second_duals"].items():
        results[model.row_owners[row]][1][row] = value
    return iter(results)

"""Results as plain dictionaries in the file's own terms, which print as text or as JSON."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._io.extensive import ExtensiveModel
from .._io.limits import format_count
from .._io.model import Model, StageNames
from .._io.nodes import by_stage
from .._solution import Solution, StageDuals, Status
from ..analysis import Evaluation
from .nodes import Nodes

_LISTED = 10
"""The most entries of a certificate that are listed."""
_NEGLIGIBLE = 1e-3
"""The share of a certificate's largest weight below which an entry is not listed."""
_KINDS = {"eq": "row", "ineq": "row", "quad": "row", "cones": "cone", "lower": "lower bound", "upper": "upper bound"}


def structure(model: Model) -> dict[str, Any]:
    def sizes(names: StageNames) -> dict[str, int]:
        blocks = {"variables": names.variables, "equalities": names.eq, "inequalities": names.ineq}
        counts = {key: len(block) for key, block in (blocks | {"quadratic_constraints": names.quad}).items()}
        return counts | ({"cones": len(list(itertools.groupby(names.cones)))} if names.cones else {})

    def exact(count: int | float) -> int | float | str:
        return count if count < 2**53 else format_count(count)  # JSON readers round whole numbers from 2^53 on.

    report = {
        "name": model.name,
        "sense": "minimise" if model.sense > 0 else "maximise",
        "scenarios": exact(model.scenario_count),
        "max_scenarios": model.max_scenarios,
        "needs_sample": model.scenario_count > model.max_scenarios,
    }
    stages = list(map(sizes, model.names.stages))
    if isinstance(model, ExtensiveModel):
        report["rows_in_expectation"] = len(model.joining_rows)
    if len(stages) <= 2:
        return report | dict(zip(("first_stage", "second_stage"), stages, strict=False))
    rows = [
        {"stage": number, "nodes": exact(count)} | stage | {"cones": stage.get("cones", 0)}
        for number, (count, stage) in enumerate(zip(model.node_counts, stages, strict=True), start=1)
    ]
    return report | {"nodes": exact(sum(model.node_counts)), "stages": rows}


def outcome(model: Model, solution: Solution, nodes: Sequence[Nodes]) -> dict[str, Any]:
    status = Status(int(solution.status))
    report: dict[str, Any] = {
        "name": model.name,
        "status": status.name,
        "objective": model.sense * float(solution.objective),
        "scenarios": len(nodes[-1].names) if nodes else 0,
        **({"nodes": 1 + sum(len(stage.names) for stage in nodes)} if len(nodes) > 1 else {}),
        "iterations": int(solution.iterations),
    }
    if isinstance(model, ExtensiveModel) and status in (Status.INFEASIBLE, Status.UNBOUNDED):
        solution, model, nodes = model.rejoin(solution), model.whole, []  # There a name says its scenario.
    if status == Status.INFEASIBLE:
        return report | {"conflict": _conflict(model, solution, nodes)}
    if status == Status.UNBOUNDED:
        return report | {"ray": _ray(model, solution)}
    if status == Status.INVALID_DATA:
        return report
    residuals = {name: float(getattr(solution, name)) for name in ("primal_residual", "dual_residual", "gap")}
    return report | residuals | {"x": dict(zip(model.names.first.variables, solution.x.tolist(), strict=True))}


def risk(model: Model, evaluation: Evaluation, level: float) -> dict[str, Any]:
    """The distribution of a decision's objective, whose tail is the low end if the file maximises."""
    possible = np.asarray(evaluation.probabilities) > 0
    costs, weights = np.asarray(evaluation.costs)[possible], np.asarray(evaluation.probabilities)[possible]
    weights = weights / weights.sum()
    threshold = np.quantile(costs, level, weights=weights, method="inverted_cdf")
    with np.errstate(invalid="ignore"):
        figures = {
            "best": costs.min(),
            "mean": weights @ costs,
            "value_at_risk": threshold,
            "cvar": threshold + weights @ np.maximum(costs - threshold, 0) / (1 - level),
            "worst": costs.max(),
        }
    return {"level": level} | {name: model.sense * float(value) for name, value in figures.items()}


def _conflict(model: Model, solution: Solution, nodes: Sequence[Nodes]) -> list[dict[str, Any]]:
    """The constraints with most weight in the proof of infeasibility."""
    duals, found = by_stage(solution.certificate.duals.first, solution.certificate.duals.second), []
    for index, scenarios in enumerate([[None], *(stage.names for stage in nodes)]):
        where = {"stage": index + 1} if len(nodes) > 1 else {}
        found += [where | entry for entry in _heaviest(duals[index], model.names.stages[index], scenarios)]
    found.sort(key=lambda entry: -entry["weight"])
    top = found[0]["weight"] if found else 0.0
    kept = [entry for entry in found[:_LISTED] if entry["weight"] > _NEGLIGIBLE * top]
    return [entry | {"weight": round(entry["weight"] / top, 4)} for entry in kept]


def _heaviest(duals: StageDuals, names: StageNames, scenarios: Sequence[Any]) -> list[dict[str, Any]]:
    """Each constraint once, in the scenario where it weighs most, so that one row cannot fill the list."""
    found: dict[tuple[str, str], dict[str, Any]] = {}
    for block, kind in _KINDS.items():
        labels = names.variables if block in ("lower", "upper") else getattr(names, block)
        if not labels:
            continue
        weights = np.abs(np.asarray(getattr(duals, block))).reshape(len(scenarios), -1)[:, : len(labels)]
        # A cone, like a row with a range, has several entries under one name.
        for name, weight, k in zip(labels, weights.max(axis=0), weights.argmax(axis=0), strict=True):
            if (kind, name) not in found or weight > found[kind, name]["weight"]:
                found[kind, name] = {"kind": kind, "name": name, "scenario": scenarios[k], "weight": float(weight)}
    return list(found.values())


def _ray(model: Model, solution: Solution) -> dict[str, float]:
    """The columns that move most along the direction in which the objective improves without limit."""
    steps = dict(zip(model.names.first.variables, solution.certificate.x.tolist(), strict=True))
    for stage, y in zip(model.names.stages[1:], by_stage(None, solution.certificate.y)[1:], strict=False):
        largest = np.take_along_axis(np.asarray(y), np.abs(y).argmax(axis=0)[None], axis=0)[0]
        steps |= zip(stage.variables, largest.tolist(), strict=False)
    names = sorted(steps, key=lambda name: -abs(steps[name]))[:_LISTED]
    return {name: steps[name] for name in names if abs(steps[name]) > _NEGLIGIBLE * abs(steps[names[0]])}

"""The duals of a solution by the file's rows: each is the derivative of the cost by the row's right-hand side."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .._solution import Solution, StageDuals
from .cones import Cone
from .layout import Layout
from .nodes import by_stage

_APEX = 1e-6
"""A cone may be at its apex if its first entry is below this share of the largest variable, or of 1."""
_INSIDE = 1e-3
"""A cone's multiplier (z₀, z) is inside the cone if |z| falls short of z₀ by this share."""


def by_row(layout: Layout, index: int, solution: Solution) -> dict[int, Any]:
    """For each row of the stage at `index` a number, or after the first stage one for each node."""
    stage, duals = layout.stages[index], by_stage(solution.duals.first, solution.duals.second)[index]
    totals: dict[int, Any] = {}
    for block, rows in stage.blocks.items():
        for row, sign, dual in zip(rows.index, rows.sign, np.asarray(getattr(duals, block)).T, strict=False):
            totals[row] = totals.get(row, 0.0) - sign * dual
    if stage.cones:
        totals.update(_of_cones(layout, index, solution, duals))
    return dict(sorted(totals.items()))


def _of_cones(layout: Layout, index: int, solution: Solution, duals: StageDuals) -> Iterator[tuple[int, Any]]:
    stage, x = layout.stages[index], np.asarray(solution.x)
    own = np.asarray(by_stage(x, solution.y)[index])
    values = dict(zip(layout.stages[0].columns.tolist(), x, strict=True))
    values.update(zip(stage.columns.tolist(), own.T, strict=True))
    scale = np.maximum(np.abs(x).max(initial=1), np.abs(own).max(axis=-1))
    ends = np.cumsum([len(cone.entries) for cone in stage.cones])
    for cone, z in zip(stage.cones, np.split(np.asarray(duals.cones).T, ends[:-1]), strict=True):
        if cone.row is not None:
            yield cone.row, -cone.sign * _multiplier(cone, z, values, scale)


def _multiplier(cone: Cone, z: Float[np.ndarray, "size *K"], values: dict[int, Any], scale: Any) -> Any:
    """The λ of |s|² − s₀² ≤ 0, from the cone's own multiplier, which is 2 λ (s₀, −s).

    At the apex the row's gradient vanishes, and there is no such λ: the result is NaN.
    """
    coefficients, constant = cone.entries[0]
    s0 = constant + sum(coefficient * values[column] for column, coefficient in coefficients.items())
    near = s0 <= _APEX * scale * max(map(abs, coefficients.values()))
    at_apex = (s0 <= 0) | (near & (np.linalg.norm(z[1:], axis=0) <= (1 - _INSIDE) * z[0]))
    return z[0] / (2 * np.where(at_apex, np.nan, s0))

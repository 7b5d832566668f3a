"""Units for a control problem.

They are those of a stand-in with one variable for each state and each control, held constant over the horizon.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .. import _problem
from .._backends.build import units_of_stand_ins
from .._kkt.layout import FlatLayout
from .._kkt.system import Units
from .._problem import INFINITE
from ._operators import Grid, Weights
from ._riccati import RiccatiStage


def control_units(layout: FlatLayout) -> Units:
    stages: Any = layout.stages
    small = [_stand_in(stage, stages[0].grid) for stage in stages]
    of_variables, of_rows, cost = units_of_stand_ins(layout, small)

    v, general = [], []
    for stage, variables, rows in zip(stages, of_variables, of_rows, strict=True):
        n = stage.grid.states
        v.append(stage.grid.join(variables[:, None, :n], variables[:, None, n:]))
        general.append(jnp.concatenate([v[-1][:, : stage.equalities], rows[:, n:]], axis=1))
    units = Units.of(layout, v, general, cost)
    # The multiplier of a pointwise bound shrinks with the step and that of an integral does not, yet all rows start
    # with one product. The geometric mean of the two sizes takes the fewest iterations.
    bounded = [stage.grid.steps for stage in stages if stage.lower is not None or stage.upper is not None]
    return dataclasses.replace(units, mu=units.mu / max(bounded, default=1) ** 0.5)


def _stand_in(stage: RiccatiStage, first: Grid) -> _problem.Stage:
    grid, n = stage.grid, stage.grid.states

    def bound(values: Array | None) -> Array | None:
        if values is None:
            return None
        finite = jnp.abs(values) < INFINITE
        return _summed(grid, jnp.where(finite, values, 0)) / jnp.maximum(_summed(grid, finite.astype(values.dtype)), 1)

    # Each state is the sum of where it starts and of all that flows into it.
    # A state that decays quickly remembers only the last of it.
    memory = 1 / jnp.maximum(jnp.diagonal(stage.flows[0]), 1)
    flows = jnp.eye(n, n + grid.controls, dtype=stage.q.dtype) + memory[:, None] * stage.flows[0]
    forcing = jnp.abs(stage.b[:, : stage.equalities])
    forcing = jnp.where(forcing < INFINITE, forcing, 0).reshape(len(forcing), -1, n).sum(axis=1).mean(axis=0)
    handover = linked = None
    if (T := stage.T) is not None:
        shared = _summed(first, T.shared.array)
        linked = jnp.abs(T.to_inequalities).mean(axis=0) @ shared
        if T.own is not None:
            linked = linked.at[jnp.array(T.own_rows)].add(_summed(first, T.own.array))
        handover = T.to_initial[0] @ shared if T.initial_rows else None
    quad = None
    if stage.Q is not None:
        limits = jnp.abs(stage.b[:, stage.linear_rows :])
        quad = _problem.Quadratic(
            jnp.stack([jnp.diag(_curvature(weights, stage.q.dtype)) for weights in stage.Q.weights]),
            jnp.concatenate([_summed(grid, block) for block in stage.A.integrals.blocks]),
            jnp.where(limits < INFINITE, limits, 0).mean(axis=0),
            linked,
        )
    return _problem.Stage(
        _problem.Cost(
            _summed(grid, stage.q), P_diag=_curvature(stage.P, stage.q.dtype), constant=jnp.zeros((), stage.q.dtype)
        ),
        eq=_problem.Linear(flows, forcing, handover),
        quad=quad,
        lower=bound(stage.lower),
        upper=bound(stage.upper),
    )


def _summed(grid: Grid, vectors: Array) -> Array:
    """The magnitudes of each state's and each control's entries, summed over time and averaged over scenarios."""
    return jnp.concatenate([part.sum(axis=-2) for part in grid.split(jnp.abs(vectors).mean(axis=0))], axis=-1)


def _curvature(weights: Weights, dtype: Any) -> Array:
    def diagonal(matrices: Array | None, size: int) -> Array:
        if matrices is None:
            return jnp.zeros(size, dtype)
        return jnp.diagonal(matrices, axis1=2, axis2=3).mean(axis=(0, 1))

    grid = weights.grid
    on_states = grid.steps * diagonal(weights.Q, grid.states) + diagonal(weights.final, grid.states)
    return jnp.concatenate([on_states, grid.steps * diagonal(weights.R, grid.controls)])

"""Starting points. They need not be feasible."""

import dataclasses

import jax.numpy as jnp

from ..._jax.records import select
from ..._kkt.cones import flat as cones
from ..._kkt.cones import scaling
from ..._kkt.layout import RowVector
from ..._kkt.scales import Scaler
from ..._kkt.stage import AbstractStage, Variables
from ..._kkt.system import Point, System
from .weights import path_weights


def cold_start(system: System, target: RowVector | None) -> Point:
    """A perfectly centred point, one unit from the bounds where they leave room."""

    def inside(stage: AbstractStage, unit: Variables) -> Variables:
        lower, upper = stage.bounds()
        room = jnp.minimum(unit, (upper - lower) / 2)
        return jnp.clip(0, lower + room, upper - room)

    units, settings = system.units, system.settings
    v = system.join(map(inside, system.stages, system.split(units.v)))
    slack = jnp.maximum(
        cones.pooled(system, jnp.abs(system.constraints(v, system.Q(v)))), settings.start_slack * units.rows
    )
    product = settings.start_mu * units.mu * path_weights(system)
    product = product if target is None else product + 2 * target
    return system.point(v, _slacks(system, slack), jnp.where(system.inequality, product / slack, 0))


def _slacks(system: System, of_inequalities: RowVector) -> RowVector:
    """Cones start without a tangent."""
    otherwise = 1 if system.tangential is None else (~system.tangential).astype(system.dtype)
    return jnp.where(system.inequality, of_inequalities, otherwise)


def warm_start(system: System, scaler: Scaler, target: RowVector | None, guess: Point, cold: Point) -> Point:
    """The guess, moved off the boundary by about as much as it is wrong. Its multipliers are at rest."""
    guess = dataclasses.replace(cold, v=guess.v, dual=guess.dual)
    if system.has_cones:
        at_rest = -system.constraints(guess.v, system.Q(guess.v)), guess.dual
        weights = tuple(1 / cones.pooled_inside(system, rows) for rows in cold.pair)
        guess = dataclasses.replace(guess, axis=scaling.common_axis(system, cold.axis, at_rest, weights))
    dual = system.to_frame(guess, guess.dual)
    dual = jnp.where(system.inequality, jnp.maximum(dual, 0), jnp.where(system.equality, dual, 0))
    guess = dataclasses.replace(guess, dual=dual)
    residuals, scales = system.residuals(guess), scaler.at(system, guess).equations
    violation = system.violation(residuals)
    error = jnp.maximum(system.max(violation / scales.rows), system.max(system.magnitude(residuals.dual) / scales.v))
    share = jnp.clip(
        system.settings.warm_start_mu * system.stages[0].warm_start_share * error, system.settings.eps**0.5, 1
    )

    # Of each slack and its multiplier, keep the one that is clear of zero and raise the other.
    slack = jnp.maximum(-residuals.constraints, 0)
    product = share * cold.slack * cold.dual
    product = product if target is None else jnp.maximum(product, target)
    inactive = slack * cold.dual > dual * cold.slack
    kept_slack = jnp.maximum(slack, jnp.sqrt(share) * cold.slack)
    kept_dual = jnp.maximum(dual, jnp.sqrt(share) * cold.dual)
    warm = dataclasses.replace(
        guess,
        slack=_slacks(system, jnp.where(inactive, kept_slack, jnp.maximum(slack, product / kept_dual))),
        dual=jnp.where(
            system.inequality, jnp.where(inactive, jnp.maximum(dual, product / kept_slack), kept_dual), dual
        ),
    )
    finite = jnp.isfinite(error + system.sum(guess.v) + system.sum_rows(dual))
    gap = system.total_complementarity(warm) + jnp.abs(system.inner(guess.v, residuals.dual))
    near = gap <= system.settings.warm_start_gap * (system.total_complementarity(cold) + system.units.mu)
    return select(finite & near, warm, cold)

"""Starting points. They need not be feasible."""

import jax.numpy as jnp

from ..._jax.records import select
from ..._kkt.layout import RowVector
from ..._kkt.scales import Scaler
from ..._kkt.stage import AbstractStage, Variables
from ..._kkt.system import Point, System


def path_weights(system: System) -> RowVector:
    """The weights ω of the central path, on which s·λ = μ ω. They are 0 except in inequalities.

    A row whose multiplier is far above the others' sits far closer to its boundary, and blocks every step. The first
    stage's are about K times a scenario's, so its rows weigh more, as do those of any node with many leaves below it. A
    rare scenario weighs little, so that it converges with the others.
    """
    leaves, power = system.scenario_count, system.settings.first_stage_power
    weights = [jnp.full((1, 1), leaves**power, system.dtype)]
    for stage in system.stages[1:]:
        nodes, p = stage.count * system.devices.count, stage.probability
        usual = (leaves / nodes) ** power
        weights.append(jnp.where(p > 0, usual * nodes * p / system.devices.sum(p.sum()), usual))
    return jnp.where(system.inequality, system.by_scenario(weights).rows, 0)


def cold_start(system: System, weights: RowVector, target: RowVector | None) -> Point:
    """A perfectly centred point, one unit from the bounds where they leave room."""

    def inside(stage: AbstractStage, unit: Variables) -> Variables:
        lower, upper = stage.bounds()
        room = jnp.minimum(unit, (upper - lower) / 2)
        return jnp.clip(0, lower + room, upper - room)

    units, settings = system.units, system.settings
    v = system.join(map(inside, system.stages, system.split(units.v)))
    sizes = jnp.maximum(jnp.abs(system.constraints(v, Qv := system.Q(v))), settings.start_slack * units.rows)
    slack, cones = system.cones.cold_start(sizes)
    product = settings.start_mu * units.mu * weights
    if any(stage.b.shape[1] > settings.many_rows for stage in system.stages):
        # A variable that is in thousands of rows feels all their multipliers. They would push it far out, and it would
        # come back past one row at a time.
        force = system.adjoint(Qv, cones.to_rest(jnp.where(system.inequality, product / slack, 0)))
        push = system.max(system.magnitude(force) / (system.magnitude(system.q) + units.cost * units.prices.v))
        product /= jnp.maximum(push / settings.start_push, 1)
    product = product if target is None else product + 2 * target
    others = (system.equality | ~system.present).astype(system.dtype)
    return Point(
        v, jnp.where(system.inequality, slack, others), jnp.where(system.inequality, product / slack, 0), cones
    )


def warm_start(system: System, scaler: Scaler, target: RowVector | None, guess: Point, cold: Point) -> Point:
    """The guess, moved off the boundary by about as much as it is wrong. Its multipliers are at rest."""
    slack, dual, own = cold.cones.warm_start(-system.constraints(guess.v, system.Q(guess.v)), guess.dual)
    slack = jnp.where(system.inequality, jnp.maximum(slack, 0), cold.slack)
    dual = jnp.where(system.inequality, jnp.maximum(dual, 0), jnp.where(system.equality, dual, 0))

    def raised(least_slack: RowVector, least_dual: RowVector) -> Point:
        higher_slack = jnp.where(system.inequality, jnp.maximum(slack, least_slack), slack)
        higher_dual = jnp.where(system.inequality, jnp.maximum(dual, least_dual), dual)
        return Point(guess.v, *own.between(higher_slack, higher_dual, system.units.rows))

    guess = raised(system.settings.eps**2 * cold.slack, system.settings.eps**2 * cold.dual)
    residuals, scales = system.residuals(guess), scaler.at(system, guess).equations
    violation = system.violation(residuals.at_rest, scales.rows)
    error = jnp.maximum(system.max(violation), system.max(system.magnitude(residuals.dual) / scales.v))
    share = jnp.clip(
        system.settings.warm_start_mu * system.stages[0].warm_start_share * error, system.settings.eps**0.5, 1
    )

    # Of each slack and its multiplier, keep the one that is clear of zero and raise the other.
    product = share * cold.slack * cold.dual
    product = product if target is None else jnp.maximum(product, target)
    inactive = slack * cold.dual > dual * cold.slack
    kept_slack = jnp.maximum(slack, jnp.sqrt(share) * cold.slack)
    kept_dual = jnp.maximum(dual, jnp.sqrt(share) * cold.dual)
    warm = raised(
        jnp.where(inactive, kept_slack, product / kept_dual), jnp.where(inactive, product / kept_slack, kept_dual)
    )
    finite = jnp.isfinite(error + system.sum(guess.v) + system.sum_rows(dual))
    gap = system.total_complementarity(warm) + jnp.abs(system.inner(guess.v, residuals.dual))
    near = gap <= system.settings.warm_start_gap * (system.total_complementarity(cold) + system.units.mu)
    return select(finite & near, warm, cold)

"""Starting points for the primal-dual method. They need not be feasible."""

import jax.numpy as jnp

from .._newton.layout import RowVector
from .._newton.sizes import Gauge
from .._newton.stage import Stage, Variables
from .._newton.system import Point, System
from .._pytree import select
from .emphasis import emphasis

# In their units. Slacks and multipliers shrink quickly but grow slowly, so a start had better be too large.
_SLACK, _PRODUCT = 3, 10


def cold_start(system: System, floor: RowVector | None) -> Point:
    """A perfectly centred point, one unit from the bounds where they leave room."""

    def inside(stage: Stage, unit: Variables) -> Variables:
        lower, upper = stage.bounds()
        margin = jnp.minimum(unit, (upper - lower) / 2)
        return jnp.clip(0, lower + margin, upper - margin)

    units = system.units
    v = system.join(map(inside, system.stages, system.split(units.v)))
    excess = system.jacobian(system.bends(v), v, bend_share=0.5) - system.limits
    slack = jnp.where(system.barrier, jnp.maximum(jnp.abs(excess), _SLACK * units.rows), 1)
    product = _PRODUCT * units.product * emphasis(system)
    product = product if floor is None else product + 2 * floor
    return Point(v, slack, jnp.where(system.barrier, product / slack, 0))


def warm_start(system: System, gauge: Gauge, floor: RowVector | None, guess: Point, cold: Point) -> Point:
    """The guess, moved off the boundary by about as much as it is wrong."""
    dual = jnp.where(system.barrier, jnp.maximum(guess.dual, 0), jnp.where(system.equality, guess.dual, 0))
    guess = Point(guess.v, cold.slack, dual)
    values = system.evaluate(guess)
    sizes = gauge.sizes(system, guess, values)
    violation = jnp.where(system.equality, jnp.abs(values.excess), values.excess) / sizes.rows
    error = jnp.maximum(system.max(violation), system.max(system.magnitude(values.dual_residual) / sizes.stationarity))
    share = jnp.clip(error / 10, float(jnp.finfo(system.dtype).eps) ** 0.5, 1)

    # Of each slack and its multiplier, keep the one that is clear of zero and raise the other.
    slack = jnp.maximum(-values.excess, 0)
    product = share * cold.slack * cold.dual
    product = product if floor is None else jnp.maximum(product, floor)
    loose = slack * cold.dual > dual * cold.slack
    kept_slack = jnp.maximum(slack, jnp.sqrt(share) * cold.slack)
    kept_dual = jnp.maximum(dual, jnp.sqrt(share) * cold.dual)
    warm = Point(
        guess.v,
        jnp.where(system.barrier, jnp.where(loose, kept_slack, jnp.maximum(slack, product / kept_dual)), 1),
        jnp.where(system.barrier, jnp.where(loose, jnp.maximum(dual, product / kept_slack), kept_dual), dual),
    )
    return select(jnp.isfinite(error + system.sum(guess.v) + system.sum_rows(dual)), warm, cold)

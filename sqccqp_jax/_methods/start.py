"""Starting points for the primal-dual method. They need not be feasible."""

import os

import jax.numpy as jnp
from jaxtyping import Array

from .._newton.stage import INFINITE, Stage
from .._newton.staged import Staged, maximum, where
from .._newton.system import Point, System
from .._pytree import select

E = lambda n, d: float(os.environ.get(n, d))


def cold_start(system: System, floor: Staged | None) -> Point:
    """A perfectly centred point, one unit from the bounds where they leave room."""

    def inside(stage: Stage, unit: Array) -> Array:
        v = jnp.zeros((stage.count, stage.q.shape[1]), system.dtype)
        lower = v - INFINITE if stage.lower is None else jnp.where(jnp.abs(stage.lower) < INFINITE, stage.lower, -INFINITE)
        upper = v + INFINITE if stage.upper is None else jnp.where(jnp.abs(stage.upper) < INFINITE, stage.upper, INFINITE)
        margin = jnp.minimum(unit, (upper - lower) / 2)
        return jnp.clip(v, lower + margin, upper - margin)

    v = system.map(inside, system.units.v)
    excess = system.jacobian(system.bends(v), v, bend_share=0.5) - system.limits
    room = system.map(lambda s, unit, e: s.join(jnp.maximum(s.split(unit)[0], jnp.abs(s.split(e)[0])), *(jnp.where(b < 0, -b, u) for b, u in zip(s.split(e)[1:], s.split(unit)[1:]))), E("S0", 1) * system.units.rows, excess)
    slack = where(system.barrier, room, 1)
    mu = E("MU0", 1) * system.units.cost[-1].mean()
    return Point(v, slack, where(system.barrier, (mu if floor is None else mu + 2 * floor) / slack, 0))


def warm_start(system: System, floor: Staged | None, guess: Point) -> Point:
    """The guess, moved off the boundary by about as much as it is wrong."""
    cold = cold_start(system, floor)
    dual = where(system.barrier, maximum(guess.dual, 0), where(system.equality, guess.dual, 0))
    values = system.evaluate(Point(guess.v, cold.slack, dual))
    slack = maximum(-values.excess, 0)
    sizes = system.sizes(Point(guess.v, slack, dual), values.bends)
    violation = where(system.equality, abs(values.excess), values.excess) / sizes.rows
    error = jnp.maximum(violation.max(), (system.magnitude(values.dual_residual) / sizes.stationarity).max())
    share = jnp.clip(E("WS", 0.1) * error, float(jnp.finfo(system.dtype).eps) ** 0.5, 1)

    # Of each slack and its multiplier, keep the one that is clear of zero and raise the other.
    mu = share * cold.slack * cold.dual
    mu = mu if floor is None else maximum(mu, floor)
    loose = slack * cold.dual > dual * cold.slack
    kept_slack, kept_dual = maximum(slack, jnp.sqrt(share) * cold.slack), maximum(dual, jnp.sqrt(share) * cold.dual)
    warm = Point(
        guess.v,
        where(system.barrier, where(loose, kept_slack, maximum(slack, mu / kept_dual)), 1),
        where(system.barrier, where(loose, maximum(dual, mu / kept_slack), kept_dual), dual),
    )
    return select(jnp.isfinite(error + (abs(guess.v).sum() + abs(dual).sum())), warm, cold)

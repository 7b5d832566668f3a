"""The outer loop of Algorithm 1: come within β of the central path, then lower μ."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._flow import loop
from ..._newton.layout import RowVector, Scalar
from ..._newton.sizes import Gauge, Sizes
from ..._newton.system import Point, System
from ..._pytree import record, select
from ..._solution import Status
from ..method import PATIENCE, RUNNING, Outcome, Request, first_that_holds
from ..termination import measure
from .newton import Descender

_STEPS_FOR_ONE_MU = 500
"""The limit on Newton steps in one iteration, unless `max_iter` is larger."""


@record
class Settings:
    gamma: Scalar
    beta: Scalar
    theta: Scalar
    mu0: Scalar

    def in_range(self) -> Bool[Array, ""]:
        positive = jnp.stack([self.gamma, self.beta, self.theta, self.mu0]).min() > 0
        return positive & (self.gamma < 1) & (self.beta < 1) & (self.theta <= 1) & jnp.isfinite(self.mu0)


def targets(system: System, request: Request, mu: Scalar) -> RowVector:
    """The barrier's weight in each row. It is μ, but stops at the row's floor when the solve is smoothed."""
    return jnp.maximum(mu, jnp.zeros_like(system.limits) if request.floor is None else request.floor)


@record
class _State:
    point: Point
    sizes: Sizes
    mu: Scalar
    idle: Int[Array, ""]
    """The iterations since the last sign of progress."""
    outcome: Outcome


def follow(system: System, gauge: Gauge, request: Request, settings: Settings, start: Outcome) -> Outcome:
    """Follows the path from a strictly feasible point, unless `start` already has a verdict."""
    tol, max_steps = request.tol, max(request.max_iter, _STEPS_FOR_ONE_MU)
    last_mu = 0 if request.floor is None else -system.max(jnp.where(system.barrier, -request.floor, -jnp.inf))

    def iteration(state: _State) -> _State:
        mu, before = state.mu, state.outcome
        started = before.log.iterations >= 0
        descender = Descender(system, gauge, targets(system, request, mu), mu, tol, max_steps)
        descent = descender.descend(
            state.point, state.sizes, settings.beta, settings.theta, started.astype(int), before.status == RUNNING
        )
        delta = descent.direction.proximity(mu)

        # λ = μ/s is stationary only on the path itself. One more Newton step, already in hand, corrects it, and
        # δ < 1 keeps that step's slacks and multipliers positive.
        estimate = descent.point.moved(jnp.ones_like(mu), descent.direction.change)
        inside = system.max(jnp.where(system.barrier, -jnp.minimum(estimate.slack, estimate.dual), 0)) <= 0
        estimate = select(inside & jnp.isfinite(delta), estimate, descent.point)
        values = system.evaluate(estimate)
        errors = measure(system, estimate, values, descent.sizes, request.floor, tol)
        objective = values.cost + system.constant
        log = before.log.add(
            system, request, objective, errors, mu=mu, step=descent.length, proximity=delta, newton_steps=descent.steps
        )

        # Once the gap is small enough, what remains is for Newton steps and not for a smaller μ.
        next_mu = jnp.where(
            (errors[2] <= tol) & (errors[3] <= tol), mu, jnp.maximum(settings.gamma * mu, jnp.minimum(mu, last_mu))
        )
        better = ~(errors.max() >= before.errors.max())
        idle = jnp.where(better | ((next_mu < mu) & (errors[2:].max() >= errors.max())), 0, state.idle + 1)
        kept = select(better, (estimate, objective, errors), (before.point, before.value, before.errors))
        best, stalled = Outcome(*kept, before.status, log), (idle >= PATIENCE) | ~jnp.isfinite(delta)
        verdicts = {
            Status.SOLVED: best.errors.max() <= tol,
            Status.INACCURATE: stalled & best.is_near(tol),
            Status.NUMERICAL_ERROR: stalled,
            Status.MAX_ITERATIONS: (log.iterations >= request.max_iter) | (descent.steps >= max_steps),
        }
        outcome = dataclasses.replace(best, status=first_that_holds(verdicts))
        return _State(descent.point, descent.sizes, next_mu, idle, outcome)

    sizes = gauge.sizes(system, start.point, system.evaluate(start.point))
    state = _State(start.point, sizes, settings.mu0, jnp.asarray(0), start)
    return loop(lambda state: state.outcome.status == RUNNING, iteration, state).outcome

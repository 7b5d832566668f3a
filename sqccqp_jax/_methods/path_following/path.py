"""The outer loop of Algorithm 1: come within β of the central path, then lower μ."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.records import record, select
from ..._kkt.layout import RowVector, Scalar
from ..._kkt.scales import Magnitudes, Scaler, Scales
from ..._kkt.system import Point, System
from ..._solution import Status
from ..method import Outcome
from ..progress import Progress
from ..request import Request
from ..termination import measure
from . import constants
from .newton import Descender


@record
class Parameters:
    gamma: Scalar
    beta: Scalar
    theta: Scalar
    mu0: Scalar

    def in_range(self) -> Bool[Array, ""]:
        positive = jnp.stack([self.gamma, self.beta, self.theta, self.mu0]).min() > 0
        return positive & (self.gamma < 1) & (self.beta < 1) & (self.theta <= 1) & jnp.isfinite(self.mu0)


def targets(system: System, request: Request, mu: Scalar) -> RowVector:
    """The barrier's weight in each row. It is μ, but stops at the row's own target when the solve is smoothed."""
    return jnp.maximum(mu, jnp.zeros_like(system.b) if request.target is None else request.target)


@record
class _State:
    point: Point
    magnitudes: Magnitudes
    mu: Scalar
    progress: Progress


def follow(system: System, scaler: Scaler, request: Request, parameters: Parameters, start: Outcome) -> Outcome:
    """Follows the path from a strictly feasible point, unless `start` already has a verdict."""
    tol, max_steps = request.tol, max(request.max_iter, constants.LONG_STEP_MAX_ITER)
    last_mu = 0 if request.target is None else 1 / system.max(jnp.where(system.inequality, 1 / request.target, 0))

    def iteration(state: _State) -> _State:
        mu, log = state.mu, state.progress.outcome.log
        # In units, the slacks of active rows are about μ. A solve must be exact beside them too, once they pass `tol`.
        solve_tol = jnp.clip(system.settings.solve_accuracy * mu / system.units.mu, system.settings.eps, tol)
        descender = Descender(system, scaler, targets(system, request, mu), mu, solve_tol, max_steps)
        least_steps, wanted = (log.iterations >= 0).astype(int), state.progress.running
        descent = descender.descend(
            state.point, state.magnitudes, parameters.beta, parameters.theta, least_steps, wanted
        )
        delta = descent.step.proximity(mu)

        # λ = μ/s is stationary only on the path itself. One more Newton step, already in hand, corrects it, and
        # δ < 1 keeps that step's slacks and multipliers positive.
        estimate = descent.point.moved(jnp.ones_like(mu), descent.step.change)
        inside = system.max(system.boundary_rates(descent.point, descent.step.change)) <= 1
        estimate = select(inside & jnp.isfinite(delta), estimate, descent.point)
        asked = request.only_while(state.progress.running)
        errors = (at := measure(Scales(system, estimate, descent.magnitudes), request)).errors
        log = log.add(asked, at, mu=mu, step=descent.length, proximity=delta, newton_steps=descent.steps)

        # A smaller μ helps unless the residuals are all that is left, which is for Newton steps to remove.
        infeasibility = jnp.maximum(errors.primal, errors.dual)
        hold = (errors.gap <= tol) & (infeasibility > tol) & (errors.complementarity < 1)
        next_mu = jnp.where(hold, mu, jnp.maximum(parameters.gamma * mu, jnp.minimum(mu, last_mu)))
        advancing = (next_mu < mu) & (infeasibility <= jnp.maximum(errors.gap, tol)) & jnp.isfinite(delta)
        progress = state.progress.update(request, at, log, advancing)
        progress = progress.overrule({Status.MAX_ITERATIONS: descent.steps >= max_steps})
        return _State(descent.point, descent.magnitudes, next_mu, progress)

    state = _State(
        start.point, scaler.at(system, start.point, measured=False).magnitudes, parameters.mu0, Progress.init(start)
    )
    return system.devices.while_loop(lambda state: state.progress.running, iteration, state).progress.outcome

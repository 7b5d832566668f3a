"""The primal-dual method: the loop, and what it does when an attempt does not end in a solution."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._newton.system import Point, Scalar, System
from .._pytree import record, select
from .._solution import Status
from .method import RUNNING, Log, Method, Outcome, Request
from .start import cold_start, warm_start
from .step import take_step
from .termination import Errors, complementarity, infeasibility_error, measure, unboundedness_error

_PATIENCE = 6


@record
class PrimalDual(Method):
    """An infeasible-start predictor-corrector on the homogeneous model. It is the default, and the fastest."""

    def _iteration_limit(self, system: System) -> int:
        return 200

    def _run(self, system: System, request: Request) -> Outcome:
        def attempt(plan: _Plan) -> _Plan:
            probing = plan.next == _PROBE
            start = cold_start(system, request.floor)
            if request.start is not None:
                start = select(plan.next == _WARM, warm_start(system, request.floor, request.start), start)
            # A convex problem is unbounded only if it is feasible, and without a cost infeasibility shows clearly.
            scaled = system.with_cost_times((~probing).astype(system.dtype))
            outcome = _iterate(scaled, request, start, plan.outcome.log, probing)
            return _Plan.after(plan, outcome, request)

        first = _COLD if request.start is None else _WARM
        nothing = Errors(*jnp.full(3, jnp.nan, system.dtype))
        blank = jax.tree.map(jnp.zeros_like, cold_start(system, None))
        outcome = Outcome(blank, jnp.asarray(Status.INVALID_DATA.value), nothing, Log.empty(system, request))
        plan = _Plan(jnp.where(system.valid, first, _DONE), outcome)
        return jax.lax.while_loop(lambda plan: plan.next != _DONE, attempt, plan).outcome


_WARM, _COLD, _PROBE, _DONE = range(4)


@record
class _Plan:
    """The verdict so far and the attempt to make next: from the guess, from scratch, or a probe of feasibility."""

    next: Int[Array, ""]
    outcome: Outcome

    @classmethod
    def after(cls, plan: "_Plan", latest: Outcome, request: Request) -> "_Plan":
        status, before = latest.status, plan.outcome
        proven = (status == Status.SOLVED) | (status == Status.INFEASIBLE)
        following = jnp.where((plan.next == _WARM) & (status != Status.UNBOUNDED), _COLD, _PROBE)
        exhausted = latest.log.iterations >= request.max_iter
        done = proven | (plan.next == _PROBE) | exhausted
        kept = select((plan.next == _PROBE) & (status != Status.INFEASIBLE), before, latest)
        unproven = (kept.status == Status.UNBOUNDED) & done & (status != Status.SOLVED)
        status = jnp.where(unproven, jnp.where(exhausted, Status.MAX_ITERATIONS, Status.NUMERICAL_ERROR), kept.status)
        return cls(jnp.where(done, _DONE, following), dataclasses.replace(kept, status=status, log=latest.log))


@record
class _State:
    point: Point
    kappa: Scalar
    step: Scalar
    """The length of the last step."""
    progress: Scalar
    remaining: Scalar
    boost: Scalar
    """The factor on the regularisation, which grows when a step fails."""
    records: Float[Array, "3"]
    """The least errors so far as a solution, a proof of infeasibility and a ray."""
    idle: Int[Array, ""]
    """Iterations since the last sign of progress."""
    outcome: Outcome


def _iterate(system: System, request: Request, start: Point, log: Log, probing: Bool[Array, ""]) -> Outcome:
    tol, floor = request.tol, request.floor
    eps = float(jnp.finfo(system.dtype).eps)

    def iteration(state: _State) -> _State:
        point = state.point
        values = system.evaluate(point)
        sizes = system.sizes(point, values.bends)
        errors, yardsticks = measure(system, point, values, sizes, floor, tol)
        gap = abs(complementarity(system, point, floor)).sum()
        mu = gap / jnp.maximum(system.slack_count, 1)
        log = state.outcome.log.add(request, values.cost + system.constant, errors, mu=mu, step=state.step, newton_steps=state.outcome.log.iterations >= 0)

        diverging = state.kappa > gap
        infeasible, unbounded = jax.lax.cond(
            diverging,
            lambda: (infeasibility_error(system, point, values, sizes), unboundedness_error(system, point, values, sizes)),
            lambda: (jnp.full_like(gap, jnp.inf),) * 2,
        )
        scores = jnp.stack([jnp.where(probing, errors.primal, errors.worst), infeasible, unbounded])
        moving = (state.progress > 0.01) & (state.remaining > eps)
        idle = jnp.where((scores < 0.9 * state.records).any() | moving, 0, state.idle + 1)
        best = jnp.minimum(scores[0], state.records[0])
        stalled = idle >= _PATIENCE
        proof = jnp.where(stalled, jnp.maximum(jnp.sqrt(tol) / 100, tol), jnp.minimum(tol, 1e-8 if eps < 1e-10 else 1e-5))
        verdicts = {
            Status.SOLVED: scores[0] <= tol,
            Status.INFEASIBLE: infeasible <= proof,
            Status.UNBOUNDED: unbounded <= proof,
            Status.INACCURATE: stalled & (best <= jnp.sqrt(tol)),
            Status.NUMERICAL_ERROR: stalled,
            Status.MAX_ITERATIONS: log.iterations >= request.max_iter,
        }
        status = jnp.select(list(verdicts.values()), [int(status) for status in verdicts], RUNNING)
        keep = (scores[0] <= state.records[0]) | (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
        kept_point, kept_errors = select(keep, (point, errors), (state.outcome.point, state.outcome.errors))
        state = dataclasses.replace(state, records=jnp.fmin(scores, state.records), idle=idle, outcome=Outcome(kept_point, status, kept_errors, log))

        def advance() -> tuple:
            step = take_step(system, point, state.kappa, values, sizes, yardsticks, errors, floor, tol, state.boost)
            sound = jnp.isfinite(step.kappa + step.length + step.point.v.sum() + step.point.dual.sum())
            moved = select(sound, (step.point, step.kappa, step.length, step.progress), (point, state.kappa, 0 * mu, 0 * mu))
            return *moved, jnp.where(sound, jnp.maximum(state.boost / 3, 1), 100 * state.boost)

        point, kappa, step, progress, boost = jax.lax.cond(status == RUNNING, advance, lambda: (point, state.kappa, state.step, state.progress, state.boost))
        return dataclasses.replace(state, point=point, kappa=kappa, step=step, progress=progress, remaining=state.remaining * (1 - progress), boost=boost)

    one = jnp.ones((), system.dtype)
    count = system.slack_count
    kappa = jnp.where(count > 0, abs(complementarity(system, start, floor)).sum() / jnp.maximum(count, 1), system.units.cost[-1].mean())
    kappa = jnp.maximum(kappa, eps * system.units.cost[-1].mean())
    outcome = Outcome(start, jnp.asarray(RUNNING), Errors(one, one, one), log)
    state = _State(start, kappa, 0 * one, one, one, one, jnp.full(3, jnp.inf, system.dtype), jnp.asarray(0), outcome)
    return jax.lax.while_loop(lambda state: state.outcome.status == RUNNING, iteration, state).outcome

"""The primal-dual method: the loop, and what it does when an attempt does not end in a solution."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._knobs import E
from .._newton.sizes import Gauge
from .._newton.system import Point, Scalar, System
from .._pytree import record, select
from .._solution import Status
from .method import RUNNING, Log, Method, Outcome, Request
from .start import cold_start, warm_start
from .step import take_step
from .termination import as_certificates, complementarity, measure

_PATIENCE = 6


@record
class PrimalDual(Method):
    """An infeasible-start predictor-corrector on the homogeneous model. It is the default, and the fastest."""

    def _iteration_limit(self, system: System) -> int:
        return 200

    def _run(self, system: System, request: Request) -> Outcome:
        gauge = Gauge.of(system)

        def attempt(plan: _Plan) -> _Plan:
            probing = plan.next == _PROBE
            start = cold_start(system, request.floor)
            if request.start is not None:
                warm = warm_start(system, gauge, request.floor, request.start, start)
                start = select(plan.next == _WARM, warm, start)
            # A convex problem is unbounded only if it is feasible, and without a cost infeasibility shows clearly.
            scaled = system.with_cost_times((~probing).astype(system.dtype))
            return _Plan.after(plan, _iterate(scaled, gauge, request, start, plan.outcome.log, probing), request)

        first = jnp.where(system.valid, _COLD if request.start is None else _WARM, _DONE)
        plan = _Plan(first, Outcome.blank(system, Log.empty(system, request)))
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


def _iterate(system: System, gauge: Gauge, request: Request, start: Point, log: Log, probing: Bool[Array, ""]) -> Outcome:
    tol, floor = request.tol, request.floor
    eps = float(jnp.finfo(system.dtype).eps)
    count = system.slack_count

    def iteration(state: _State) -> _State:
        point = state.point
        values = system.evaluate(point)
        sizes = gauge.sizes(system, point, values.bends)
        errors = measure(system, point, values, sizes, floor, tol)
        gap = system.sum_rows(jnp.abs(complementarity(system, point, floor)))
        mu = gap / jnp.maximum(count, 1)
        objective = values.cost + system.constant
        log = state.outcome.log.add(system, request, objective, errors, mu=mu, step=state.step, newton_steps=state.outcome.log.iterations >= 0)

        unproven = jnp.full(2, jnp.inf, system.dtype)
        proofs, margins = jax.lax.cond(state.kappa > gap, lambda: as_certificates(system, point, values, sizes), lambda: (unproven, unproven))
        scores = jnp.append(jnp.where(probing, errors[0], errors.max()), proofs)
        moving = (state.progress > 0.01) & (state.remaining > eps)
        idle = jnp.where((scores < 0.9 * state.records).any() | moving, 0, state.idle + 1)
        best = jnp.minimum(scores[0], state.records[0])
        stalled = idle >= _PATIENCE
        proof = jnp.where(stalled, 1e-5 if eps < 1e-10 else 1e-3, 1e-8 if eps < 1e-10 else 1e-5)
        verdicts = {
            Status.SOLVED: scores[0] <= tol,
            Status.INFEASIBLE: scores[1] <= proof,
            Status.UNBOUNDED: scores[2] <= proof,
            Status.INACCURATE: stalled & (best <= jnp.sqrt(tol)),
            Status.NUMERICAL_ERROR: stalled,
            Status.MAX_ITERATIONS: log.iterations >= request.max_iter,
        }
        status = jnp.asarray(RUNNING)
        for verdict, holds in reversed(verdicts.items()):
            status = jnp.where(holds, int(verdict), status)
        keep = (scores[0] <= state.records[0]) | (status >= Status.INFEASIBLE)
        value = jnp.where(status == Status.INFEASIBLE, margins[0], jnp.where(status == Status.UNBOUNDED, margins[1], objective))
        kept = select(keep, (point, value, errors), (state.outcome.point, state.outcome.value, state.outcome.errors))
        state = dataclasses.replace(state, records=jnp.fmin(scores, state.records), idle=idle, outcome=Outcome(*kept, status, log))

        def advance() -> tuple:
            step = take_step(system, point, state.kappa, values, sizes, errors, floor, tol, state.boost)
            sound = jnp.isfinite(step.kappa + step.length + step.point.v.sum() + step.point.dual.sum())
            moved = select(sound, (step.point, step.kappa, step.length, step.progress), (point, state.kappa, 0 * mu, 0 * mu))
            return *moved, jnp.where(sound, jnp.maximum(state.boost / 3, 1), 100 * state.boost)

        point, kappa, step, progress, boost = jax.lax.cond(status == RUNNING, advance, lambda: (point, state.kappa, state.step, state.progress, state.boost))
        return dataclasses.replace(state, point=point, kappa=kappa, step=step, progress=progress, remaining=state.remaining * (1 - progress), boost=boost)

    one = jnp.ones((), system.dtype)
    kappa = jnp.where(count > 0, system.sum_rows(jnp.abs(complementarity(system, start, floor))) / jnp.maximum(count, 1), system.units.product)
    kappa = jnp.maximum(kappa, eps * system.units.product) * E("K0", 1)
    state = _State(start, kappa, 0 * one, one, one, one, jnp.full(3, jnp.inf, system.dtype), jnp.asarray(0), Outcome.blank(system, log))
    return jax.lax.while_loop(lambda state: state.outcome.status == RUNNING, iteration, state).outcome

"""The primal-dual loop from one start: measure, decide, step."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._knobs import E
from .._newton.sizes import Gauge, Sizes
from .._newton.system import Evaluation, Point, Scalar, System
from .._pytree import record, select
from .._solution import Status
from .method import RUNNING, Outcome, Request
from .step import Iterate, Step, Stepper
from .termination import Errors, as_certificates, complementarity, measure, yardsticks

_PATIENCE = 6
"""The iterations without progress after which an attempt gives up."""


@record
class _State:
    step: Step
    """The last step, which holds the iterate."""
    remaining: Scalar
    """The share of the homogeneous model's first residuals that is left."""
    boost: Scalar
    """The factor on the regularisation, which grows when a step fails."""
    records: Float[Array, "3"]
    """The least error so far as a solution, as a proof of infeasibility and as a ray."""
    idle: Int[Array, ""]
    """The iterations since the last sign of progress."""
    careful: Bool[Array, ""]
    """Whether to measure sizes and refine solves, which can be skipped while errors are large and steps go well."""
    least_kappa: Scalar
    outcome: Outcome

    @property
    def diverging(self) -> Bool[Array, ""]:
        """Whether the iterate may be a certificate. With τ divided out, κ falls to a solution and grows as τ → 0."""
        return self.step.iterate.kappa > self.least_kappa


def attempt(
    system: System,
    gauge: Gauge,
    request: Request,
    start: Point,
    before: Outcome,
    probing: Bool[Array, ""],
    bold: Bool[Array, ""],
) -> Outcome:
    """Iterates until there is a verdict, adding to the log of the outcome `before`.

    When `probing`, it seeks only a feasible point, and keeps the earlier point unless it proves that there is none.
    """
    system = system.with_cost_times((~probing).astype(system.dtype))
    tol, floor, count = request.tol, request.floor, system.slack_count
    eps = float(jnp.finfo(system.dtype).eps)

    def gap_of(point: Point) -> Scalar:
        return system.sum_rows(jnp.abs(complementarity(system, point, floor)))

    def judge(state: _State, values: Evaluation, sizes: Sizes, errors: Errors) -> _State:
        point, gap, objective = (
            state.step.iterate.point,
            gap_of(state.step.iterate.point),
            values.cost + system.constant,
        )
        log = state.outcome.log
        mu = gap / jnp.maximum(count, 1)
        log = log.add(
            system, request, objective, errors, mu=mu, step=state.step.length, newton_steps=log.iterations >= 0
        )

        unproven = jnp.full(2, jnp.inf, system.dtype)
        diverging = state.diverging
        proofs, scales = jax.lax.cond(
            diverging, lambda: as_certificates(system, point, values, sizes), lambda: (unproven,) * 2
        )
        scores = jnp.append(jnp.where(probing, errors[0], errors.max()), proofs)
        scores = jnp.where(state.careful, scores, jnp.maximum(scores, jnp.maximum(2 * tol, 1e-4)))
        if __import__("os").environ.get("DBG"):
            jax.debug.print("{} k={} {} {}", log.iterations, state.step.iterate.kappa, scores, scales)
        records = jnp.fmin(scores, state.records)
        moving = (state.step.progress > 0.01) & (state.remaining > eps)
        idle = jnp.where((scores < 0.9 * state.records).any() | moving, 0, state.idle + 1)
        status = _verdict(
            scores, records[0], tol, stalled=idle >= _PATIENCE, exhausted=log.iterations >= request.max_iter
        )

        infeasible, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
        value = jnp.where(infeasible, scales[0], jnp.where(unbounded, scales[1], objective))
        replace = infeasible | unbounded | (~probing & (scores[0] <= state.records[0]))
        kept = select(replace, (point, value, errors), (state.outcome.point, state.outcome.value, state.outcome.errors))
        return dataclasses.replace(state, records=records, idle=idle, outcome=Outcome(*kept, status, log))

    def advance(state: _State, values: Evaluation, sizes: Sizes, errors: Errors) -> Step:
        # A solve need only be exact beside the residual that it is to remove, and early on it always is.
        share = jnp.maximum(E("RT", 1e-2) * errors, tol / 10)
        of_stationarity, of_rows = yardsticks(system, values, sizes, tol)
        stepper = Stepper(system, state.step.iterate, values, sizes, floor, state.boost, state.step.growth)
        return stepper.step((share[1] * of_stationarity, share[0] * of_rows), state.careful, bold)

    def iteration(state: _State) -> _State:
        point = state.step.iterate.point
        values = system.evaluate(point)
        sizes = gauge.sizes(system, point, values.bends, exact=state.careful)
        errors = measure(system, point, values, sizes, floor, tol)
        judged = judge(state, values, sizes, errors)
        step = jax.lax.cond(
            judged.outcome.status == RUNNING, lambda: advance(state, values, sizes, errors), lambda: state.step
        )
        boost = jnp.where(step.length > 0, jnp.maximum(state.boost / E("BD", 2), 1), E("BU", 30) * state.boost)
        remaining = state.remaining * (1 - step.progress)
        late = jnp.minimum(remaining, judged.records[0]) < jnp.maximum(E("CARE", 1e11) * eps, 100 * tol)
        careful = late | (step.length < 0.1) | (step.iterate.kappa > state.least_kappa) | ~bold
        return dataclasses.replace(
            judged,
            step=step,
            remaining=remaining,
            boost=boost,
            careful=careful,
            least_kappa=jnp.minimum(state.least_kappa, step.iterate.kappa),
        )

    one = jnp.ones((), system.dtype)
    kappa = jnp.where(gap_of(start) > 0, gap_of(start) / count, system.units.product)
    outcome = dataclasses.replace(before, status=jnp.asarray(RUNNING))
    state = _State(
        Step(Iterate(start, kappa), jnp.nan * one, one, one),
        one,
        one,
        jnp.full(3, jnp.inf, system.dtype),
        jnp.asarray(0),
        jnp.asarray(True),
        kappa,
        outcome,
    )
    return jax.lax.while_loop(lambda state: state.outcome.status == RUNNING, iteration, state).outcome


def _verdict(scores: Float[Array, "3"], best: Scalar, tol: Scalar, stalled: Array, exhausted: Array) -> Int[Array, ""]:
    # A certificate's tolerance is not the user's: a loose `tol` must not make a feasible problem infeasible.
    strict, last_resort = (1e-7, 1e-5) if jnp.finfo(scores.dtype).bits >= 64 else (1e-5, 1e-3)
    proof = jnp.where(stalled, last_resort, strict)
    verdicts = {
        Status.SOLVED: scores[0] <= tol,
        Status.INFEASIBLE: scores[1] <= proof,
        Status.UNBOUNDED: scores[2] <= proof,
        Status.INACCURATE: stalled & (best <= jnp.sqrt(tol)),
        Status.NUMERICAL_ERROR: stalled,
        Status.MAX_ITERATIONS: exhausted,
    }
    status = jnp.asarray(RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, int(verdict), status)
    return status

"""The primal-dual loop from one start: measure, judge, step."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._flow import branch, loop
from .._newton.layout import Scalar
from .._newton.sizes import Gauge, Sizes
from .._newton.system import Evaluation, Point, System
from .._pytree import record, select
from .._solution import Status
from .certificates import infeasibility, unboundedness, without_small_entries
from .emphasis import emphasis
from .method import PATIENCE, RUNNING, Outcome, Request, first_that_holds
from .step import Iterate, Step, Stepper
from .termination import Errors, complementarity, measure, rounding, yardsticks


@record
class _State:
    step: Step
    """The last step, which holds the iterate."""
    separation: Scalar
    least_kappa: Scalar
    remaining: Scalar
    """The share of the homogeneous model's first residuals that is left."""
    boost: Scalar
    """The factor on the regularisation, which grows when a step fails."""
    careful: Bool[Array, ""]
    """Whether to measure sizes and refine solves, which can be skipped while errors are large and steps go well."""
    records: Float[Array, "3"]
    """The least error so far as a solution, as a proof of infeasibility and as a ray."""
    idle: Int[Array, ""]
    """The iterations since the last sign of progress."""
    polished: Int[Array, ""]
    """The steps taken since a point met `tol`."""
    trend: Array
    last_v: Array
    scale: Scalar
    outcome: Outcome


@dataclasses.dataclass(frozen=True)
class Attempt:
    system: System
    gauge: Gauge
    request: Request
    probing: Bool[Array, ""]
    """Whether to drop the cost. A probe leaves the earlier point in place, unless it finds a certificate."""
    bold: Bool[Array, ""]
    """Whether to take the short cuts that nearly always pay."""

    def run(self, start: Point, before: Outcome) -> tuple[Outcome, Array]:
        """Iterates until there is a verdict, adding to the log of the outcome `before`."""
        system, gap, one = self.system, self._gap(start), jnp.ones((), self.system.dtype)
        kappa = jnp.where(gap > 0, gap / system.sum_rows(emphasis(system)), system.units.product)
        state = _State(
            step=Step.standing(system, Iterate(start, kappa), length=jnp.nan, progress=1),
            separation=one,
            remaining=one,
            least_kappa=kappa,
            boost=jnp.ones(2, system.dtype),
            careful=~self.bold | (self._rough_until > 1),
            records=jnp.full(3, jnp.inf, system.dtype),
            idle=jnp.asarray(0),
            polished=jnp.asarray(0),
            trend=jnp.ones_like(start.slack),
            scale=one,
            last_v=start.v,
            outcome=dataclasses.replace(before, status=jnp.asarray(RUNNING)),
        )

        def iterate(state: _State) -> _State:
            # The barrier keeps XLA from hoisting cheap expressions out of the loop, each into a vector of its own.
            tied, state = jax.lax.optimization_barrier((system, state))
            tied = tied.with_cost_times((~self.probing).astype(tied.dtype))
            return dataclasses.replace(self, system=tied)._iteration(state)

        end = loop(lambda state: state.outcome.status == RUNNING, iterate, state)
        outcome, last = end.outcome, end.step.iterate.point
        infeasible, unbounded = outcome.status == Status.INFEASIBLE, outcome.status == Status.UNBOUNDED
        course = last.v - jnp.where(unbounded, end.last_v, 0)
        proof = without_small_entries(system, last, course, end.step.iterate.kappa / end.least_kappa)
        linear = (None,) * len(system.stages)
        along = system.jacobian(linear, proof.v) < -1e-3 * self.gauge.absolute.jacobian(
            linear, system.magnitude(proof.v), lower_sign=1
        )
        length = system.max(system.magnitude(last.v) / system.units.v)
        receding = jnp.where(
            unbounded, along, last.slack - system.limits > jnp.maximum(length**0.5, 30) * system.units.rows
        )
        proof = Point(jnp.where(infeasible, last.v, proof.v), last.slack, proof.dual)
        point, value = select(infeasible | unbounded, (proof, end.scale), (outcome.point, outcome.value))
        return dataclasses.replace(outcome, point=point, value=value), receding

    def _iteration(self, state: _State) -> _State:
        system, request, point = self.system, self.request, state.step.iterate.point
        values = system.evaluate(point)
        sizes = self.gauge.sizes(system, point, values, exact=state.careful)
        errors = measure(system, point, values, sizes, request.floor, request.tol)

        def afresh() -> Sizes:
            """Inside a branch the sizes of the point's entries fuse into their users, and need not be stored."""
            return Sizes.at(system, point, sizes.terms)

        state = self._judged(state, values, errors)
        polishing = state.records[0] <= request.tol

        def allowed_error() -> tuple[Array, Array]:
            """A solve need only be exact beside the residual that it is to remove."""
            share = jnp.maximum(jnp.minimum(errors, 1) / 100, jnp.where(polishing, 0, request.tol / 10))
            sizes = afresh()
            of_stationarity, of_rows = yardsticks(system, values, sizes, request.tol)
            noise = rounding(system) / 4
            share += noise
            return share[1] * of_stationarity + noise * sizes.terms.stationarity, share[
                0
            ] * of_rows + noise * sizes.terms.rows

        def advance() -> Step:
            room = jnp.where(
                system.barrier & (values.curvature > 0) & ~self.bold,
                request.tol / 100 * yardsticks(system, values, afresh(), request.tol)[1],
                0,
            )
            stepper = Stepper(
                system,
                state.step,
                dataclasses.replace(values, excess=values.excess - room),
                afresh(),
                request.floor,
                state.boost,
                self.bold,
                self._gap(point) + state.step.iterate.kappa
                > float(jnp.finfo(system.dtype).eps) * system.sum(system.magnitude(point.v) * sizes.terms.stationarity),
            )
            return stepper.step(allowed_error, state.careful, self.bold)

        step = branch(state.outcome.status == RUNNING, advance, lambda: state.step)
        remaining, kappa = state.remaining * (1 - step.progress), step.iterate.kappa
        late = jnp.minimum(remaining, state.records[0]) <= self._rough_until
        of_slack, of_dual = step.iterate.point.slack / point.slack, step.iterate.point.dual / point.dual
        fell, stayed = jnp.minimum(of_slack, of_dual), jnp.maximum(of_slack, of_dual)
        doubt = jnp.where(system.barrier, jnp.where(fell < 1, jnp.abs(1 - stayed) * fell / (1 - fell), 1), 0)
        separation = system.max(
            jnp.where(
                (doubt < 0.2)
                | (
                    step.iterate.point.slack
                    > (100 if system.dtype == jnp.float64 else 1)
                    * request.tol
                    * jnp.minimum(sizes.terms.rows + sizes.terms.length * system.units.rows, 1)
                ),
                doubt,
                0,
            )
        )
        lowered = step.accuracy.biased.any()
        boost = jnp.where(
            lowered, step.accuracy.adapted(state.boost), jnp.maximum(state.boost / 1.5, jnp.minimum(state.boost, 1))
        )
        return dataclasses.replace(
            state,
            step=step,
            separation=jnp.where(lowered & (boost < state.boost).any(), 1, separation),
            trend=jnp.where(
                system.barrier & (doubt <= 1e-2) & (fell < 0.5 * stayed), jnp.where(of_slack < of_dual, 0, jnp.inf), 1
            ).astype(system.dtype),
            polished=state.polished + polishing.astype(int),
            last_v=jnp.where(state.outcome.status == RUNNING, point.v, state.last_v),
            remaining=remaining,
            least_kappa=jnp.minimum(state.least_kappa, kappa),
            boost=jnp.where(step.length > 0, boost, 30 * state.boost),
            careful=late | (step.length < 0.1) | (kappa > state.least_kappa) | ~self.bold,
        )

    def _judged(self, state: _State, values: Evaluation, errors: Errors) -> _State:
        system, request, step, before = self.system, self.request, state.step, state.outcome
        point, objective = step.iterate.point, values.cost + system.constant
        mu = self._gap(point) / jnp.maximum(system.slack_count, 1)
        stepped = state.records[0] < jnp.inf
        log = before.log.add(system, request, objective, errors, mu=mu, step=step.length, newton_steps=stepped)

        def certify() -> tuple[Array, Array]:
            proof = without_small_entries(system, point, point.v - state.last_v, step.iterate.kappa / state.least_kappa)
            absolute = self.gauge.absolute
            pairs = infeasibility(system, absolute, point.v, proof.dual), unboundedness(system, absolute, proof.v)
            return tuple(map(jnp.stack, zip(*pairs)))

        # With τ divided out, κ falls on the way to a solution and grows on the way to a certificate.
        diverging, unproven = step.iterate.kappa > state.least_kappa, jnp.full(2, jnp.inf, system.dtype)
        proofs, scales = branch(diverging, certify, lambda: (unproven, unproven))
        error = jnp.where(self.probing, errors[0], errors.max())
        # Rough sizes can show that the end is near, but not that it has come.
        error = jnp.where(self.probing | (error <= request.tol), error, merit(errors, request.tol))
        scores = jnp.append(jnp.where(state.careful, error, jnp.maximum(error, self._rough_until)), proofs)
        records = jnp.fmin(scores, state.records)
        moving = (step.progress > 0.01) & (
            state.remaining
            > jnp.where(
                (step.iterate.kappa > 10 * state.least_kappa) | (errors[3] <= request.tol),
                1e-16,
                float(jnp.finfo(system.dtype).eps) ** 3,
            )
        )
        idle = jnp.where((scores < 0.9 * state.records).any() | moving, 0, state.idle + 1)
        exhausted, met = log.iterations >= request.max_iter, scores[0] <= request.tol
        stalled = idle >= PATIENCE
        separated = met & (state.polished > 0) & (state.separation <= 1e-2)
        finished = separated | (state.polished >= 6) | exhausted | stalled | self.probing | (request.floor is not None)
        reached = records[0] <= request.tol
        proven = proofs <= self._proof_tolerance(stalled, before)
        verdicts = {
            Status.SOLVED: reached & finished,
            RUNNING: reached,
            Status.INFEASIBLE: proven[0],
            Status.UNBOUNDED: proven[1],
            Status.NUMERICAL_ERROR: stalled,
            Status.MAX_ITERATIONS: exhausted,
        }
        status = first_that_holds(verdicts)

        # A later attempt must beat the best point of the earlier ones.
        better = met | (~reached & ~(error > merit(before.errors, request.tol)))
        sharp = point if request.floor is not None else dataclasses.replace(point, slack=point.slack * state.trend)
        kept = select(better & ~self.probing, (sharp, objective, errors), (before.point, before.value, before.errors))
        scale = jnp.where(proven[0], scales[0], scales[1])
        return dataclasses.replace(state, records=records, idle=idle, scale=scale, outcome=Outcome(*kept, status, log))

    def _proof_tolerance(self, stalled: Bool[Array, ""], best: Outcome) -> Scalar:
        """It is not the user's: a loose `tol` must not make a feasible problem infeasible."""
        strict, loose = (1e-12, 1e-7) if jnp.finfo(self.system.dtype).bits >= 64 else (1e-5, 1e-4)
        return jnp.where((self.bold & ~stalled) | best.is_near(self.request.tol), strict, loose)

    @property
    def _rough_until(self) -> Scalar:
        """The error at which care begins. In float32 it begins at once."""
        return jnp.maximum(5e9 * float(jnp.finfo(self.system.dtype).eps), 100 * self.request.tol)

    def _gap(self, point: Point) -> Scalar:
        return self.system.sum_rows(jnp.abs(complementarity(self.system, point, self.request.floor)))


def merit(errors, tol):
    return errors[:3].max() + tol * (1 + errors[3])

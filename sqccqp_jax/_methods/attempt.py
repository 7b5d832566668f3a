"""The primal-dual loop from one start: measure, judge, step."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._flow import branch, loop
from .._newton.layout import Scalar
from .._newton.sizes import Gauge, Sizes
from .._newton.system import Evaluation, Point, System
from .._pytree import record, select
from .._solution import Status
from .emphasis import emphasis
from .method import PATIENCE, RUNNING, Outcome, Request, first_that_holds
from .step import Iterate, Step, Stepper
from .termination import Errors, as_certificates, complementarity, measure, yardsticks


@record
class _State:
    step: Step
    """The last step, which holds the iterate."""
    remaining: Scalar
    """The share of the homogeneous model's first residuals that is left."""
    least_kappa: Scalar
    boost: Scalar
    """The factor on the regularisation, which grows when a step fails."""
    careful: Bool[Array, ""]
    """Whether to measure sizes and refine solves, which can be skipped while errors are large and steps go well."""
    records: Float[Array, "3"]
    """The least error so far as a solution, as a proof of infeasibility and as a ray."""
    idle: Int[Array, ""]
    """The iterations since the last sign of progress."""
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

    def run(self, start: Point, before: Outcome) -> Outcome:
        """Iterates until there is a verdict, adding to the log of the outcome `before`."""
        system, gap, one = self.system, self._gap(start), jnp.ones((), self.system.dtype)
        kappa = jnp.where(gap > 0, gap / system.sum_rows(emphasis(system)), system.units.product)
        state = _State(
            step=Step.standing(system, Iterate(start, kappa), length=jnp.nan, progress=1),
            remaining=one,
            least_kappa=kappa,
            boost=one,
            careful=~self.bold | (self._rough_until > 1),
            records=jnp.full(3, jnp.inf, system.dtype),
            idle=jnp.asarray(0),
            outcome=dataclasses.replace(before, status=jnp.asarray(RUNNING)),
        )

        def iterate(state: _State) -> _State:
            # The barrier keeps XLA from hoisting cheap expressions out of the loop, each into a vector of its own.
            tied, state = jax.lax.optimization_barrier((system, state))
            tied = tied.with_cost_times((~self.probing).astype(tied.dtype))
            return dataclasses.replace(self, system=tied)._iteration(state)

        return loop(lambda state: state.outcome.status == RUNNING, iterate, state).outcome

    def _iteration(self, state: _State) -> _State:
        system, request, point = self.system, self.request, state.step.iterate.point
        values = system.evaluate(point)
        sizes = self.gauge.sizes(system, point, values.bends, exact=state.careful)
        errors = measure(system, point, values, sizes, request.floor, request.tol)

        def afresh() -> Sizes:
            """Inside a branch the sizes of the point's entries fuse into their users, and need not be stored."""
            return Sizes.at(system, point, sizes.rows, sizes.stationarity)

        state = self._judged(state, values, errors, lambda: as_certificates(system, point, values, afresh()))

        def allowed_error() -> tuple[Array, Array]:
            """A solve need only be exact beside the residual that it is to remove."""
            share = jnp.maximum(errors / 100, request.tol / 10)
            of_stationarity, of_rows = yardsticks(system, values, sizes, request.tol)
            return share[1] * of_stationarity, share[0] * of_rows

        def advance() -> Step:
            stepper = Stepper(system, state.step, values, afresh(), request.floor, state.boost)
            return stepper.step(allowed_error, state.careful, self.bold)

        step = branch(state.outcome.status == RUNNING, advance, lambda: state.step)
        remaining, kappa = state.remaining * (1 - step.progress), step.iterate.kappa
        late = jnp.minimum(remaining, state.records[0]) <= self._rough_until
        return dataclasses.replace(
            state,
            step=step,
            remaining=remaining,
            least_kappa=jnp.minimum(state.least_kappa, kappa),
            boost=jnp.where(step.length > 0, jnp.maximum(state.boost / 1.5, 1), 30 * state.boost),
            careful=late | (step.length < 0.1) | (kappa > state.least_kappa) | ~self.bold,
        )

    def _judged(
        self, state: _State, values: Evaluation, errors: Errors, certify: Callable[[], tuple[Array, Array]]
    ) -> _State:
        system, request, step, before = self.system, self.request, state.step, state.outcome
        point, objective = step.iterate.point, values.cost + system.constant
        mu = self._gap(point) / jnp.maximum(system.slack_count, 1)
        stepped = state.records[0] < jnp.inf
        log = before.log.add(system, request, objective, errors, mu=mu, step=step.length, newton_steps=stepped)

        # With τ divided out, κ falls on the way to a solution and grows on the way to a certificate.
        diverging, unproven = step.iterate.kappa > state.least_kappa, jnp.full(2, jnp.inf, system.dtype)
        proofs, scales = branch(diverging, certify, lambda: (unproven, unproven))
        error = jnp.where(self.probing, errors[0], errors.max())
        # Rough sizes can show that the end is near, but not that it has come.
        scores = jnp.append(jnp.where(state.careful, error, jnp.maximum(error, self._rough_until)), proofs)
        records = jnp.fmin(scores, state.records)
        moving = (step.progress > 0.01) & (state.remaining > jnp.finfo(system.dtype).eps)
        idle = jnp.where((scores < 0.9 * state.records).any() | moving, 0, state.idle + 1)
        exhausted, met = log.iterations >= request.max_iter, scores[0] <= request.tol
        solved = (state.records[0] <= request.tol) | (met & exhausted) if self._polishes else met
        stalled = idle >= PATIENCE
        proven = proofs <= self._proof_tolerance(stalled, before)
        # Far along a ray, rounding can make rows seem to conflict. The probe that follows has no ray, and settles it.
        far_out = records[2] <= float(jnp.finfo(system.dtype).eps) ** (1 / 3)
        verdicts = {
            Status.SOLVED: solved,
            RUNNING: met,
            Status.INFEASIBLE: proven[0] & ~far_out,
            Status.UNBOUNDED: proven[1],
            Status.NUMERICAL_ERROR: stalled,
            Status.MAX_ITERATIONS: exhausted,
        }
        status = first_that_holds(verdicts)

        infeasible, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
        value = jnp.where(infeasible, scales[0], jnp.where(unbounded, scales[1], objective))
        # A later attempt must beat the best point of the earlier ones.
        better = met | ~(error > before.errors.max())
        replace = infeasible | unbounded | (better & ~self.probing)
        kept = select(replace, (point, value, errors), (before.point, before.value, before.errors))
        return dataclasses.replace(state, records=records, idle=idle, outcome=Outcome(*kept, status, log))

    def _proof_tolerance(self, stalled: Bool[Array, ""], best: Outcome) -> Scalar:
        """It is not the user's: a loose `tol` must not make a feasible problem infeasible.

        Units are only a guess, and on the way to a solution far beyond them the iterates look like a certificate. So
        the first attempts ask for nearly all digits, as does any that follows a near solution.
        """
        strict, usual, last_resort = (
            (1e-12, 1e-7, 1e-5) if jnp.finfo(self.system.dtype).bits >= 64 else (1e-6, 1e-4, 1e-3)
        )
        doubted = (self.bold & ~stalled) | best.is_near(self.request.tol)
        return jnp.where(doubted, strict, jnp.where(stalled, last_resort, usual))

    @property
    def _polishes(self) -> bool:
        """Whether to take a step past `tol`. Derivatives err in proportion to μ, which float32 would leave large."""
        return jnp.finfo(self.system.dtype).bits < 64 and self.request.floor is None

    @property
    def _rough_until(self) -> Scalar:
        """The error at which care begins. In float32 it begins at once."""
        return jnp.maximum(5e9 * float(jnp.finfo(self.system.dtype).eps), 100 * self.request.tol)

    def _gap(self, point: Point) -> Scalar:
        return self.system.sum_rows(jnp.abs(complementarity(self.system, point, self.request.floor)))

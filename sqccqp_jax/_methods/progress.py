"""The verdict on a sequence of iterates, which every method shares: the best so far, a stall, and the end.

Meeting `tol` is not the end. Derivatives depend on which rows are active, so a method *polishes*: it steps on until the
active set has settled or progress stops. It does so whether or not a derivative is wanted.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._jax.records import record, select
from .._kkt.layout import Scalar
from .._kkt.scales import Scales
from .._solution import Status
from .active_set import ActiveSet
from .method import RUNNING, Log, Outcome, first_that_holds
from .request import Request
from .termination import Errors


@record
class Progress:
    outcome: Outcome
    """The best iterate, which may be of an earlier run, and the verdict."""
    least_error: Scalar
    """The least `_merit` in this run."""
    converged: Bool[Array, ""]
    """Whether an iterate of this run has met `tol`."""
    idle: Int[Array, ""]
    """The iterations since the last sign of progress."""

    @classmethod
    def after(cls, earlier: Outcome) -> "Progress":
        return cls(earlier, jnp.full_like(earlier.objective, jnp.inf), jnp.asarray(False), jnp.asarray(0))

    def judged(
        self,
        request: Request,
        scales: Scales,
        objective: Scalar,
        errors: Errors,
        log: Log,
        *,
        advancing: Bool[Array, ""],
        measured: ArrayLike = True,
        unbiased: ArrayLike = True,
        phase_one: ArrayLike = False,
    ) -> "Progress":
        """Takes the next iterate, which is the point of the `scales`.

        Args:
            request: The tolerance and the iteration limit.
            scales: The point, and its scales.
            objective: The objective there.
            errors: Its errors.
            log: The history, with this iterate.
            advancing: Whether the method sees progress that the errors do not show.
            measured: Whether the scales are measured. Guessed ones cannot show that `tol` is met.
            unbiased: Whether the step to this point was free of the regularisation's bias. If not, polishing goes on.
            phase_one: Whether only feasibility is sought. The best iterate of the earlier runs is then kept.
        """
        system, best, tol = scales.system, self.outcome, request.tol
        measured, phase_one = jnp.asarray(measured), jnp.asarray(phase_one)
        met = measured & (jnp.where(phase_one, errors.primal, errors.worst) <= tol)
        error = jnp.where(phase_one, errors.primal, _merit(errors, tol))
        error = jnp.where(measured, error, jnp.maximum(error, system.settings.refine_below))
        improved = ~self.converged & (error < system.settings.progress_ratio * self.least_error)
        idle = jnp.where(improved | advancing | (met & ~self.converged), 0, self.idle + 1)

        active_set = unknown = ActiveSet.unknown(system)
        polishes = ~phase_one & ~jnp.asarray(request.smoothed) & system.settings.polish
        if request.smoothed is not True:
            comparable = polishes & met & best.is_near(tol)
            active_set = system.devices.cond(
                comparable, lambda: best.active_set.updated(best.point, scales, tol), lambda: unknown
            )
        polished = met & (~polishes | (active_set.settled & unbiased & self.converged))
        better = ~phase_one & (met | (~self.converged & ~(error > _merit(best.errors, tol))))
        latest = Outcome(scales.point, objective, errors, active_set, best.certificate, best.status, log)
        best = select(better, latest, dataclasses.replace(best, log=log))

        converged = self.converged | met
        stalled, exhausted = idle >= system.settings.patience, log.iterations >= request.max_iter
        verdicts = {
            Status.SOLVED: polished | ((stalled | exhausted) & self.converged & best.active_set.resolved),
            Status.INACCURATE: (stalled & best.is_near(tol)) | (exhausted & converged),
            Status.NUMERICAL_ERROR: stalled,
            Status.MAX_ITERATIONS: exhausted,
        }
        outcome = dataclasses.replace(best, status=first_that_holds(verdicts))
        return Progress(outcome, jnp.fmin(error, self.least_error), converged, idle)

    @property
    def running(self) -> Bool[Array, ""]:
        return self.outcome.status == RUNNING

    def ended_as(self, verdicts: dict[Status, Bool[Array, ""]]) -> "Progress":
        """With a method's own verdicts put first, unless `tol` has been met."""
        status = jnp.where(self.converged, self.outcome.status, first_that_holds(verdicts, self.outcome.status))
        return dataclasses.replace(self, outcome=dataclasses.replace(self.outcome, status=status))


def _merit(errors: Errors, tol: Scalar) -> Scalar:
    """Ranks points that miss `tol`. Complementarity is not known early on, and so only breaks ties."""
    return errors.reported + tol * errors.complementarity

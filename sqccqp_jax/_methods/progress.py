"""The verdict on a sequence of iterates, which every method shares: the best so far, a stall, and the end.

Meeting `tol` is not the end. Derivatives depend on which rows are active, so a method *polishes*: it steps on until the
active set has settled or progress stops. It does so whether or not a derivative is wanted.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._jax.records import record, select
from .._kkt.layout import Scalar
from .._solution import Status
from .active_set import ActiveSet
from .method import RUNNING, Log, Outcome, first_that_holds
from .request import Request
from .termination import Errors, Measurement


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
    def init(cls, earlier: Outcome) -> "Progress":
        return cls(earlier, jnp.full_like(earlier.objective, jnp.inf), jnp.asarray(False), jnp.asarray(0))

    def update(
        self, request: Request, latest: Measurement, log: Log, advancing: Bool[Array, ""], unbiased: ArrayLike = True
    ) -> "Progress":
        """Takes the next iterate.

        Args:
            request: The tolerance and the iteration limit.
            latest: The iterate.
            log: The history, with this iterate.
            advancing: Whether the method sees progress that the errors do not show.
            unbiased: Whether the last steps were free of the regularisation's bias. If not, polishing goes on.
        """
        scales, errors, settings = latest.scales, latest.errors, latest.scales.system.settings
        best, tol, optimising = self.outcome, request.tol, ~jnp.asarray(request.feasibility_only)

        # Guessed scales cannot show that `tol` is met.
        met = (jnp.where(optimising, errors.worst, errors.primal) <= tol) & scales.measured
        error = jnp.where(optimising, _merit(errors, tol), errors.primal)
        error = jnp.where(scales.measured, error, jnp.maximum(error, settings.refine_below))
        improved = ~self.converged & (error < settings.progress_ratio * self.least_error)
        idle = jnp.where(improved | advancing | (met & ~self.converged), 0, self.idle + 1)

        active_set = unknown = ActiveSet.unknown(scales.system)
        polishes = _polishes(request)
        if request.smoothed is not True:
            active_set = scales.system.devices.cond(
                polishes & met & best.is_near(tol),
                lambda: best.active_set.update(best.point, latest, tol),
                lambda: unknown,
            )
        polished = met & (~polishes | (active_set.settled & unbiased & self.converged & latest.in_domain))
        better = optimising & (met | (~self.converged & ~(error > _merit(best.errors, tol))))
        candidate = Outcome(scales.point, latest.objective, errors, active_set, best.certificate, best.status, log)
        best = select(better, candidate, dataclasses.replace(best, log=log))

        converged = self.converged | met
        # With cones, a step may leave `tol` or the domain again, and polishing waits for it to come back.
        wandering = scales.system.has_cones & self.converged & ~(met & latest.in_domain)
        patience = jnp.where(wandering, 2, 1) * settings.patience
        stalled, exhausted = idle >= patience, log.iterations >= request.max_iter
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

    def overrule(self, verdicts: dict[Status, Bool[Array, ""]]) -> "Progress":
        """Puts a method's own verdicts first, unless `tol` has been met."""
        status = jnp.where(self.converged, self.outcome.status, first_that_holds(verdicts, self.outcome.status))
        return dataclasses.replace(self, outcome=dataclasses.replace(self.outcome, status=status))


def _polishes(request: Request) -> Bool[Array, ""]:
    return ~jnp.logical_or(request.feasibility_only, request.smoothed)


def _merit(errors: Errors, tol: Scalar) -> Scalar:
    """Ranks points that miss `tol`. Complementarity is not known early on, and so only breaks ties."""
    return errors.reported + tol * errors.complementarity

"""The primal-dual loop from one start. `Run.iteration` is the algorithm, and `step.py` has its step."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.records import record, select
from ..._jax.workarounds import cond, unhoisted, while_loop
from ..._kkt.equations import Regularisation
from ..._kkt.layout import Pair, Scalar
from ..._kkt.scales import Scaler, Scales
from ..._kkt.system import Point, Residuals, RowMask, System
from ..._solution import Status
from ..method import RUNNING, WITH_CERTIFICATE, Outcome, Request, is_among
from ..progress import Progress
from ..termination import Errors, measure, residual_scales
from . import certificates
from .certificates import Evidence
from .homogeneous import Iterate
from .step import Step, predictor_corrector
from .weights import path_weights


@record
class _State:
    step: Step
    """The last step, which holds the iterate."""
    regularisation: Regularisation
    refining: Bool[Array, ""]
    """Whether to measure scales and refine solves, which can be skipped while errors are large and steps go well."""
    residual_share: Scalar
    """The share of the homogeneous model's first residuals that is left."""
    least_kappa: Scalar
    infeasibility: Evidence
    """The least error so far as a Farkas certificate, and the last value."""
    unboundedness: Evidence
    """The same as a ray."""
    progress: Progress

    @property
    def growth(self) -> Scalar:
        """With τ reset to 1, κ falls towards a solution, and grows with the iterates towards a certificate."""
        return self.step.iterate.kappa / self.least_kappa


@dataclasses.dataclass(frozen=True)
class Run:
    system: System
    scaler: Scaler
    request: Request
    aggressive: Bool[Array, ""]
    phase_one: Bool[Array, ""]
    """Whether to drop the cost, and seek only a feasible point or a proof that there is none."""

    def iteration(self, state: _State) -> _State:
        system, request, step, point = self.system, self.request, state.step, state.step.iterate.point

        # Measure the iterate, as a solution and as a certificate.
        residuals = system.residuals(point)
        scales = self.scaler.at(system, point, measured=state.refining)
        divisors = residual_scales(scales, residuals, request.tol)
        errors = measure(scales, residuals, divisors, request.target, request.tol)
        infeasibility, unboundedness = self._evidence(state)

        # Judge it.
        objective, mu = residuals.cost + system.constant, self._gap(point) / jnp.maximum(system.degree, 1)
        stepped = ~jnp.isnan(step.length)
        log = state.progress.outcome.log.add(
            system, request, objective, errors, mu=mu, step=step.length, newton_steps=stepped
        )
        progress = state.progress.judged(
            request,
            scales,
            objective,
            errors,
            log,
            advancing=self._advancing(state, errors, infeasibility, unboundedness),
            measured=state.refining,
            unbiased=~step.accuracy.biased,
            phase_one=self.phase_one,
        )
        tolerance = self._certificate_tolerance(progress)
        progress = progress.ended_as(
            {Status.INFEASIBLE: infeasibility.error <= tolerance, Status.UNBOUNDED: unboundedness.error <= tolerance}
        )

        # Step, unless that was the end.
        def next_step() -> Step:
            allowed = self._allowed_error(scales, divisors, errors, polishing=progress.converged)
            relaxed = self._relaxed(residuals, divisors)
            return predictor_corrector(
                step, scales, relaxed, request.target, state.regularisation, allowed, state.refining, self.aggressive
            )

        step = cond(progress.running, next_step, lambda: state.step)

        # Prepare for the next iteration.
        residual_share, kappa = state.residual_share * (1 - step.reduction), step.iterate.kappa
        late = jnp.minimum(residual_share, progress.least_error) <= self._refine_below
        return _State(
            step=step,
            regularisation=state.regularisation.adapted(step.accuracy, failed=step.length == 0),
            refining=late | (step.length < system.settings.short_step) | (kappa > state.least_kappa) | ~self.aggressive,
            residual_share=residual_share,
            least_kappa=jnp.minimum(state.least_kappa, kappa),
            infeasibility=Evidence(jnp.minimum(infeasibility.error, state.infeasibility.error), infeasibility.value),
            unboundedness=Evidence(jnp.minimum(unboundedness.error, state.unboundedness.error), unboundedness.value),
            progress=progress,
        )

    def solve_from(self, start: Point, earlier: Outcome) -> tuple[Outcome, RowMask]:
        """Iterates until there is a verdict, adding to the log of the earlier runs.

        Also returns the rows that phase I had better leave out, because they let v run off.
        """
        system, gap = self.system, self._gap(start)
        kappa = jnp.where(gap > 0, gap / system.sum_rows(path_weights(system)), system.units.mu)
        state = _State(
            step=Step.standing(system, Iterate(start, kappa), length=jnp.nan, reduction=1),
            regularisation=Regularisation.usual(system),
            refining=~self.aggressive | (self._refine_below > 1),
            residual_share=jnp.ones_like(kappa),
            least_kappa=kappa,
            infeasibility=Evidence.none(system),
            unboundedness=Evidence.none(system),
            progress=Progress.after(dataclasses.replace(earlier, status=jnp.asarray(RUNNING))),
        )

        def iterate(state: _State) -> _State:
            posed = unhoisted(system, state).with_cost_times((~self.phase_one).astype(system.dtype))
            return dataclasses.replace(self, system=posed).iteration(state)

        return self._concluded(while_loop(lambda state: state.progress.running, iterate, state))

    def _concluded(self, end: _State) -> tuple[Outcome, RowMask]:
        system, outcome, point = self.system, end.progress.outcome, end.step.iterate.point
        weights, ray = self._candidates(end)
        unbounded = outcome.status == Status.UNBOUNDED
        certificate = Point(jnp.where(unbounded, ray, point.v), point.slack, weights)
        value = jnp.where(unbounded, end.unboundedness.value, end.infeasibility.value)
        proven = is_among(outcome.status, WITH_CERTIFICATE)
        kept, value = select(proven, (certificate, value), (outcome.point, outcome.value))
        loosened = certificates.loosened_by(system, self.scaler.unsigned, ray)
        receding = jnp.where(unbounded, loosened, certificates.left_behind(system, point))
        return dataclasses.replace(outcome, point=kept, value=value), receding

    def _candidates(self, state: _State) -> tuple[Array, Array]:
        """The Farkas certificate and the ray that the iterate suggests."""
        system, point = self.system, state.step.iterate.point
        return (
            certificates.farkas_weights(system, point, state.growth),
            certificates.ray(system, point, state.step.dv, state.growth),
        )

    def _evidence(self, state: _State) -> tuple[Evidence, Evidence]:
        system, unsigned = self.system, self.scaler.unsigned

        def examined() -> tuple[Evidence, Evidence]:
            weights, ray = self._candidates(state)
            return (
                certificates.infeasibility(system, unsigned, state.step.iterate.point.v, weights),
                certificates.unboundedness(system, unsigned, ray),
            )

        return cond(state.growth > 1, examined, lambda: (Evidence.none(system), Evidence.none(system)))

    def _certificate_tolerance(self, progress: Progress) -> Scalar:
        """Strict until the search for a solution has failed, and after one has nearly succeeded."""
        settings, outcome = self.system.settings, progress.outcome
        strict = (self.aggressive & (outcome.status != Status.NUMERICAL_ERROR)) | outcome.is_near(self.request.tol)
        return jnp.where(strict, settings.strict_certificate, settings.loose_certificate)

    def _advancing(self, state: _State, errors: Errors, infeasibility: Evidence, unboundedness: Evidence) -> Array:
        """Whether a certificate is improving, or the homogeneous model's residuals are falling to some purpose."""
        settings = self.system.settings
        improving = infeasibility.error < settings.progress_ratio * state.infeasibility.error
        improving |= unboundedness.error < settings.progress_ratio * state.unboundedness.error
        lagging = (errors.complementarity > self.request.tol) & (state.growth <= settings.rising_kappa)
        room = state.residual_share > jnp.where(lagging, settings.eps**3, settings.least_residual)
        return ~state.progress.converged & (improving | (room & (state.step.reduction > settings.useful_step)))

    def _allowed_error(self, scales: Scales, divisors: Pair, errors: Errors, polishing: Bool[Array, ""]) -> Pair:
        """In the corrector's equations. Polishing asks for all digits, so that any bias comes to light."""
        settings, terms = self.system.settings, scales.magnitudes.terms
        least, rounding = jnp.where(polishing, 0, settings.solve_tolerance * self.request.tol), settings.rounding / 4

        def allowed(error: Scalar, divisor: Array, terms: Array) -> Array:
            share = jnp.maximum(settings.solve_accuracy * jnp.minimum(error, 1), least)
            return (share + rounding) * divisor + rounding * terms

        return Pair(allowed(errors.dual, divisors.v, terms.v), allowed(errors.primal, divisors.rows, terms.rows))

    def _relaxed(self, residuals: Residuals, divisors: Pair) -> Residuals:
        """Quadratic rows that leave no interior have no multipliers. After a restart they give, within `tol`."""
        system = self.system
        quadratic = system.join_rows(
            (jnp.arange(s.b.shape[1])[None] >= s.linear_rows, *[jnp.zeros((1, 1), bool)] * 2) for s in system.stages
        )
        give = jnp.where(self.aggressive, 0, system.settings.relaxation * self.request.tol) * divisors.rows
        return dataclasses.replace(
            residuals, primal=residuals.primal - jnp.where(quadratic & system.inequality, give, 0)
        )

    @property
    def _refine_below(self) -> Scalar:
        return jnp.maximum(self.system.settings.refine_below, self.request.tol / self.system.settings.solve_accuracy)

    def _gap(self, point: Point) -> Scalar:
        return self.system.sum_rows(jnp.abs(self.system.complementarity(point, self.request.target)))

"""The primal-dual loop from one start. `Run.iteration` is the algorithm, and `step.py` has its step."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.records import record
from ..._jax.workarounds import unhoisted
from ..._kkt.equations import Regularisation
from ..._kkt.layout import Pair, Scalar
from ..._kkt.scales import Scaler, Scales
from ..._kkt.system import Point, Residuals, RowMask, System, general_rows
from ..._solution import Status
from ..method import RUNNING, Log, Outcome
from ..progress import Progress
from ..request import Request
from ..termination import Errors, gap_rounding, measure, residual_scales
from . import certificates
from .certificates import Evidence
from .homogeneous import Gap, Iterate
from .step import Step, Tactics, predictor_corrector
from .weights import path_weights


@record
class _State:
    step: Step
    """The last step, which holds the iterate."""
    regularisation: Regularisation
    refining: Bool[Array, ""]
    """Whether to measure scales and refine solves, which can be skipped while errors are large and steps go well."""
    was_biased: Bool[Array, ""]
    """Whether the step before the last was. One step goes only `final_step_fraction` of the way to mending that."""
    residual_share: Scalar
    """The share of the homogeneous model's first residuals that is left."""
    least_kappa: Scalar
    least_products: Scalar
    infeasibility: Evidence
    """The least error so far as a Farkas certificate, and the last value."""
    unboundedness: Evidence
    """The same as a ray."""
    progress: Progress

    @property
    def kappa_growth(self) -> Scalar:
        """With τ reset to 1, κ falls towards a solution, and grows with the iterates towards a certificate."""
        return self.step.iterate.kappa / self.least_kappa


@dataclasses.dataclass(frozen=True)
class Run:
    system: System
    scaler: Scaler
    request: Request
    aggressive: Bool[Array, ""]
    phase_one: Bool[Array, ""]
    """Whether the cost has been dropped, to seek only a feasible point or a proof that there is none."""

    def iteration(self, state: _State) -> _State:
        system, request, settings = self.system, self.request, self.system.settings
        step, point = state.step, state.step.iterate.point

        # Measure the iterate, as a solution and as a certificate.
        residuals = system.residuals(point)
        scales = self.scaler.at(system, point, measured=state.refining)
        divisors = residual_scales(scales, residuals, request.tol)
        errors = measure(scales, residuals, divisors, request)
        gap = Gap(system.total_complementarity(point, request.target), gap_rounding(scales))
        infeasibility, unboundedness = self._evidence(state)

        # Judge it.
        objective = residuals.cost + system.constant
        progress = state.progress.judged(
            request,
            scales,
            objective,
            errors,
            self._logged(state, objective, errors, gap),
            advancing=self._advancing(state, errors, gap, infeasibility, unboundedness),
            measured=state.refining,
            unbiased=~(step.accuracy.met_bias | state.was_biased),
            phase_one=self.phase_one,
        )
        tolerance = self._certificate_tolerance(state, progress.outcome)
        progress = progress.ended_as(
            {Status.INFEASIBLE: infeasibility.holds(tolerance), Status.UNBOUNDED: unboundedness.holds(tolerance)}
        )

        # Step, unless that was the end.
        def next_step() -> Step:
            allowed = functools.partial(self._allowed_error, scales, divisors, errors, polishing=progress.converged)
            tactics = self._tactics(state, errors, progress, allowed)
            return predictor_corrector(
                state.step, scales, self._relaxed(residuals, divisors), request.target, gap, tactics
            )

        step = system.devices.cond(progress.running, next_step, lambda: state.step)

        # Prepare for the next iteration.
        residual_share, kappa = state.residual_share * (1 - step.decrease), step.iterate.kappa
        late = jnp.minimum(residual_share, progress.least_error) <= self._refine_below
        noisy = ~step.accuracy.biased & (step.accuracy.error > settings.noisy_solve) & ~progress.converged
        troubled = (step.length < settings.refine_below_step) | (kappa > state.least_kappa)
        return _State(
            step=step,
            regularisation=state.regularisation.adapted(step.accuracy, failed=(step.length == 0) | noisy),
            refining=late | troubled | ~self.aggressive,
            was_biased=state.step.accuracy.met_bias,
            residual_share=residual_share,
            least_kappa=jnp.minimum(state.least_kappa, kappa),
            least_products=jnp.minimum(state.least_products, gap.products),
            infeasibility=infeasibility.or_better(state.infeasibility),
            unboundedness=unboundedness.or_better(state.unboundedness),
            progress=progress,
        )

    def solve_from(self, start: Point, earlier: Outcome) -> tuple[Outcome, RowMask]:
        """Iterates until there is a verdict, adding to the log of the earlier runs.

        Also returns the rows that phase I had better leave out, because they let v run off.
        """
        system = self.system
        total = system.total_complementarity(start, self.request.target)
        kappa = jnp.where(total > 0, total / system.sum_rows(path_weights(system)), system.units.mu)
        state = _State(
            step=Step.standing(system, Iterate(start, kappa), length=jnp.nan, decrease=1),
            regularisation=Regularisation.usual(system),
            refining=~self.aggressive | (self._refine_below > 1),
            was_biased=jnp.asarray(False),
            residual_share=jnp.ones_like(kappa),
            least_kappa=kappa,
            least_products=total,
            infeasibility=Evidence.none(system),
            unboundedness=Evidence.none(system),
            progress=Progress.after(dataclasses.replace(earlier, status=jnp.asarray(RUNNING))),
        )

        def iterate(state: _State) -> _State:
            request = self.request.only_while(state.progress.running)
            return dataclasses.replace(self, system=unhoisted(system, state), request=request).iteration(state)

        return self._concluded(system.devices.while_loop(lambda state: state.progress.running, iterate, state))

    def _concluded(self, end: _State) -> tuple[Outcome, RowMask]:
        system, outcome, point = self.system, end.progress.outcome, end.step.iterate.point
        multipliers, ray = self._candidates(end)
        infeasible, unbounded = outcome.status == Status.INFEASIBLE, outcome.status == Status.UNBOUNDED
        # Phase I finds a point for a ray, and leaves that ray in place.
        v = jnp.where(infeasible, point.v, jnp.where(unbounded, ray / end.unboundedness.value, outcome.certificate.v))
        certificate = Pair(v, multipliers / end.infeasibility.value)
        loosened = certificates.loosened_by(system, self.scaler.unsigned, ray)
        receding = jnp.where(unbounded, loosened, certificates.left_behind(system, point))
        return dataclasses.replace(outcome, certificate=certificate), receding

    def _tactics(self, state: _State, errors: Errors, progress: Progress, allowed: Callable[[], Pair]) -> Tactics:
        # The short cuts trade residuals for the gap. In degenerate cones, what they add shrinks only as a small power
        # of μ. So there they end once the gap is met, until the residuals are too.
        tol, exact = self.request.tol, ~jnp.asarray(self.request.smoothed)
        in_step = ~(self.system.has_cones & (errors.gap <= tol) & (errors.reported > tol))
        near_the_end = exact & in_step & (errors.gap <= self.system.settings.kink_correction_gap)
        return Tactics(state.regularisation, allowed, state.refining, self.aggressive & in_step, near_the_end)

    def _logged(self, state: _State, objective: Scalar, errors: Errors, gap: Gap) -> Log:
        system, length = self.system, state.step.length
        columns = {
            "mu": gap.products / jnp.maximum(system.degree, 1),
            "step": length,
            "newton_steps": ~jnp.isnan(length),
        }
        return state.progress.outcome.log.add(system, self.request, objective, errors, **columns)

    def _candidates(self, state: _State) -> tuple[Array, Array]:
        """The Farkas certificate and the ray that the iterate suggests."""
        system, point = self.system, state.step.iterate.point
        return (
            certificates.farkas_multipliers(system, point, state.kappa_growth),
            certificates.ray(system, point, state.step.dv, state.kappa_growth),
        )

    def _evidence(self, state: _State) -> tuple[Evidence, Evidence]:
        system, unsigned = self.system, self.scaler.unsigned

        def examined() -> tuple[Evidence, Evidence]:
            multipliers, ray = self._candidates(state)
            return (
                certificates.infeasibility(system, unsigned, state.step.iterate.point.v, multipliers),
                certificates.unboundedness(system, unsigned, ray),
            )

        return system.devices.cond(
            state.kappa_growth > 1, examined, lambda: (Evidence.none(system), Evidence.none(system))
        )

    def _certificate_tolerance(self, state: _State, best: Outcome) -> Scalar:
        """Strict until the search for a solution has failed, and after one has nearly succeeded.

        It has failed after a restart, or once κ has outgrown any solution that the strict test could tell from none.
        """
        settings = self.system.settings
        searching = self.aggressive & (state.kappa_growth < settings.strict_certificate**-2)
        strict = searching | best.is_near(self.request.tol)
        return jnp.where(strict, settings.strict_certificate, settings.loose_certificate)

    def _advancing(
        self, state: _State, errors: Errors, gap: Gap, infeasibility: Evidence, unboundedness: Evidence
    ) -> Array:
        """Whether a certificate is improving, or the homogeneous model's residuals are falling to some purpose."""
        settings = self.system.settings
        improving = infeasibility.error < settings.progress_ratio * state.infeasibility.error
        improving |= unboundedness.error < settings.progress_ratio * state.unboundedness.error
        lagging = (errors.complementarity > self.request.tol) & (state.kappa_growth <= settings.rising_kappa)
        room = state.residual_share > jnp.where(lagging, settings.least_lagging_residual, settings.least_residual)
        # Where the cost curves, full steps remove the residuals long before the products.
        room |= (
            lagging & (gap.products < settings.progress_ratio * state.least_products) & (gap.products > gap.rounding)
        )
        return ~state.progress.converged & (improving | (room & (state.step.decrease > settings.useful_step)))

    def _allowed_error(self, scales: Scales, divisors: Pair, errors: Errors, polishing: Bool[Array, ""]) -> Pair:
        """In the corrector's equations. Polishing asks for all digits of r_dual, so that a bias in v comes to light."""
        settings, terms = self.system.settings, scales.magnitudes.terms
        least, rounding = (
            jnp.where(polishing, 0, settings.solve_tolerance * self.request.tol),
            settings.solve_roundings * settings.eps,
        )

        def allowed(error: Scalar, divisor: Array, terms: Array) -> Array:
            share = jnp.maximum(settings.solve_accuracy * jnp.minimum(error, 1), least)
            return (share + rounding) * divisor + rounding * terms

        dual_error = jnp.where(polishing, 0, errors.dual)
        rows = scales.point.cones.sizes_in_frame(allowed(errors.primal, divisors.rows, terms.rows))
        return Pair(allowed(dual_error, divisors.v, terms.v), rows)

    def _relaxed(self, residuals: Residuals, divisors: Pair) -> Residuals:
        """Curved rows that leave no interior have no multipliers. After a restart they give, within `tol`."""
        system = self.system
        if not (system.has_quadratic_rows or system.has_cones):
            return residuals
        curved = general_rows(system, lambda stage: (stage.first_cone_row, stage.b.shape[1]))
        give = jnp.where(self.aggressive, 0, system.settings.relaxation * self.request.tol) * divisors.rows
        return dataclasses.replace(residuals, primal=residuals.primal - jnp.where(curved & system.inequality, give, 0))

    @property
    def _refine_below(self) -> Scalar:
        return jnp.maximum(self.system.settings.refine_below, self.request.tol / self.system.settings.solve_accuracy)

"""The primal-dual loop from one start. `Run.iteration` is the algorithm, and `step.py` has its step."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.records import record
from ..._jax.workarounds import unhoisted
from ..._kkt.equations import Regularisation
from ..._kkt.layout import RowVector, Scalar
from ..._kkt.scales import Scaler
from ..._kkt.system import Point, RowMask, System
from ..._solution import Status
from ..method import RUNNING, Log, Outcome
from ..progress import Progress
from ..request import Request
from ..termination import Measurement, measure
from .certificates import examine, rows_that_run_off
from .homogeneous import Iterate
from .parameters import Parameters
from .safeguards import Safeguards
from .step import Step, predictor_corrector
from .trend import Trend


@record
class _State:
    step: Step
    """The last one, which holds the iterate."""
    progress: Progress
    trend: Trend
    safeguards: Safeguards


@dataclasses.dataclass(frozen=True)
class Run:
    system: System
    scaler: Scaler
    request: Request
    weights: RowVector
    """Those of the central path."""
    parameters: Parameters

    def iteration(self, state: _State) -> _State:
        system, request, last, trend = self.system, self.request, state.step, state.trend
        point, growth = last.iterate.point, trend.kappa_growth(last)

        # Measure the iterate, as a solution and as a certificate.
        at = measure(self.scaler.at(system, point, measured=state.safeguards.refining), request)
        products = system.total_complementarity(point, request.target)
        evidence = examine(system, self.scaler.unsigned, point, last.dv, growth, state.progress.outcome.certificate)

        # Judge it.
        advancing = trend.advances(last, at, products, evidence, request.tol) & ~state.progress.converged
        progress = state.progress.update(
            request, at, self._log(state, at, products), advancing, state.safeguards.unbiased
        )
        progress = evidence.judge(progress, point, self._certificate_tolerance(growth, progress.outcome))
        safeguards = dataclasses.replace(state.safeguards, polishing=progress.converged)

        # Step, unless that was the end.
        def take_step() -> Step:
            return predictor_corrector(last, at, request, self.weights, self.parameters, safeguards)

        step = system.devices.cond(progress.running, take_step, lambda: last)

        # Learn from the step.
        trend = trend.update(step, products, evidence)
        spoiled = step.length < system.settings.spoiled_step
        safeguards = safeguards.update(step.accuracy, spoiled, self._needs_refining(step, trend, progress))
        return _State(step, progress, trend, safeguards)

    def solve_from(self, start: Point, earlier: Outcome) -> tuple[Outcome, RowMask]:
        """Iterates until there is a verdict, adding to the log of the earlier runs.

        Also returns the rows that phase I had better leave out, because they let v run off.
        """
        system, products = self.system, self.system.total_complementarity(start, self.request.target)
        kappa = jnp.where(products > 0, products / system.sum_rows(self.weights), system.units.mu)
        state = _State(
            Step.none(system, Iterate(start, kappa), length=jnp.nan, decrease=1),
            Progress.init(dataclasses.replace(earlier, status=jnp.asarray(RUNNING))),
            Trend.init(kappa, products),
            Safeguards.init(Regularisation.usual(system), refining=self._refine_below > 1),
        )

        def iterate(state: _State) -> _State:
            request = self.request.only_while(state.progress.running)
            return dataclasses.replace(self, system=unhoisted(system, state), request=request).iteration(state)

        end = system.devices.while_loop(lambda state: state.progress.running, iterate, state)
        outcome, point = end.progress.outcome, end.step.iterate.point
        return outcome, system.devices.cond(
            outcome.status != Status.SOLVED,
            lambda: rows_that_run_off(system, self.scaler.unsigned, point, outcome),
            lambda: jnp.zeros_like(system.present),
        )

    def _log(self, state: _State, at: Measurement, products: Scalar) -> Log:
        length, mu = state.step.length, products / jnp.maximum(self.system.degree, 1)
        return state.progress.outcome.log.add(self.request, at, mu=mu, step=length, newton_steps=~jnp.isnan(length))

    def _certificate_tolerance(self, growth: Scalar, best: Outcome) -> Scalar:
        """The run's own, but loose once κ has outgrown any solution, and strict after one has nearly been found."""
        strict, loose = self.system.settings.strict_certificate, self.system.settings.loose_certificate
        tolerance = jnp.where(growth < strict**-2, self.parameters.certificate, loose)
        return jnp.where(best.is_near(self.request.tol), strict, tolerance)

    def _needs_refining(self, step: Step, trend: Trend, progress: Progress) -> Bool[Array, ""]:
        late = jnp.minimum(trend.residual_share, progress.least_error) <= self._refine_below
        return late | (trend.kappa_growth(step) > 1)

    @property
    def _refine_below(self) -> Scalar:
        return jnp.maximum(self.parameters.refine_below, self.request.tol / self.system.settings.solve_accuracy)

"""The middle loop of Algorithm 1: Newton steps in x at one μ, until δ ≤ β."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._jax.records import record, select
from ..._kkt.equations import KKT, Accuracy, Regularisation
from ..._kkt.layout import RowVector, Scalar
from ..._kkt.refinement import solve_refined
from ..._kkt.scales import Magnitudes, Scaler, Scales
from ..._kkt.system import Point, System
from ..termination import residual_scales
from . import constants
from .centring import centre_scenarios
from .equations import NewtonStep, right_side


@record
class Descent:
    """A point whose scenarios are centred, and the Newton step from there."""

    point: Point
    magnitudes: Magnitudes
    step: NewtonStep
    steps: Int[Array, ""]
    setbacks: Int[Array, ""]
    """The steps that failed to lower δ from below 1, where Newton's method should converge quickly."""
    length: Scalar
    """Of the last step."""
    regularisation: Regularisation
    going: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Descender:
    """Everything that is fixed while η(·, μ) is minimised."""

    system: System
    scaler: Scaler
    target: RowVector
    """The barrier's weight in each row."""
    mu: Scalar
    tol: Scalar
    """Of the linear solves."""
    max_steps: int

    def descend(
        self,
        point: Point,
        magnitudes: Magnitudes,
        beta: Scalar,
        theta: Scalar,
        at_least: Array,
        wanted: Bool[Array, ""],
    ) -> Descent:
        """Takes at least `at_least` steps, and goes on until δ ≤ β or rounding stops δ from falling."""
        system = self.system

        def iterate(state: Descent) -> Descent:
            # The first pass has no step yet. It only centres, so that each routine is compiled once.
            before = state.step.proximity(self.mu)
            stepping = jnp.isfinite(before)
            length = self._armijo_length(state.point, state.step, theta)
            point = select(stepping, self._moved(state.point, state.step, length), state.point)
            expected = jnp.maximum(beta, (1 - length) * before)
            tolerance = jnp.fmin(constants.CENTRING_SHARE * expected, constants.LOOSEST_CENTRING)
            point = centre_scenarios(system, state.magnitudes, point, self.target, tolerance, state.going).point
            magnitudes, step, accuracy = self._newton_step(point, state.regularisation)

            steps, delta = state.steps + stepping.astype(int), step.proximity(self.mu)
            regularisation = state.regularisation.adapted(accuracy, failed=~jnp.isfinite(delta))
            setbacks = state.setbacks + ((before < 1) & (delta >= before)).astype(int)
            settled = (steps >= at_least) & ((delta <= beta) | (setbacks >= constants.SETBACKS))
            going = ~settled & (steps < self.max_steps) & (regularisation.most < constants.MOST_REGULARISATION)
            length = jnp.where(stepping, length, state.length)
            return Descent(point, magnitudes, step, steps, setbacks, length, regularisation, going)

        unknown, zero = jnp.full((), jnp.nan, system.dtype), jnp.asarray(0)
        nowhere = NewtonStep(jax.tree.map(jnp.zeros_like, point), jnp.zeros_like(point.slack), unknown, unknown)
        start = Descent(point, magnitudes, nowhere, zero, zero, unknown, Regularisation.usual(system), wanted)
        return system.devices.while_loop(lambda state: state.going, iterate, start)

    def _newton_step(self, point: Point, regularisation: Regularisation) -> tuple[Magnitudes, NewtonStep, Accuracy]:
        system, settings, residuals = self.system, self.system.settings, self.system.residuals(point)
        # If the optimal set is unbounded, the barrier drives variables far out along it. That must excuse no error.
        far = settings.eps**-constants.FARTHEST_POWER * system.units.v
        magnitudes = self.scaler.at(system, dataclasses.replace(point, v=jnp.clip(point.v, -far, far))).magnitudes
        scales = Scales(system, point, magnitudes)
        allowed = jax.tree.map(
            lambda divisor: settings.solve_tolerance * self.tol * divisor, residual_scales(scales, residuals, self.tol)
        )
        kkt = KKT.factor(scales, residuals.Qv, regularisation, by_scenario=True)
        solution, accuracy = solve_refined(kkt, right_side(system, point, residuals, self.target), lambda: allowed)
        return magnitudes, NewtonStep.of(system, point, self.target, solution), accuracy

    def _armijo_length(self, point: Point, step: NewtonStep, theta: Scalar) -> Scalar:
        """Backtracks from θ until η falls enough, as it surely does within the damped step 1/(1 + δ).

        The test moves each y along its tangent and not to its centre. That bounds η from above, agrees with it to
        second order, needs no solve, and proves that every scenario still has an interior at the new x.
        """
        system, settings, damped = self.system, self.system.settings, 1 / (1 + step.proximity(self.mu))
        # A step multiplies each slack by 1 + length·slope − length²·curvature.
        slope, curvature = step.change.slack / point.slack, step.row_curvature / point.slack

        def too_long(length: Scalar) -> Bool[Array, ""]:
            by_row = self.target * (length * slope - jnp.log1p(length * (slope - length * curvature)))
            above_tangent = system.sum_rows(by_row) + length**2 * step.cost_curvature / 2
            return (length > damped) & (above_tangent > (1 - constants.ARMIJO_DECREASE) * length * step.energy)

        spare = 1 - constants.LEAST_SLACK_SHARE
        longest = 2 * spare / system.max(jnp.sqrt(slope**2 + 4 * spare * jnp.maximum(curvature, 0)) - slope)
        return system.devices.while_loop(
            too_long, lambda length: settings.backtracking * length, jnp.fmin(theta, longest)
        )

    def _moved(self, point: Point, step: NewtonStep, length: Scalar) -> Point:
        """The step in x, with each scenario's tangent as the first guess at its new centre."""
        moved = point.moved(length, step.change)
        slack = moved.slack - length**2 * step.row_curvature
        least_dual = constants.LEAST_SLACK_SHARE * self.target / slack
        return Point(moved.v, slack, jnp.where(self.system.inequality, jnp.maximum(moved.dual, least_dual), moved.dual))

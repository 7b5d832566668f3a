"""The middle loop of Algorithm 1: Newton steps in x at one μ, until δ ≤ β."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._flow import loop
from ..._newton.layout import RowVector, Scalar
from ..._newton.refinement import solve_refined
from ..._newton.schur import Newton, multiply, regularisation
from ..._newton.sizes import Gauge, Sizes
from ..._newton.system import Point, System
from ..._pytree import record, select
from ..termination import yardsticks
from .centring import centre_scenarios
from .equations import Direction, right_side

_REFINEMENTS = 4
_SETBACKS = 4
"""After this many, δ is taken to be rounding error."""
_CENTRING, _LOOSEST_CENTRING = 0.1, 0.5
"""The error that may be left in the scenarios, as a share of the δ expected at their x, and at most."""
_DECREASE, _MARGIN, _BACKTRACK = 0.35, 0.1, 0.85
"""A step must gain this share of what its slope promises and keep this share of each slack, or shrink by this."""


@record
class Descent:
    """A point whose scenarios are centred, and the Newton direction there."""

    point: Point
    sizes: Sizes
    direction: Direction
    steps: Int[Array, ""]
    setbacks: Int[Array, ""]
    """The steps that failed to lower δ from below 1, where Newton's method should converge quickly."""
    length: Scalar
    """Of the last step."""
    boost: Scalar
    """The factor on the regularisation, which grows when a factorisation fails."""
    going: Bool[Array, ""]


class Descender:
    """Everything that is fixed while η(·, μ) is minimised. `target` is the barrier's weight in each row."""

    def __init__(
        self, system: System, gauge: Gauge, target: RowVector, mu: Scalar, tol: Scalar, max_steps: int
    ) -> None:
        self.system, self.gauge, self.target, self.mu = system, gauge, target, mu
        self.tol, self.max_steps = tol, max_steps

    def descend(
        self, point: Point, sizes: Sizes, beta: Scalar, theta: Scalar, at_least: Array, wanted: Bool[Array, ""]
    ) -> Descent:
        """Takes `at_least` so many steps, and goes on until δ ≤ β or rounding stops δ from falling."""

        def iterate(state: Descent) -> Descent:
            # The first pass has no direction yet. It only centres, so that each routine is compiled once.
            before = state.direction.proximity(self.mu)
            stepping = jnp.isfinite(before)
            length = self._length(state.point, state.direction, theta)
            point = select(stepping, self._moved(state.point, state.direction, length), state.point)
            expected = jnp.maximum(beta, (1 - length) * before)
            tolerance = jnp.fmin(_CENTRING * expected, _LOOSEST_CENTRING)
            centring = centre_scenarios(self.system, state.sizes, point, self.target, tolerance, state.going)
            point = centring.point
            sizes, direction = self._direction(point, state.boost)

            steps, delta = state.steps + stepping.astype(int), direction.proximity(self.mu)
            boost = jnp.where(jnp.isfinite(delta), state.boost, 100 * state.boost)
            setbacks = state.setbacks + ((before < 1) & (delta >= before)).astype(int)
            settled = (steps >= at_least) & ((delta <= beta) | (setbacks >= _SETBACKS))
            going = ~settled & (steps < self.max_steps) & (boost < 1e7)
            length = jnp.where(stepping, length, state.length)
            return Descent(point, sizes, direction, steps, setbacks, length, boost, going)

        unknown = jnp.full((), jnp.nan, self.system.dtype)
        nowhere = Direction(jax.tree.map(jnp.zeros_like, point), jnp.zeros_like(point.slack), unknown, unknown)
        start = Descent(point, sizes, nowhere, jnp.asarray(0), jnp.asarray(0), unknown, jnp.ones_like(unknown), wanted)
        return loop(lambda state: state.going, iterate, start)

    def _direction(self, point: Point, boost: Scalar) -> tuple[Sizes, Direction]:
        system = self.system
        values = system.evaluate(point)
        # If the optimal set is unbounded, the barrier drives variables far out along it. That must excuse no error.
        far = float(jnp.finfo(system.dtype).eps) ** -0.375 * system.units.v
        sizes = self.gauge.sizes(system, dataclasses.replace(point, v=jnp.clip(point.v, -far, far)), values)
        solve = functools.partial(Newton.at(system, point, values.bends, sizes, boost).solve, system)
        exact = functools.partial(multiply, system, point, values.bends)
        allowed = jax.tree.map(lambda size: self.tol / 10 * size, yardsticks(system, values, sizes, self.tol))
        rhs = right_side(system, point, values, self.target)
        solution, _ = solve_refined(
            system, solve, exact, lambda: regularisation(system, sizes, boost), lambda: allowed, rhs, _REFINEMENTS
        )
        return sizes, Direction.of(system, point, self.target, solution)

    def _length(self, point: Point, direction: Direction, theta: Scalar) -> Scalar:
        """Backtracks from θ until η falls enough, as it surely does within the damped step 1/(1 + δ).

        The test moves each y along its tangent and not to its centre. That bounds η from above, agrees with it to
        second order, needs no solve, and proves that every scenario still has an interior at the new x.
        """
        rise, sag = direction.change.slack / point.slack, direction.sag / point.slack
        damped = 1 / (1 + direction.proximity(self.mu))

        def too_long(length: Scalar) -> Bool[Array, ""]:
            by_row = self.target * (length * rise - jnp.log1p(length * (rise - length * sag)))
            above_tangent = self.system.sum_rows(by_row) + length**2 * direction.cost_curvature / 2
            return (length > damped) & (above_tangent > (1 - _DECREASE) * length * direction.energy)

        # Each slack is multiplied by 1 + length·rise − length²·sag, which comes down to the margin at 1/pressure.
        spare = 1 - _MARGIN
        pressure = self.system.max(jnp.sqrt(rise**2 + 4 * spare * jnp.maximum(sag, 0)) - rise) / (2 * spare)
        return jax.lax.while_loop(too_long, lambda length: _BACKTRACK * length, jnp.fmin(theta, 1 / pressure))

    def _moved(self, point: Point, direction: Direction, length: Scalar) -> Point:
        """The step in x, with each scenario's tangent as the first guess at its new centre."""
        moved = point.moved(length, direction.change)
        slack = moved.slack - length**2 * direction.sag
        dual = jnp.where(self.system.barrier, jnp.maximum(moved.dual, _MARGIN * self.target / slack), moved.dual)
        return Point(moved.v, slack, dual)

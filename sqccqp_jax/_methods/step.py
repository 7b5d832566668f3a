"""One predictor-corrector step of the homogeneous model.

Andersen and Ye's model adds a scale τ and its complement κ, and Newton's method on it tends either to a solution or,
as τ → 0, to a certificate. Here τ is divided out after each step, so the iterate is a point of the user's problem, and
all that remains of the model is one scalar t = Δτ/τ. With r the residuals and e = s·λ − floor, a direction solves

    K (dv, dλ) = −(η + t) r + (0, (2t·e − c) / λ)       K is the Newton matrix
    λ ds + s dλ = c − 2t·e,     dκ = c_κ − 2t·κ
    t (Σe + κ) = ⟨r_dual, dv⟩ − ⟨r_primal, dλ⟩ + Σc + c_κ + η (Σe + κ)

where η is the share of the residuals to remove and c the change asked of the products. A step of length α moves the
point by α / (1 + αt) times the direction. The direction is linear in t, which costs one more solve an iteration.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._newton.layout import Pair, Quadratics, RowVector, Scalar, Vector
from .._newton.refinement import Accuracy, solve_refined
from .._newton.schur import Newton, multiply, over_dual, regularisation
from .._newton.sizes import Sizes
from .._newton.system import Evaluation, Point, System
from .._pytree import record, select
from .emphasis import emphasis
from .termination import complementarity

_REFINEMENTS = 4
_MOST_SURGE = 3
"""From 2 to 5 does as well, and 20 does harm."""

Bordered = tuple[Vector, RowVector, Scalar]
"""dv, dλ and t, or the right-hand sides of their equations."""


@record
class Iterate:
    point: Point
    kappa: Scalar


@record
class Step:
    iterate: Iterate
    length: Scalar
    """α, which is 0 if the step failed."""
    progress: Scalar
    """The share by which the residuals of the homogeneous model fell."""
    growth: Scalar
    """1 / (1 + αt), the factor by which an iterate that is diverging grew, and 1 for one that is not."""
    expected: Quadratics
    """The multipliers of the quadratic rows, if they grow in the next step as they did in this one."""
    accuracy: Accuracy

    @classmethod
    def standing(cls, system: System, iterate: Iterate, length: float, progress: float) -> "Step":
        """One that stays where it is."""
        one = jnp.ones((), system.dtype)
        return cls(
            iterate,
            length * one,
            progress * one,
            one,
            system.quadratics(iterate.point.dual),
            Accuracy(0 * one, jnp.zeros(2, bool)),
        )


@record
class _Goal:
    reduction: Scalar
    """η."""
    missed: tuple[ArrayLike, ArrayLike]
    """The second-order terms of the residuals, as far as they are known."""
    products: RowVector
    """c."""
    kappa: Scalar
    """c_κ."""


@record
class _Direction:
    change: Iterate
    tau: Scalar
    """t."""
    reach: Scalar
    """The α at which a slack, a multiplier, τ or κ comes to zero."""
    scale_reach: Scalar
    """The same for τ and κ alone."""


class Stepper:
    """Everything that is fixed while the directions from one iterate are sought."""

    def __init__(
        self,
        system: System,
        last: Step,
        values: Evaluation,
        sizes: Sizes,
        floor: RowVector | None,
        boost: Scalar,
        bold,
        embedded,
    ) -> None:
        self.embedded = embedded
        self.system, self.values, self.floor, self.boost = system, values, floor, boost
        self.sizes = sizes
        self.point, self.kappa = last.iterate.point, last.iterate.kappa
        # Multipliers can grow manyfold in a step: all of them on the way to a certificate, and one scenario's when it
        # begins to hem x in. H must expect their rows' curvature to grow with them, or v overshoots and swings.
        self.growth, self.expected = last.growth, last.expected
        self.quad_duals = system.quadratics(self.point.dual)
        self.solve = functools.partial(
            Newton.at(system, self.point, values.bends, sizes, boost, self.expected).solve, system
        )
        self.over_dual, self.primal_residual = over_dual(system, self.point), values.primal_residual
        self.excess = complementarity(system, self.point, floor)
        self.total = system.sum_rows(jnp.abs(self.excess)) + self.kappa
        self.emphasis = emphasis(system, jnp.where(bold, self.point.dual, 0))
        self.mu = self.total / (system.sum_rows(self.emphasis) + 1)
        # A product below its floor is outside the model, and is simply pulled back up.
        self.scaling = self.excess if floor is None else jnp.maximum(self.excess, 0)

        self.per_tau = self.solve(self._tau_rhs())
        # In exact arithmetic this is at least κ. If it is far below, the factorisation has failed.
        self.resistance = self.total - self._response(self.per_tau)

    def step(self, allowed_error: Callable[[], Pair], careful: Bool[Array, ""], bold: Bool[Array, ""]) -> Step:
        """Predicts, corrects and moves. If `careful` the last solve is refined, and if `bold` the step overshoots."""
        system = self.system
        affine = _Goal(jnp.ones_like(self.kappa), (0, 0), -self.excess, -self.kappa)
        goal = self._corrected(self._direction(affine, self._solve_bordered(self._rhs(affine))))
        solution, accuracy = solve_refined(
            system,
            self._solve_bordered,
            self._multiply_bordered,
            lambda: regularisation(system, self.sizes, self.boost),
            allowed_error,
            self._rhs(goal),
            _REFINEMENTS,
            careful,
        )
        direction = self._direction(goal, solution)

        # The nearer the predictor came to the end, the nearer the step may go to the boundary.
        margin = jnp.where(bold, jnp.clip(jnp.sqrt(1 - goal.reduction), 1e-3, 1e-2), 0.1)
        length = self._length(direction, margin, bold)
        sound = jnp.isfinite(direction.tau + system.sum(direction.change.point.v))
        sound &= ((self.resistance > self.kappa / 10) | ~self.embedded) & (length > 1e-5)
        # Near a degenerate solution rounding can swamp a solve, and more regularisation cures that. Far from one, it
        # is the regularisation that makes the error.
        sound &= (accuracy.error < 1e3) | accuracy.biased.any() | (self.boost.max() > 1e3)
        growth, progress = 1 / (1 + length * direction.tau), length * goal.reduction
        here = Iterate(self.point, self.kappa)
        moved = jax.tree.map(lambda value, change: value + length * growth * change, here, direction.change)
        point = self._put_back(moved.point, margin / 2, jnp.where(bold, 0.3 * (1 - progress) * self.mu, 0))
        most, growth = jnp.where(bold, _MOST_SURGE, 1), jnp.where(growth > 1.2, growth, 1)
        expected = jax.tree.map(
            lambda new, old: new * jnp.fmax(jnp.minimum(new / old, most), growth),
            system.quadratics(point.dual),
            self.quad_duals,
        )
        taken = Step(Iterate(point, moved.kappa), length, progress, growth, expected, accuracy)
        return select(sound, taken, Step.standing(system, here, length=0, progress=0))

    def _length(self, direction: _Direction, margin: Scalar, bold: Bool[Array, ""]) -> Scalar:
        inside = jnp.minimum(1, (1 - margin) * direction.reach)
        # Among many rows a few always block the step. Passing them, and putting them back inside, gains as much as
        # Gondzio's correctors do without their solves, and leaves a residual only in those rows.
        beyond = jnp.minimum(jnp.minimum(4 * inside, 0.6 + 0.4 * inside), 0.99 * direction.scale_reach)
        length = jnp.where(bold, jnp.maximum(inside, beyond), inside)
        if all(stage.Q is None for stage in self.system.stages):
            return length
        # The multipliers may grow at most twice as much as H expects.
        return jnp.minimum(length, (1 - 0.5 / self.growth) / jnp.maximum(-direction.tau, 1e-3))

    def _put_back(self, point: Point, kept: Scalar, least: Scalar) -> Point:
        """Reflects slacks and multipliers that passed zero, and leaves each at least the share `kept`.

        Of each pair, the one that fell more is then raised until its μ is `least`.
        """

        def reflected(new: RowVector, old: RowVector) -> RowVector:
            # Only by half: a full reflection after a long step can raise μ, and then the iteration cycles.
            return jnp.maximum(jnp.maximum(new, -new / 2), kept * old)

        slack, dual = reflected(point.slack, self.point.slack), reflected(point.dual, self.point.dual)
        slack_fell = point.slack * self.point.dual < point.dual * self.point.slack
        lift = jnp.maximum(least * self.emphasis / (slack * dual), 1)
        return Point(
            point.v,
            jnp.where(self.system.barrier & slack_fell, lift * slack, slack),
            jnp.where(self.system.barrier, jnp.where(slack_fell, dual, lift * dual), point.dual),
        )

    def _response(self, change: Pair) -> Scalar:
        system, values = self.system, self.values
        return system.inner(values.dual_residual, change[0]) - system.sum_rows(self.primal_residual * change[1])

    def _rhs(self, goal: _Goal) -> Bordered:
        """The terms of the equations that hold no unknown."""
        drift = self.system.sum_rows(goal.products) + goal.kappa + goal.reduction * self.total
        return (
            -goal.reduction * self.values.dual_residual - goal.missed[0],
            -goal.reduction * self.primal_residual - goal.missed[1] - goal.products * self.over_dual,
            drift if self.floor is None else jnp.zeros_like(drift),
        )

    def _tau_rhs(self) -> Pair:
        """What t adds to the right-hand side of K."""
        return -self.values.dual_residual, 2 * self.scaling * self.over_dual - self.primal_residual

    def _solve_bordered(self, rhs: Bordered) -> Bordered:
        at_zero = self.solve(rhs[:2])
        tau = jnp.where(self.embedded, (self._response(at_zero) + rhs[2]) / self.resistance, 0)
        return at_zero[0] + tau * self.per_tau[0], at_zero[1] + tau * self.per_tau[1], tau

    def _multiply_bordered(self, solution: Bordered) -> Bordered:
        change, tau, slope = solution[:2], solution[2], self._tau_rhs()
        stationarity, rows = multiply(self.system, self.point, self.values.bends, change, self.expected)
        return stationarity - tau * slope[0], rows - tau * slope[1], tau * self.total - self._response(change)

    def _direction(self, goal: _Goal, solution: Bordered) -> _Direction:
        system, point, (dv, ddual, tau) = self.system, self.point, solution
        dslack = (goal.products - 2 * tau * self.scaling - point.slack * ddual) * self.over_dual
        dkappa = goal.kappa - 2 * tau * self.kappa
        of_rows = system.max(jnp.where(system.barrier, jnp.maximum(-dslack / point.slack, -ddual * self.over_dual), 0))
        of_scales = jnp.maximum(-dkappa / self.kappa, 0)
        reach, scale_reach = (1 / jnp.maximum(fall - tau, 0.5) for fall in (jnp.maximum(of_rows, of_scales), of_scales))
        return _Direction(Iterate(Point(dv, dslack, ddual), dkappa), tau, reach, scale_reach)

    def _corrected(self, predictor: _Direction) -> _Goal:
        """Mehrotra's goal. The equations are only bilinear, so their second-order terms are known in full."""
        system, point, change, tau = self.system, self.point, predictor.change.point, predictor.tau
        # Mehrotra's cube, but less where the predictor is short, since the step will pass the rows that blocked it.
        short = jnp.maximum(1 - predictor.reach, 0.01)
        centring = short**2 * jnp.minimum(short, 0.3)
        products = (tau * point.slack + change.slack) * (tau * point.dual + change.dual)
        products = products if self.floor is None else products - tau**2 * self.floor
        kappa = tau * (tau * self.kappa + predictor.change.kappa)
        bends = system.bends(change.v)
        rows = jnp.where(system.active, system.row_curvature(bends, change.v) / 2, 0)
        # A growth of the multipliers that H expects is not missed.
        unexpected = jax.tree.map(
            lambda dual, ddual, expected: jnp.where(self.growth == 1, dual + ddual - expected, 0),
            self.quad_duals,
            system.quadratics(change.dual),
            self.expected,
        )
        return _Goal(
            1 - centring,
            (system.dual_curvature(bends, unexpected), rows),
            jnp.where(system.barrier, centring * self.mu * self.emphasis - self.excess - products, 0),
            centring * self.mu - self.kappa - kappa,
        )

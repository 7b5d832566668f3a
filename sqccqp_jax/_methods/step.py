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

from .._knobs import E
from .._newton.refinement import refine
from .._newton.schur import Newton, Pair, multiply, over_dual
from .._newton.sizes import Sizes
from .._newton.system import Evaluation, Point, RowVector, Scalar, System
from .._pytree import record
from .termination import complementarity

_REFINEMENTS = 4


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
    """Everything that is fixed while one iterate's directions are sought."""

    def __init__(
        self,
        system: System,
        iterate: Iterate,
        values: Evaluation,
        sizes: Sizes,
        floor: RowVector | None,
        boost: Scalar,
        growth: Scalar,
    ) -> None:
        self.system, self.point, self.kappa, self.values, self.floor = (
            system,
            iterate.point,
            iterate.kappa,
            values,
            floor,
        )
        self.growth = jnp.where(growth > E("GT", 1.2), growth, 1) ** E("GP", 1)
        self.solve = functools.partial(
            Newton.at(system, self.point, values.bends, sizes, boost, self.growth).solve, system
        )
        self.over_dual = over_dual(system, self.point)
        self.excess = complementarity(system, self.point, floor)
        self.total = system.sum_rows(jnp.abs(self.excess)) + self.kappa
        self.mu = self.total / (system.slack_count + 1)
        # A product below its floor is outside the model, and is simply pulled back up.
        self.scaling = self.excess if floor is None else jnp.maximum(self.excess, 0)

        self.tau_rhs = (-values.dual_residual, 2 * self.scaling * self.over_dual - values.primal_residual)
        self.per_tau = self.solve(self.tau_rhs)
        # In exact arithmetic this is at least κ. If it is not, the factorisation has failed.
        self.resistance = self.total - self._response(self.per_tau)

    def step(self, allowed_error: Pair, careful: Bool[Array, ""], bold: Bool[Array, ""]) -> Step:
        """Predicts, corrects and moves. If `careful` the last solve is refined, and if `bold` the step overshoots."""
        predictor = _Goal(jnp.ones_like(self.kappa), (0, 0), -self.excess, -self.kappa)
        goal = self._corrected(self._direction(predictor))
        exact = functools.partial(multiply, self.system, self.point, self.values.bends, growth=self.growth)
        steps = jnp.where(careful, _REFINEMENTS, 0)
        direction = self._direction(
            goal, functools.partial(refine, self.system, self.solve, exact, allowed_error, steps)
        )

        length = jnp.minimum(1, jnp.where(bold, E("FR", 0.99), E("FC", 0.9)) * direction.reach)
        # Among many rows a few always block the step. Passing them, and putting them back inside, gains as much as
        # Gondzio's correctors do without their solves, and leaves a residual only in those rows.
        beyond = jnp.minimum(jnp.minimum(E("OV", 2) * length, (1 + length) / 2), 0.99 * direction.scale_reach)
        length = jnp.where(bold, jnp.maximum(length, beyond), length)
        if any(stage.Q is not None for stage in self.system.stages):
            length = jnp.minimum(length, (1 - 1 / (E("GC", 2) * self.growth)) / jnp.maximum(-direction.tau, 1e-3))
        if __import__("os").environ.get("DBG"):
            jax.debug.print(
                "    t={} res={} tot={} dv={} dl={} reach={} v={}",
                direction.tau,
                self.resistance,
                self.total,
                abs(direction.change.point.v).max(),
                abs(direction.change.point.dual).max(),
                direction.reach,
                abs(self.point.v).max(),
            )
        sound = jnp.isfinite(direction.tau + direction.reach + self.system.sum(direction.change.point.v))
        sound &= (self.resistance > E("RK", 0.1) * self.kappa) & (length > E("ML", 1e-5))
        length = jnp.where(sound, length, 0)
        stride = length / (1 + length * direction.tau)
        here = Iterate(self.point, self.kappa)
        moved = jax.tree.map(
            lambda value, change: jnp.where(sound, value + stride * change, value), here, direction.change
        )
        product = jnp.where(bold & sound, E("CP", 0.3) * (1 - length * goal.reduction) * self.mu, 0)
        return Step(
            Iterate(self._put_back(moved.point, product), moved.kappa),
            length,
            length * goal.reduction,
            1 / (1 + length * direction.tau),
        )

    def _put_back(self, point: Point, product: Scalar) -> Point:
        """Keeps slacks and multipliers positive, and raises the one that fell more until s·λ reaches `product`."""
        slack = jnp.maximum(point.slack, E("CL", 0.005) * self.point.slack)
        dual = jnp.maximum(point.dual, E("CL", 0.005) * self.point.dual)
        slack_fell = point.slack * self.point.dual < point.dual * self.point.slack
        lift = jnp.maximum(product / (slack * dual), 1)
        barrier = self.system.barrier
        return Point(
            point.v,
            jnp.where(barrier & slack_fell, lift * slack, slack),
            jnp.where(barrier, jnp.where(slack_fell, dual, lift * dual), point.dual),
        )

    def _response(self, change: Pair) -> Scalar:
        values = self.values
        return self.system.inner(values.dual_residual, change[0]) - self.system.sum_rows(
            values.primal_residual * change[1]
        )

    def _direction(self, goal: _Goal, improve: Callable[[Pair, Pair], Pair] | None = None) -> _Direction:
        system, point, values = self.system, self.point, self.values
        rhs = (
            -goal.reduction * values.dual_residual - goal.missed[0],
            -goal.reduction * values.primal_residual - goal.missed[1] - goal.products * self.over_dual,
        )
        drift = system.sum_rows(goal.products) + goal.kappa + goal.reduction * self.total if self.floor is None else 0
        solved = self.solve(rhs)
        tau = (self._response(solved) + drift) / self.resistance
        rhs, solved = jax.tree.map(
            lambda fixed, slope: fixed + tau * slope, (rhs, solved), (self.tau_rhs, self.per_tau)
        )
        dv, ddual = solved if improve is None else improve(rhs, solved)

        dslack = (goal.products - 2 * tau * self.scaling - point.slack * ddual) * self.over_dual
        dkappa = goal.kappa - 2 * tau * self.kappa
        of_rows = system.max(jnp.where(system.barrier, jnp.maximum(-dslack / point.slack, -ddual * self.over_dual), 0))
        of_scales = jnp.maximum(-dkappa / self.kappa, 0)
        reach, scale_reach = (1 / jnp.maximum(fall - tau, 0.5) for fall in (jnp.maximum(of_rows, of_scales), of_scales))
        return _Direction(Iterate(Point(dv, dslack, ddual), dkappa), tau, reach, scale_reach)

    def _corrected(self, predictor: _Direction) -> _Goal:
        """Mehrotra's goal. The equations are only bilinear, so their second-order terms are known in full."""
        system, point, change, tau = self.system, self.point, predictor.change.point, predictor.tau
        length = jnp.minimum(predictor.reach, 1)
        centring = jnp.clip((1 - length) ** 3, 1e-6, E("SMAX", 0.2))
        products = (tau * point.slack + change.slack) * (tau * point.dual + change.dual)
        products = products if self.floor is None else products - tau**2 * self.floor
        kappa = tau * (tau * self.kappa + predictor.change.kappa)
        bends = system.bends(change.v)
        rows = jnp.where(system.active, system.row_curvature(bends, change.v) / 2, 0)
        # A predictor that cannot go far overstates the curvature that the step will meet.
        trust, row_trust = jnp.minimum(1, E("DM", 10) * length), length ** E("QP", 0.5)
        return _Goal(
            1 - centring,
            (
                jnp.where(self.growth > 1, E("GD", 0.0), 1) * row_trust * system.dual_curvature(bends, change.dual),
                row_trust * rows,
            ),
            jnp.where(system.barrier, centring * self.mu - self.excess - trust * products, 0),
            centring * self.mu - self.kappa - trust * kappa,
        )

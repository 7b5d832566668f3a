"""One predictor-corrector step of the homogeneous model.

Andersen and Ye's model adds a scale τ and its complement κ, and Newton's method on it tends either to a solution or,
as τ → 0, to a certificate. Here τ is divided out after each step, so the iterate is a point of the user's problem, and
all that remains of the model is one scalar t = Δτ/τ. With r the residuals and e = s·λ − floor, a direction solves

    K (dv, dλ) = −(η + t) r + (0, (2t·e − c) / λ)       K is the Newton matrix
    λ ds + s dλ = c − 2t·e,     dκ = c_κ − 2t·κ
    t (Σe + κ) = ⟨r_dual, dv⟩ − ⟨r_primal, dλ⟩ + Σc + c_κ + η (Σe + κ)

where η is the share of the residuals to remove and c the change asked of the products. A step of length α moves the
point by α / (1 + αt) times the direction. Because K is symmetric, one solve per iteration gives t for any goal.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._knobs import E
from .._newton.refinement import refined_solve
from .._newton.schur import Newton, Pair, multiply, over_dual
from .._newton.sizes import Sizes
from .._newton.system import Evaluation, Point, RowVector, Scalar, System
from .._pytree import record, select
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


@record
class _Goal:
    reduction: Scalar
    """η."""
    residuals: Pair
    """The change asked of the residuals, with its second-order correction."""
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


@record
class _Search:
    """The goal as corrected so far, and the best direction."""

    goal: _Goal
    direction: _Direction
    count: Int[Array, ""]
    improving: Bool[Array, ""]


class Stepper:
    """Everything that is fixed while one iterate's directions are sought."""

    def __init__(
        self, system: System, iterate: Iterate, values: Evaluation, sizes: Sizes, floor: RowVector | None, boost: Scalar
    ) -> None:
        self.system, self.point, self.kappa, self.values, self.floor = (
            system,
            iterate.point,
            iterate.kappa,
            values,
            floor,
        )
        self.solve = functools.partial(Newton.at(system, self.point, values.bends, sizes, boost).solve, system)
        self.over_dual = over_dual(system, self.point)
        self.excess = complementarity(system, self.point, floor)
        self.total = system.sum_rows(jnp.abs(self.excess)) + self.kappa
        self.mu = self.total / (system.slack_count + 1)
        # A product below its floor is outside the model, and is simply pulled back up.
        self.scaling = self.excess if floor is None else jnp.maximum(self.excess, 0)

        self.probe = self.solve((values.dual_residual, -values.primal_residual))
        self.per_tau = (-values.dual_residual, 2 * self.scaling * self.over_dual - values.primal_residual)
        self.resistance = jnp.maximum(self.total - self._response(self.per_tau), self.kappa)

    def step(self, allowed_error: Pair, careful: Bool[Array, ""]) -> Step:
        """Predicts, corrects, and recentres while steps stay short. If `careful`, solves are refined."""

        def refine_goal(search: _Search) -> _Search:
            choice = jnp.minimum(search.count, 2)
            goal = jax.lax.switch(
                choice, [lambda goal, _: goal, self._corrected, self._recentred], search.goal, search.direction
            )
            direction = self._direction(goal, allowed_error, careful & (search.count > 0))
            gain = jnp.where(search.count < 2, jnp.inf, direction.reach / search.direction.reach)
            direction = select(gain > 1, direction, search.direction)
            short = (search.count == 0) | ((direction.reach < E("GSTOP", 0.6)) & (search.count <= E("G", 2)))
            return _Search(goal, direction, search.count + 1, short & (gain > 1.01))

        values, one = self.values, jnp.ones_like(self.kappa)
        predictor = _Goal(one, (-values.dual_residual, -values.primal_residual), -self.excess, -self.kappa)
        here = Iterate(self.point, self.kappa)
        nothing = _Direction(jax.tree.map(jnp.zeros_like, here), 0 * one, one)
        search = _Search(predictor, nothing, jnp.asarray(0), jnp.asarray(True))
        search = jax.lax.while_loop(lambda search: search.improving, refine_goal, search)

        direction = search.direction
        sound = jnp.isfinite(direction.tau + direction.reach + self.system.sum(direction.change.point.v))
        length = jnp.where(sound, jnp.minimum(1, E("FR", 0.99) * direction.reach), 0)
        stride = length / (1 + length * direction.tau)
        moved = jax.tree.map(
            lambda value, change: jnp.where(sound, value + stride * change, value), here, direction.change
        )
        return Step(moved, length, length * search.goal.reduction)

    def _response(self, rhs: Pair) -> Scalar:
        """⟨r_dual, dv⟩ − ⟨r_primal, dλ⟩ for the solution of a right-hand side."""
        return self.system.inner(self.probe[0], rhs[0]) + self.system.sum_rows(self.probe[1] * rhs[1])

    def _direction(self, goal: _Goal, allowed_error: Pair, careful: Bool[Array, ""]) -> _Direction:
        system, point = self.system, self.point
        rhs = goal.residuals[0], goal.residuals[1] - goal.products * self.over_dual
        drift = system.sum_rows(goal.products) + goal.kappa + goal.reduction * self.total if self.floor is None else 0
        tau = (self._response(rhs) + drift) / self.resistance
        rhs = jax.tree.map(lambda fixed, slope: fixed + tau * slope, rhs, self.per_tau)
        exact = functools.partial(multiply, system, point, self.values.bends)
        dv, ddual = refined_solve(system, self.solve, exact, rhs, allowed_error, jnp.where(careful, _REFINEMENTS, 0))

        dslack = (goal.products - 2 * tau * self.scaling - point.slack * ddual) * self.over_dual
        dkappa = goal.kappa - 2 * tau * self.kappa
        shrinkage = system.max(jnp.maximum(-dslack / point.slack, -ddual * self.over_dual))
        shrinkage = jnp.maximum(jnp.maximum(shrinkage, -dkappa / self.kappa), 0)
        return _Direction(Iterate(Point(dv, dslack, ddual), dkappa), tau, 1 / jnp.maximum(shrinkage - tau, 0.5))

    def _products(self, direction: _Direction, length: Scalar | float) -> tuple[RowVector, Scalar]:
        """e and τκ after a step, before τ is divided out."""
        tau, change = 1 + length * direction.tau, direction.change
        product = (tau * self.point.slack + length * change.point.slack) * (
            tau * self.point.dual + length * change.point.dual
        )
        excess = product if self.floor is None else product - tau**2 * self.floor
        return jnp.where(self.system.barrier, excess, 0), tau * (tau * self.kappa + length * change.kappa)

    def _corrected(self, goal: _Goal, predictor: _Direction) -> _Goal:
        """Mehrotra's goal. The equations are only bilinear, so their second-order terms are known in full."""
        system, change = self.system, predictor.change.point
        length = jnp.minimum(predictor.reach, 1)
        centring = jnp.clip((1 - length) ** 3, 1e-6, E("SMAX", 0.3))
        bends = system.bends(change.v)
        # A predictor that cannot go far overstates the curvature that the step will meet.
        trust = jnp.minimum(1, E("DM", 10) * length)
        qtrust = jnp.minimum(1, E("QM", 1) * length) ** E("QP", 1)
        curvature = system.dual_curvature(bends, change.dual), system.row_curvature(bends, change.v) / 2
        products, kappa = self._products(predictor, 1.0)
        return _Goal(
            1 - centring,
            jax.tree.map(
                lambda asked, missed: (1 - centring) * asked - qtrust * missed,
                goal.residuals,
                jax.tree.map(lambda c, a: c * a, curvature, (1, system.active)),
            ),
            jnp.where(system.barrier, centring * self.mu + goal.products - trust * products, 0),
            centring * self.mu + goal.kappa - trust * kappa,
        )

    def _recentred(self, goal: _Goal, direction: _Direction) -> _Goal:
        """Gondzio's goal: pull back the products that would stray on a longer step."""
        length = jnp.minimum(1, E("GA", 1.5) * direction.reach + E("GB", 0.1))
        mean = (1 - length * goal.reduction) * self.mu

        def pull(product: Array) -> Array:
            return jnp.maximum(jnp.clip(product, mean * E("GLO", 0.1), 10 * mean) - product, -10 * mean) / length

        products, kappa = self._products(direction, length)
        products = goal.products + jnp.where(self.system.barrier, pull(products), 0)
        return dataclasses.replace(goal, products=products, kappa=goal.kappa + pull(kappa))

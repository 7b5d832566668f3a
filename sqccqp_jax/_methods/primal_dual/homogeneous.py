"""The Newton equations of the homogeneous model.

The model (Andersen and Ye, "On a homogeneous algorithm for the monotone complementarity problem", 1999) writes the
point as z/τ, and adds a κ ≥ 0 with τκ = 0. Its iterates tend to a solution or, as τ → 0, to a certificate. Here τ is
reset to 1 after each step, so an iterate is a point of the user's problem, and κ.

Let e = s·λ − target and G = Σ|e| + κ. A direction that removes a share ρ of the residuals and their second-order terms
h, and changes the products s·λ by d and τκ by d_κ, solves

    KKT (dv, dλ) = −(ρ + Δτ) (r_dual, r_primal) − h + (0, (2 Δτ e − d) / λ)     (1)
    λ ds + s dλ = d − 2 Δτ e,        dκ = d_κ − 2 Δτ κ                          (2)
    G Δτ = ⟨r_dual, dv⟩ − ⟨r_primal, dλ⟩ + Σd + d_κ + ρ G                       (3)

Here (dv, ds, dλ) is the change in z/τ, which is why Δτ multiplies the residuals and e. (3) is the model's equation for
the gap, to first order, so it has no h. (1) is linear in Δτ, so one more solve gives the part of (dv, dλ) that goes
with it, and (3) then gives Δτ.

With a target, e can be negative, which is outside the model. Such a product is simply raised: max(e, 0) multiplies Δτ.
The last three terms of (3) cancel to first order only if e ≥ 0, so they are then left out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ..._jax.records import record
from ..._kkt.equations import KKT
from ..._kkt.layout import Pair, RowVector, Scalar, Vector
from ..._kkt.system import Point, Residuals


@record
class Iterate:
    point: Point
    kappa: Scalar


@record
class Aim:
    """What a direction is to do."""

    rho: Scalar
    """ρ."""
    products: RowVector
    """d."""
    kappa: Scalar
    """d_κ."""
    h: tuple[ArrayLike, ArrayLike] = (0, 0)
    """The terms of r_dual and r_primal that are of second order in the direction, as far as they are known."""


@record
class Direction:
    change: Iterate
    tau: Scalar
    """Δτ."""
    to_boundary: Scalar
    """The step at which a slack, a multiplier, τ or κ comes to zero, but at most 2."""
    to_tau_kappa_boundary: Scalar
    """The same for τ and κ alone."""


class Gap(NamedTuple):
    products: Scalar
    """Σ|e|."""
    rounding: Scalar


class Bordered(NamedTuple):
    """(dv, dλ, Δτ), or the right-hand sides of (1) and (3)."""

    v: Vector
    rows: RowVector
    tau: Scalar

    @property
    def pair(self) -> Pair:
        return Pair(self.v, self.rows)


class HomogeneousEquations:
    """The equations at one iterate. Once G is lost in rounding they are not `embedded`, and Δτ = 0."""

    def __init__(self, kkt: KKT, kappa: Scalar, residuals: Residuals, target: RowVector | None, gap: Gap) -> None:
        self.kkt, self.kappa, self.residuals, self.target = kkt, kappa, residuals, target
        self.system, self.point = system, point = kkt.system, kkt.scales.point
        self.G = gap.products + kappa
        self.embedded = (gap.rounding < self.G) | (not system.settings.drop_embedding)
        over_dual = kkt.scaling.over_dual
        self.surplus = jnp.where(system.with_slack, point.slack, 0)
        affine = jnp.where(system.inequality, -self.surplus, -2 * self.surplus)
        if target is not None:
            affine += target * over_dual
            self.surplus = jnp.where(system.inequality, jnp.maximum(self.surplus - target * over_dual, 0), self.surplus)

        self.tau_column = Pair(-residuals.dual, 2 * self.surplus - residuals.primal)
        self.affine = Aim(jnp.ones_like(kappa), affine, -kappa)
        of_affine = Pair(self.tau_column.v, self.rhs(self.affine).rows)
        self.per_tau, self._affine_at_zero = kkt.solve_each(self.tau_column, of_affine)
        self.tau_denominator = self.G - self._tau_row(self.per_tau)

    @property
    def sound(self) -> Bool[Array, ""]:
        """Whether the factorisation passes a test that costs nothing."""
        return ~self.embedded | (self.tau_denominator > self.system.settings.failed_denominator * self.kappa)

    def rhs(self, aim: Aim) -> Bordered:
        """The terms of (1) and (3) that hold no unknown."""
        system, (of_dual, of_primal) = self.system, aim.h
        of_tau = system.sum_rows(self.point.dual * aim.products) + aim.kappa + aim.rho * self.G
        return Bordered(
            -aim.rho * self.residuals.dual - of_dual,
            -aim.rho * self.residuals.primal - of_primal - aim.products,
            of_tau if self.target is None else jnp.zeros_like(of_tau),
        )

    def solve(self, rhs: Bordered) -> Bordered:
        return self._with_tau(self.kkt.solve(rhs.pair), rhs.tau)

    def affine_direction(self) -> Direction:
        """That towards zero residuals and zero products. It shares a pass over the factors with the solve for Δτ."""
        return self.direction(
            self.affine, self._with_tau(self._affine_at_zero, self.rhs(self.affine).tau if self.system.has_cones else 0)
        )

    def multiply(self, solution: Bordered) -> Bordered:
        change, tau = solution.pair, solution.tau
        image, column = self.kkt.multiply(change), self.tau_column
        return Bordered(image.v - tau * column.v, image.rows - tau * column.rows, tau * self.G - self._tau_row(change))

    def direction(self, aim: Aim, solution: Bordered) -> Direction:
        """Completes a solution by (2)."""
        system, tau = self.system, solution.tau
        change = self.kkt.scaling.direction(solution.pair, aim.products - 2 * tau * self.surplus)
        dkappa = aim.kappa - 2 * tau * self.kappa
        # A step α moves z/τ by α / (1 + αΔτ) times the direction, so a boundary comes at α = 1 / (rate − Δτ).
        of_kappa = jnp.maximum(-dkappa / self.kappa, 0)
        of_all = jnp.maximum(system.max(system.boundary_rates(self.point, change)), of_kappa)
        return Direction(
            Iterate(change, dkappa), tau, *(1 / jnp.maximum(rate - tau, 0.5) for rate in (of_all, of_kappa))
        )

    def _with_tau(self, at_zero: Pair, of_tau: ArrayLike) -> Bordered:
        """Completes the solution of (1) at Δτ = 0 by (3), whose right-hand side is given."""
        tau = jnp.where(self.embedded, (self._tau_row(at_zero) + of_tau) / self.tau_denominator, 0)
        return Bordered(at_zero.v + tau * self.per_tau.v, at_zero.rows + tau * self.per_tau.rows, tau)

    def _tau_row(self, change: Pair) -> Scalar:
        """⟨r_dual, dv⟩ − ⟨r_primal, dλ⟩."""
        system, residuals = self.system, self.residuals
        return system.inner(residuals.dual, change.v) - system.sum_rows(residuals.primal * change.rows)

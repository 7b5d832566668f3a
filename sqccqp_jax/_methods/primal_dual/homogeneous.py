"""The Newton equations of the homogeneous model.

The model (Andersen and Ye, "On a homogeneous algorithm for the monotone complementarity problem", 1999) writes the
point as z/τ, and adds a κ ≥ 0 with τκ = 0. Its iterates tend to a solution or, as τ → 0, to a certificate. Here τ is
reset to 1 after each step, so an iterate is a point of the user's problem, and κ.

Let e = s − target/λ, the *surplus* of each slack, and G = Σ|λ e| + κ. A direction that removes a share ρ of the
residuals and their second-order terms h, and changes the products s·λ by λ d and τκ by d_κ, solves

    KKT (dv, dλ) = −(ρ + Δτ) (r_dual, r_primal) − h + (0, 2 Δτ e − d)           (1)
    ds + W dλ = d − 2 Δτ e,        dκ = d_κ − 2 Δτ κ                            (2)
    G Δτ = ⟨r_dual, dv⟩ − ⟨r_primal, dλ⟩ + ⟨λ, d⟩ + d_κ + ρ G                   (3)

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


class Aim(NamedTuple):
    """What a direction is to do."""

    rho: Scalar | int
    d: RowVector
    d_kappa: Scalar
    h: tuple[ArrayLike, ArrayLike] = (0, 0)


class Direction(NamedTuple):
    change: Point
    kappa: Scalar
    tau: Scalar
    to_boundary: Scalar
    """The step at which an inequality's slack or multiplier, τ or κ comes to zero, but at most 2."""
    to_tau_kappa_boundary: Scalar
    """The same for τ and κ alone."""


class Bordered(NamedTuple):
    """(dv, dλ, Δτ), or the right-hand sides of (1) and (3)."""

    v: Vector
    rows: RowVector
    tau: Scalar

    @property
    def pair(self) -> Pair:
        return Pair(self.v, self.rows)


class HomogeneousEquations:
    """The equations at one iterate. Once G is lost in its `rounding` they are not `embedded`, and Δτ = 0."""

    def __init__(
        self, kkt: KKT, kappa: Scalar, residuals: Residuals, target: RowVector | None, rounding: Scalar
    ) -> None:
        self.kkt, self.kappa, self.residuals, self.smoothed = kkt, kappa, residuals, target is not None
        self.system, self.point = system, point = kkt.system, kkt.scales.point
        self.G = system.total_complementarity(point, target) + kappa
        self.embedded = rounding < self.G

        self.e = e = jnp.where(system.with_slack, point.slack, 0)
        if target is not None:
            e -= target * kkt.scaling.over_dual
            self.e = jnp.where(system.inequality, jnp.maximum(e, 0), e)
        # Where s = W λ, the tangential part of their product is twice that of s.
        self.affine = Aim(1, -jnp.where(system.tangential, 2 * e, e) if system.has_cones else -e, -kappa)

        # The part that goes with Δτ shares a pass over the factors with the affine direction.
        self.tau_column = Pair(-residuals.dual, 2 * self.e - residuals.primal)
        of_affine = Pair(self.tau_column.v, -residuals.primal - self.affine.d)
        self.per_tau, self._affine_at_zero = kkt.solve_each(self.tau_column, of_affine)
        self.tau_denominator = self.G - self._tau_row(self.per_tau)

    @property
    def sound(self) -> Bool[Array, ""]:
        """Whether the factorisation passes a test that costs nothing: in theory, the denominator is at least κ."""
        return ~self.embedded | (self.tau_denominator > 0)

    def rhs(self, aim: Aim) -> Bordered:
        """The terms of (1) and (3) that hold no unknown."""
        residuals, (of_dual, of_primal) = self.residuals, aim.h
        return Bordered(
            -aim.rho * residuals.dual - of_dual, -aim.rho * residuals.primal - of_primal - aim.d, self._of_tau(aim)
        )

    def solve(self, rhs: Bordered) -> Bordered:
        return self._with_tau(self.kkt.solve(rhs.pair), rhs.tau)

    def affine_direction(self) -> Direction:
        """That towards zero residuals and zero products. Without tangential rows, the terms of (3) cancel."""
        of_tau = self._of_tau(self.affine) if self.system.has_cones else 0
        return self.direction(self.affine, self._with_tau(self._affine_at_zero, of_tau))

    def multiply(self, solution: Bordered) -> Bordered:
        change, tau = solution.pair, solution.tau
        image, column = self.kkt.multiply(change), self.tau_column
        return Bordered(image.v - tau * column.v, image.rows - tau * column.rows, tau * self.G - self._tau_row(change))

    def direction(self, aim: Aim, solution: Bordered) -> Direction:
        """Completes a solution by (2)."""
        system, tau = self.system, solution.tau
        change = self.kkt.scaling.direction(solution.pair, aim.d - 2 * tau * self.e)
        dkappa = aim.d_kappa - 2 * tau * self.kappa
        # A step α moves z/τ by α / (1 + αΔτ) times the direction, so a boundary comes at α = 1 / (rate − Δτ).
        of_kappa = jnp.maximum(-dkappa / self.kappa, 0)
        of_all = jnp.maximum(system.max(system.boundary_rates(self.point, change)), of_kappa)
        return Direction(change, dkappa, tau, *(1 / jnp.maximum(rate - tau, 0.5) for rate in (of_all, of_kappa)))

    def _of_tau(self, aim: Aim) -> Scalar:
        """The last three terms of (3)."""
        if self.smoothed:
            return jnp.zeros_like(self.G)
        return self.system.sum_rows(self.point.dual * aim.d) + aim.d_kappa + aim.rho * self.G

    def _with_tau(self, at_zero: Pair, of_tau: ArrayLike) -> Bordered:
        """Completes the solution of (1) at Δτ = 0 by (3), whose right-hand side is given."""
        tau = jnp.where(self.embedded, (self._tau_row(at_zero) + of_tau) / self.tau_denominator, 0)
        return Bordered(at_zero.v + tau * self.per_tau.v, at_zero.rows + tau * self.per_tau.rows, tau)

    def _tau_row(self, change: Pair) -> Scalar:
        """⟨r_dual, dv⟩ − ⟨r_primal, dλ⟩."""
        system, residuals = self.system, self.residuals
        return system.inner(residuals.dual, change.v) - system.sum_rows(residuals.primal * change.rows)

"""How far a point is from a solution. Everything is measured on the data as the user gave it."""

import jax.numpy as jnp

from .._jax.records import record
from .._kkt.layout import Pair, RowVector, Scalar
from .._kkt.scales import Scales
from .._kkt.system import Residuals
from .request import Request


@record
class Errors:
    """Relative errors. A point is a solution when all are at most `tol`."""

    primal: Scalar
    dual: Scalar
    gap: Scalar
    complementarity: Scalar
    """Squared, since at a kink it is only the root of the gap. It is at most 1, and is 1 until the others are small."""

    @property
    def reported(self) -> Scalar:
        """The worst of the three that users see."""
        return jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)

    @property
    def worst(self) -> Scalar:
        return jnp.maximum(self.reported, self.complementarity)


def residual_scales(scales: Scales, residuals: Residuals, tol: Scalar) -> Pair:
    """What r_dual and r_primal are divided by.

    It is the smaller of two scales. That of the residual's own terms makes the test independent of units. The other is
    1 + |right-hand side|, so neither large terms that cancel nor a wrong unit can hide a violation. To that is added
    the rounding error of the terms, over `tol`.
    """
    system, terms = scales.system, scales.magnitudes.terms
    # Far from the origin a quadratic row's b is of the order of |v|², and its tangent plane's only of |v|.
    tangent = system.b + system.row_curvature(residuals.Qv, scales.point.v) / 2
    rhs = Pair(
        system.magnitude(residuals.gradient), system.cones.pooled(jnp.minimum(jnp.abs(system.b), jnp.abs(tangent)))
    )
    rounding, share = system.settings.rounding / tol, system.units.prices.v * system.units.v
    return Pair(
        jnp.minimum(scales.equations.v, share + rhs.v) + rounding * terms.v,
        jnp.minimum(scales.rows_with_floor(system.settings.scale_floor), 1 + rhs.rows) + rounding * terms.rows,
    )


def slack_scale(scales: Scales) -> RowVector:
    """What a slack is small beside. It is at most 1, since the terms of a row grow as the origin moves away."""
    return scales.point.cones.sizes_in_frame(jnp.minimum(scales.rows_with_floor(1), 1))


def measure(scales: Scales, residuals: Residuals, divisors: Pair, request: Request) -> Errors:
    """The errors at the point of the `scales`, given its `residual_scales`."""
    system, point, tol, smoothed = scales.system, scales.point, request.tol, request.smoothed
    # Users get v and λ, so the test takes the slacks that v really has, unless smoothing makes them part of the answer.
    violation = system.violation(residuals.at_rest, divisors.rows)
    if request.target is not None:
        violation = jnp.where(
            smoothed, jnp.abs(residuals.primal) / point.cones.sizes_in_frame(divisors.rows), violation
        )
    primal = system.max(violation)
    dual = system.max(jnp.where(residuals.dual == 0, 0, system.magnitude(residuals.dual) / divisors.v))
    errors = Errors(primal, dual, _relative_gap(scales, residuals, request.target, tol), jnp.zeros_like(primal))
    if smoothed is True:
        return errors

    def complementarity() -> Scalar:
        """The gap is one sum, in which a rare scenario or a cheap variable is lost. So this looks at each variable.

        It is the part of r_dual that the multipliers of rows with clear slack account for.
        """
        clear = system.inequality & (point.slack > jnp.sqrt(tol) * slack_scale(scales))
        force = system.magnitude(system.adjoint(residuals.Qv, point.cones.to_rest(jnp.where(clear, point.dual, 0))))
        return jnp.minimum(system.max(force / divisors.v), 1) ** 2

    near, unknown = errors.reported <= jnp.sqrt(tol), jnp.ones_like(primal)
    return Errors(
        primal, dual, errors.gap, jnp.where(smoothed, 0, system.devices.cond(near, complementarity, lambda: unknown))
    )


def _relative_gap(scales: Scales, residuals: Residuals, target: RowVector | None, tol: Scalar) -> Scalar:
    """The primal objective less the dual one, with no cancellation between its parts, over the objective."""
    system, point, settings = scales.system, scales.point, scales.system.settings
    products = point.dual * residuals.constraints
    scale = jnp.minimum(jnp.abs(residuals.cost), jnp.abs(residuals.cost + system.constant))
    floor = jnp.minimum(1, scales.magnitudes.cost)
    if target is not None:
        target = jnp.where(system.inequality, target, 0)
        products, floor = products + target, floor + system.sum_rows(target)
    gap = system.sum_rows(jnp.abs(products)) + jnp.abs(system.inner(point.v, residuals.dual))

    # The rounding of the objective is excused in full, and that of the Lagrangian's other terms up to a limit.
    objective_rounding = settings.eps * system.sum(system.magnitude(point.v) * system.magnitude(system.q))
    other_rounding = jnp.minimum(gap_rounding(scales), settings.gap_excuse * tol * (jnp.abs(residuals.cost) + floor))
    if system.has_cones:
        # A point within rounding of a cone may be far from it in effect, as in |(1 − t, 2x)| ≤ 1 + t for a tiny t.
        tangential = ~(system.equality | system.inequality)
        effects = jnp.where(tangential, jnp.abs(point.dual_at_rest) * scales.magnitudes.terms.rows, 0)
        gap = jnp.maximum(gap, settings.eps * system.sum_rows(effects) / settings.lost_in_cones)
    gap /= scale + floor + (objective_rounding + other_rounding) / tol
    if target is not None:
        # A smoothed point is defined row by row, however little a row adds to the objective.
        off_path = system.max(jnp.where(target > 0, jnp.abs(system.complementarity(point, target)) / target, 0))
        gap = jnp.maximum(gap, off_path / (1 + settings.rounding / tol))
    return jnp.where(jnp.isnan(gap), jnp.inf, gap)


def gap_rounding(scales: Scales) -> Scalar:
    system = scales.system
    return system.settings.eps * system.sum(system.magnitude(scales.point.v) * scales.magnitudes.terms.v)

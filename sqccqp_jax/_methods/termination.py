"""How far a point is from a solution. Everything is measured on the data as the user gave it."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._cones.cone import share
from .._jax.records import record
from .._kkt.layout import Pair, RowVector, Scalar
from .._kkt.scales import Scales
from .._kkt.system import Residuals, RowMask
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


@dataclasses.dataclass(frozen=True)
class Measurement:
    """All that is known of an iterate before a step is taken from it."""

    scales: Scales
    """They hold the point."""
    residuals: Residuals
    divisors: Pair
    """The `residual_scales`."""
    errors: Errors
    objective: Scalar
    gap_rounding: Scalar
    """The rounding error of the Lagrangian."""
    in_domain: Bool[Array, ""]
    """Whether the cones are met even by `Cone.domain_violation`. It is sought, but `SOLVED` does not promise it."""


def measure(scales: Scales, request: Request) -> Measurement:
    system, point, tol = scales.system, scales.point, request.tol
    residuals = system.residuals(point)
    divisors = residual_scales(scales, residuals, tol)
    rounding = system.settings.eps * system.sum(system.magnitude(point.v) * scales.magnitudes.terms.v)

    # Users get v and λ, so the test takes the slacks that v really has, unless smoothing makes them part of the answer.
    primal = system.max(system.violation(residuals.at_rest, divisors.rows))
    dual = system.max(share(system.magnitude(residuals.dual), divisors.v))
    gap = _relative_gap(scales, residuals, request, rounding)
    if request.target is not None:
        with_slacks = system.max(jnp.abs(residuals.primal) / point.cones.sizes_in_frame(divisors.rows))
        primal = jnp.where(request.smoothed, with_slacks, primal)
        gap = jnp.where(request.smoothed, jnp.maximum(gap, _distance_from_target(scales, request.target, tol)), gap)
    errors = Errors(primal, dual, gap, jnp.zeros_like(gap))
    if request.smoothed is not True:
        near, unknown = errors.reported <= jnp.sqrt(tol), jnp.ones_like(gap)
        found = system.devices.cond(near, lambda: _complementarity(scales, residuals, divisors, tol), lambda: unknown)
        errors = dataclasses.replace(errors, complementarity=jnp.where(request.smoothed, 0, found))
    in_domain = jnp.asarray(True)
    if system.cones.has_domains:
        outside = system.cones.domain_violation(residuals.at_rest, divisors.rows) > jnp.maximum(tol, errors.primal)
        in_domain = ~system.any(system.present & outside)
    return Measurement(scales, residuals, divisors, errors, residuals.cost + system.constant, rounding, in_domain)


def residual_scales(scales: Scales, residuals: Residuals, tol: Scalar) -> Pair:
    """What r_dual, and the rows at rest, are divided by.

    It is the smaller of two scales. That of the residual's own terms makes the test independent of units. The other is
    1 + |right-hand side|, so neither large terms that cancel nor a wrong unit can hide a violation. To that is added
    the rounding error of the terms, over `tol`.
    """
    system, terms, b = scales.system, scales.magnitudes.terms, jnp.abs(scales.system.b)

    def limited() -> Pair:
        rhs, rounding = b, system.settings.rounding / tol
        if system.has_quadratic_rows:
            # Far from the origin a quadratic row's b is of the order of |v|², and its tangent plane's only of |v|.
            rhs = jnp.minimum(b, jnp.abs(system.b + system.row_curvature(residuals.Qv, scales.point.v) / 2))
        of_v = system.units.prices.v * system.units.v + system.magnitude(residuals.gradient)
        of_rows = 1 + system.cones.pooled(rhs)
        return Pair(
            jnp.minimum(scales.dual_equations, of_v) + rounding * terms.v,
            jnp.minimum(scales.rows_with_floor(system.settings.scale_floor), of_rows) + rounding * terms.rows,
        )

    return limited() if scales.measured is True else system.devices.cond(scales.measured, limited, lambda: terms)


def slack_scale(scales: Scales) -> RowVector:
    """What a slack is small beside. It is at most 1, since the terms of a row grow as the origin moves away."""
    return scales.point.cones.sizes_in_frame(jnp.minimum(scales.rows_with_floor(1), 1))


def has_clear_slack(scales: Scales, tol: Scalar) -> RowMask:
    return scales.system.inequality & (scales.point.slack > jnp.sqrt(tol) * slack_scale(scales))


def _complementarity(scales: Scales, residuals: Residuals, divisors: Pair, tol: Scalar) -> Scalar:
    """The part of r_dual that the multipliers of rows with clear slack account for.

    The gap is one sum, in which a rare scenario or a cheap variable is lost. This looks at each variable.
    """
    system, point = scales.system, scales.point
    clear = has_clear_slack(scales, tol)
    force = system.magnitude(system.adjoint(residuals.Qv, point.cones.to_rest(jnp.where(clear, point.dual, 0))))
    return jnp.minimum(system.max(force / divisors.v), 1) ** 2


def _relative_gap(scales: Scales, residuals: Residuals, request: Request, rounding: Scalar) -> Scalar:
    """The primal objective less the dual one, with no cancellation between its parts, over the objective."""
    system, point, settings, tol = scales.system, scales.point, scales.system.settings, request.tol
    products, floor = point.dual * residuals.constraints, jnp.minimum(1, scales.magnitudes.cost)
    if request.target is not None:
        target = jnp.where(system.inequality, request.target, 0)
        products, floor = products + target, floor + system.sum_rows(target)
    gap = system.sum_rows(jnp.abs(products)) + jnp.abs(system.inner(point.v, residuals.dual))
    if system.has_cones:
        # A point within rounding of a cone may be far from it in effect, as in |(1 − t, 2x)| ≤ 1 + t for a tiny t.
        effects = jnp.where(system.tangential, jnp.abs(residuals.dual_at_rest) * scales.magnitudes.terms.rows, 0)
        gap = jnp.maximum(gap, settings.eps * system.sum_rows(effects) / settings.rounding_in_cones)

    # The rounding of the objective is excused in full, and that of the Lagrangian's other terms up to a limit.
    excused = settings.eps * system.sum(system.magnitude(point.v) * system.magnitude(system.q))
    excused += jnp.minimum(rounding, settings.gap_excuse * tol * (jnp.abs(residuals.cost) + floor))
    scale = jnp.minimum(jnp.abs(residuals.cost), jnp.abs(residuals.cost + system.constant))
    gap /= scale + floor + excused / tol
    return jnp.where(jnp.isnan(gap), jnp.inf, gap)


def _distance_from_target(scales: Scales, target: RowVector, tol: Scalar) -> Scalar:
    """A smoothed point is defined row by row, however little a row adds to the objective."""
    system, point = scales.system, scales.point
    errors = jnp.abs(system.complementarity(point, target)) / target
    if system.has_cones:
        errors = jnp.where(system.tangential, jnp.abs(point.slack) / point.cones.slacks(point.slack), errors)
    return system.max(jnp.where(system.with_slack, errors, 0)) / (1 + system.settings.rounding / tol)

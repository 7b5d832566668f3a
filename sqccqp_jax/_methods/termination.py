"""When a point is a solution or a certificate. Everything is measured on the data as the user gave it."""

from typing import Any

import jax.numpy as jnp

from .._newton.staged import Staged, minimum, where
from .._newton.system import Evaluation, Point, Scalar, Sizes, System
from .._pytree import record

# A sum is trusted to this many roundings of its terms.
_ROUNDINGS = 16


def default_tolerance(dtype: Any) -> float:
    return 1e-8 if jnp.finfo(dtype).bits >= 64 else 1e-5


@record
class Errors:
    """Relative errors. A point is a solution when all are at most `tol`."""

    primal: Scalar
    dual: Scalar
    gap: Scalar

    @property
    def worst(self) -> Scalar:
        worst = jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)
        return jnp.where(jnp.isnan(worst), jnp.inf, worst)


@record
class Yardsticks:
    """What each residual is divided by.

    It is the smaller of the size of the residual's own terms, which makes the test independent of units, and
    1 + |right-hand side|, which keeps large terms that cancel from hiding a violation. To that is added the rounding
    error of the terms, over `tol`.
    """

    rows: Staged
    stationarity: Staged

    @classmethod
    def at(cls, system: System, values: Evaluation, sizes: Sizes, tol: Scalar) -> "Yardsticks":
        rounding = _rounding(system) / tol
        return cls(
            minimum(sizes.rows, 1 + abs(system.limits)) + rounding * sizes.rows,
            minimum(sizes.stationarity, 1 + system.magnitude(values.gradient)) + rounding * sizes.stationarity,
        )


def _rounding(system: System) -> float:
    return _ROUNDINGS * float(jnp.finfo(system.dtype).eps)


def complementarity(system: System, point: Point, floor: Staged | None) -> Staged:
    """s·λ less its goal, and 0 in rows without a slack."""
    product = point.slack * point.dual
    return where(system.barrier, product if floor is None else product - floor, 0)


def measure(
    system: System, point: Point, values: Evaluation, sizes: Sizes, floor: Staged | None, tol: Scalar
) -> tuple[Errors, Yardsticks]:
    yardsticks = Yardsticks.at(system, values, sizes, tol)
    # The primal objective less the dual one, with no cancellation between its three parts.
    gap = abs(complementarity(system, point, floor)).sum()
    gap_of_residuals = jnp.abs((point.dual * values.primal_residual).sum()) + jnp.abs(system.inner(point.v, values.dual_residual))
    terms = (abs(point.dual) * sizes.rows).sum() + system.inner(system.magnitude(point.v), sizes.stationarity)
    scale = jnp.minimum(jnp.abs(values.cost), jnp.abs(values.cost + system.constant))
    scale += jnp.minimum(1, jnp.minimum(system.units.cost[0].sum(), terms + 1e-2 * system.units.cost[0].sum()))
    rounding = _rounding(system) / tol * terms / _ROUNDINGS
    relative_gap = (gap + gap_of_residuals) / (scale + rounding)
    if floor is not None:
        # A smoothed point is defined row by row, however little a row adds to the objective.
        smoothed = system.barrier & (floor > 0)
        off_path = where(smoothed, abs(complementarity(system, point, floor)) / where(smoothed, floor, 1), 0)
        relative_gap = jnp.maximum(relative_gap, off_path.max() / (1 + _rounding(system) / tol))
    errors = Errors(
        primal=(abs(values.primal_residual) / yardsticks.rows).max(),
        dual=(system.magnitude(values.dual_residual) / yardsticks.stationarity).max(),
        gap=relative_gap,
    )
    return errors, yardsticks


def infeasibility_margin(system: System, point: Point, values: Evaluation) -> Scalar:
    """The value at 0 of the tangent plane of Σ λ·(row − limit), which is positive for a certificate."""
    return -(point.dual * (system.limits + system.row_curvature(values.bends, point.v) / 2)).sum()


def infeasibility_error(system: System, point: Point, values: Evaluation, sizes: Sizes) -> Scalar:
    """How far the multipliers are from proving that no point is feasible.

    By convexity, any feasible z has 0 ≥ margin + ⟨J†λ, z⟩. So at error e, no point within 1/e units is feasible.
    """
    margin = infeasibility_margin(system, point, values)
    slope = system.inner(system.magnitude(values.pull), system.units.v)
    terms = system.inner(sizes.stationarity, system.units.v)
    noise = _rounding(system) * (terms + (abs(point.dual) * abs(system.limits)).sum())
    return jnp.where(margin > 100 * noise, jnp.maximum(slope - noise, 0) / jnp.minimum(margin, terms), jnp.inf)


def unboundedness_error(system: System, point: Point, values: Evaluation, sizes: Sizes) -> Scalar:
    """How far v is from a ray that lowers the cost for ever: its largest violation, in units, over its descent."""
    units = system.units
    descent = -system.inner(system.linear_cost, point.v)
    curvature = system.row_curvature(values.bends, point.v)
    slope = values.excess + system.limits - curvature / 2
    violation = where(system.equality, abs(slope), where(system.barrier, slope, 0)) / units.rows
    bend = system.magnitude(values.gradient - system.linear_cost) * units.v / units.cost
    bends = where(system.active, curvature, 0) / units.rows
    length = (system.magnitude(point.v) / units.v).max()
    worst = jnp.maximum(jnp.maximum(violation.max(), bend.max()), bends.max() / length)
    gain = jnp.minimum(descent / units.cost[0].sum(), length)
    return jnp.where(descent > 0, worst / gain + 1 / length, jnp.inf)

"""When a point is a solution or a certificate. Everything is measured on the data as the user gave it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._flow import branch
from .._newton.layout import RowVector, Scalar, Vector
from .._newton.sizes import Sizes
from .._newton.system import Evaluation, Point, System

Errors = Float[Array, "4"]
"""The relative primal residual, dual residual, gap and complementarity. A solution has all at most `tol`."""

_ROUNDINGS = 16  # A sum is trusted to this many roundings of its terms.


def default_tolerance(dtype: Any) -> float:
    return 1e-8 if jnp.finfo(dtype).bits >= 64 else 1e-5


def _eps(system: System) -> float:
    return float(jnp.finfo(system.dtype).eps)


def rounding(system: System) -> float:
    return _ROUNDINGS * _eps(system)


def yardsticks(system: System, values: Evaluation, sizes: Sizes, tol: Scalar) -> tuple[Vector, RowVector]:
    """What the dual and the primal residuals are divided by.

    It is the smaller of the size of a residual's own terms, which makes the test independent of units, and
    1 + |right-hand side|, which keeps large terms that cancel from hiding a violation. To that is added the rounding
    error of the terms, over `tol`.
    """
    tangent = jnp.minimum(jnp.abs(system.limits), jnp.abs(system.limits + values.curvature / 2))
    excused, terms = rounding(system) / tol, sizes.terms
    one = system.valid.astype(system.dtype)  # XLA would hold a literal 1 as a vector of ones.
    return (
        jnp.minimum(sizes.stationarity, system.units.share + system.magnitude(values.gradient))
        + excused * terms.stationarity,
        jnp.minimum(terms.rows + 1e-2 * terms.length * system.units.rows, one + tangent) + excused * terms.rows,
    )


def complementarity(system: System, point: Point, floor: RowVector | None) -> RowVector:
    """s·λ less its goal, and 0 in rows without a slack."""
    product = point.slack * point.dual
    return jnp.where(system.barrier, product if floor is None else product - floor, 0)


def measure(
    system: System, point: Point, values: Evaluation, sizes: Sizes, floor: RowVector | None, tol: Scalar
) -> Errors:
    of_stationarity, of_rows = yardsticks(system, values, sizes, tol)
    # Users get v and λ, so the test takes the slacks that v really has, not those of the iterate.
    violation = jnp.where(system.barrier, jnp.maximum(values.excess, 0), jnp.abs(values.excess))
    excess = jnp.abs(complementarity(system, point, floor))
    goal = None if floor is None else jnp.where(system.barrier, floor, 0)
    # The primal objective less the dual one, with no cancellation between its parts.
    products = point.dual * values.excess + (0 if goal is None else goal)
    gap = system.sum_rows(jnp.abs(products)) + jnp.abs(system.inner(point.v, values.dual_residual))
    terms = system.sum(system.magnitude(point.v) * sizes.terms.stationarity)
    scale = jnp.minimum(jnp.abs(values.cost), jnp.abs(values.cost + system.constant))
    scale += jnp.minimum(1, sizes.terms.cost)
    scale += 0 if goal is None else system.sum_rows(goal)
    # The objective's own rounding is excused. That of other terms is capped, or a runaway variable would hide a gap.
    own_terms = system.sum(system.magnitude(point.v) * system.magnitude(system.linear_cost))
    gap /= scale + jnp.minimum(_eps(system) / tol * terms, 10 * scale) + _eps(system) / tol * own_terms
    if floor is not None:
        # A smoothed point is defined row by row, however little a row adds to the objective.
        off_path = system.max(jnp.where(floor > 0, excess / floor, 0))
        gap = jnp.maximum(gap, off_path / (1 + _ROUNDINGS * _eps(system) / tol))
    primal = system.max(
        jnp.where(system.active, (violation if floor is None else jnp.abs(values.primal_residual)) / of_rows, 0)
    )
    dual = system.max(jnp.where(values.dual_residual == 0, 0, system.magnitude(values.dual_residual) / of_stationarity))
    # On a CPU the maximum of NaNs can come out as −∞. The gap is a sum, and keeps any NaN.
    errors = jnp.stack([primal, dual, gap])
    errors = jnp.where(errors >= 0, errors, jnp.inf)
    if floor is not None:
        return jnp.append(errors, 0)

    def stray_forces() -> Scalar:
        """The gap is one sum, in which a rare scenario or a cheap variable is lost. This looks at each variable."""
        loose = system.barrier & (
            point.slack > jnp.sqrt(tol) * jnp.minimum(sizes.terms.rows + sizes.terms.length * system.units.rows, 1)
        )
        force = system.adjoint(values.bends, jnp.where(loose, point.dual, 0))
        return jnp.fmin(system.max(system.magnitude(force) / of_stationarity), 1) ** 2

    return jnp.append(errors, branch(errors.max() <= jnp.sqrt(tol), stray_forces, lambda: jnp.ones_like(gap)))

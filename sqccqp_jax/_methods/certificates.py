"""When a diverging iterate proves that a problem is infeasible or unbounded.

Each sum that should be zero is measured against its own terms. A certificate of error e is then exact for a problem
whose matrix entries each differ from the user's by a share e of themselves, in whatever units. Such a test needs the
entries that take no part to be exactly zero. Units guess which those are, and a wrong guess only fails the test.
"""

import jax.numpy as jnp

from .._newton.layout import Layout, RowVector, Scalar, Vector
from .._newton.system import Point, System
from .termination import rounding

_CLEARANCE = 10
"""A certificate's value must be this many times what its error could account for."""


def without_small_entries(system: System, point: Point, course, growth: Scalar) -> Point:
    """Entries that take part have grown about `growth`-fold beside the others, so the cut lies halfway."""
    growth = jnp.minimum(growth, 1e26 if jnp.finfo(system.dtype).bits >= 64 else 1e14)
    v, dual = system.magnitude(point.v) / system.units.v, jnp.abs(point.dual) * system.units.rows
    small_v, small_dual = (
        v < system.max(v) / jnp.maximum(growth, system.max(v)) ** (2 / 3),
        dual < system.max(dual) / jnp.sqrt(growth),
    )
    small_v = system.spread(small_v)
    return Point(jnp.where(small_v, 0, course), point.slack, jnp.where(small_dual, 0, point.dual))


def infeasibility(system: System, absolute: Layout, v: Vector, dual: RowVector) -> tuple[Scalar, Scalar]:
    """The error of λ as a Farkas certificate, and its value.

    By convexity, any feasible z has 0 ≥ value + ⟨J†λ, z⟩, with J the Jacobian at v. So J†λ must vanish.
    """
    units, bends, weights = system.units, system.bends(v), jnp.abs(dual)
    reach = system.magnitude(v) + system.magnitude(units.v)
    unsigned = absolute.bends(reach)
    slope, terms = system.magnitude(system.adjoint(bends, dual)), absolute.adjoint(unsigned, weights, lower_sign=1)
    error = system.max(jnp.where(slope == 0, 0, slope / terms))
    value = -system.sum_rows(dual * (system.limits + system.row_curvature(bends, v) / 2))
    size = system.sum_rows(weights * (jnp.abs(system.limits) + absolute.row_curvature(unsigned, reach)))
    size += system.sum(terms * jnp.minimum(system.magnitude(v), units.v))
    return _if_clear(system, error, value / size), value


def unboundedness(system: System, absolute: Layout, ray: Vector) -> tuple[Scalar, Scalar]:
    """The error of a direction as a ray, along which no row rises and nothing curves, and the fall in cost along it."""
    length, linear = system.magnitude(ray), (None,) * len(system.stages)
    rise = system.jacobian(linear, ray)
    rise = jnp.where(system.equality, jnp.abs(rise), rise) / absolute.jacobian(linear, length, lower_sign=1)
    curve = system.row_curvature(system.bends(ray), ray) / absolute.row_curvature(absolute.bends(length), length)
    bend = system.inner(ray, system.cost_curvature(ray)) / system.sum(length * absolute.cost_curvature(length))
    # 0/0 is a sum without terms.
    curved = jnp.fmax(system.max(jnp.where(system.active, jnp.fmax(curve, 0), 0)), bend) - (
        1e-12 if jnp.finfo(system.dtype).bits >= 64 else 1e-5
    )
    error = jnp.maximum(1e3 * curved, system.max(jnp.where(system.active, jnp.fmax(rise, 0), 0)))
    descent = -system.inner(system.linear_cost, ray)
    return _if_clear(system, error, descent / system.sum(system.magnitude(system.linear_cost) * length)), descent


def _if_clear(system: System, error: Scalar, relative_value: Scalar) -> Scalar:
    """The error, or infinity if the value is no clearer than that."""
    return jnp.where(relative_value > _CLEARANCE * jnp.maximum(error, rounding(system) / 16), error, jnp.inf)

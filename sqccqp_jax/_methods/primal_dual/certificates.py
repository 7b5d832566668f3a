"""When a diverging iterate proves that a problem is infeasible or unbounded.

Each sum that should be zero is measured against its own terms. A certificate of error e is then exact for a problem
whose matrix entries each differ from the user's by a share e of themselves, in whatever units. Such a test needs the
entries that take no part to be exactly zero. Units guess which those are, and a wrong guess only fails the test.

In rows that a cone pools, a variable's coefficient is measured against its coefficients in all of them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._cones.cone import share
from ..._jax.records import record
from ..._kkt.layout import FlatLayout, RowVector, Scalar, Vector
from ..._kkt.system import Point, RowMask, System


@record
class Evidence:
    """How good a certificate is."""

    error: Scalar
    value: Scalar
    """The margin of infeasibility, or the fall in cost along the ray."""
    clear: Bool[Array, ""]
    """Whether the value is more than the error could account for."""

    @classmethod
    def none(cls, system: System) -> "Evidence":
        return cls(jnp.full((), jnp.inf, system.dtype), jnp.ones((), system.dtype), jnp.asarray(False))

    @classmethod
    def of(cls, system: System, error: Scalar, value: Scalar, terms: Scalar) -> "Evidence":
        """`terms` is the size of those that the value sums."""
        clear = value > system.settings.clearance * jnp.maximum(error, system.settings.eps) * terms
        return cls(jnp.where(value > 0, error, jnp.inf), value, clear)

    def holds(self, tolerance: Scalar) -> Bool[Array, ""]:
        return self.clear & (self.error <= tolerance)

    def or_better(self, earlier: "Evidence") -> "Evidence":
        """With the lesser of the two errors."""
        return Evidence(jnp.minimum(self.error, earlier.error), self.value, self.clear)


def farkas_multipliers(system: System, point: Point, growth: Scalar) -> RowVector:
    """The multipliers that have diverged. They have grown `growth`-fold beside the others, so the cut is halfway.

    Scenarios take part to any degree. Each is kept or dropped whole and then cut by itself, so its sums still balance.
    """
    size, negligible = jnp.abs(point.dual) * system.units.rows, system.settings.negligible_entry
    top = system.max(size)

    def cut(largest: Array) -> Array:
        return jnp.maximum(jnp.sqrt(largest) * jnp.sqrt(top / growth), negligible * largest)

    first, *rest = system.scenario_max(size)
    cuts = [jnp.full_like(first, cut(top)), *(jnp.where(own < cut(top), jnp.inf, cut(own)) for own in rest)]
    return point.cones.to_rest(jnp.where(size < system.by_scenario(cuts).rows, 0, point.dual))


def ray(system: System, point: Point, dv: Vector, growth: Scalar) -> Vector:
    """The last step, in the variables that have diverged. Unlike v, it is free of the part that stays bounded."""
    size, before = (system.magnitude(v) / system.units.v for v in (point.v, point.v - dv))
    length, settings = system.max(size), system.settings
    large = size >= length / jnp.maximum(growth, length) ** settings.ray_cut_power
    keeps_pace = size >= before * (length / system.max(before)) ** settings.ray_pace_power
    return jnp.where(system.spread(large & keeps_pace), dv, 0)


def infeasibility(system: System, unsigned: FlatLayout, v: Vector, dual: RowVector) -> Evidence:
    """Of multipliers λ as a Farkas certificate.

    By convexity, any feasible z has 0 ≥ value + ⟨J†λ, z⟩, with J the Jacobian at v. So J†λ must vanish.
    """
    units, Qv, size = system.units, system.Q(v), system.cones.pooled(jnp.abs(dual))
    # A slope that curvature cancels within a unit is harmless, if the value is clear of that curvature too.
    near = system.magnitude(v) + system.magnitude(units.v)
    unsigned_Qv = unsigned.Q(near)
    slope, slope_terms = system.magnitude(system.adjoint(Qv, dual)), unsigned.adjoint(unsigned_Qv, size)
    value = -system.sum_rows(dual * (system.b + system.row_curvature(Qv, v) / 2))
    terms = system.sum_rows(size * (jnp.abs(system.b) + unsigned.row_curvature(unsigned_Qv, near)))
    terms += system.sum(slope_terms * jnp.minimum(system.magnitude(v), units.v))
    return Evidence.of(system, system.max(share(slope, slope_terms)), value, terms)


def unboundedness(system: System, unsigned: FlatLayout, ray: Vector) -> Evidence:
    """Of a direction as a ray: one along which the cost falls, no row rises and nothing curves."""
    settings, size, rise = system.settings, system.magnitude(ray), system.max(_relative_rise(system, unsigned, ray))

    Qd, Pd, unsigned_Qd, unsigned_Pd = (
        system.Q(ray),
        system.cost_curvature(ray),
        unsigned.Q(size),
        unsigned.cost_curvature(size),
    )
    of_rows = share(system.row_curvature(Qd, ray), unsigned.row_curvature(unsigned_Qd, size))
    of_cost = share(system.inner(ray, Pd), system.sum(size * unsigned_Pd))
    curvature = jnp.maximum(system.max(jnp.where(system.present, of_rows, 0)), of_cost)
    rows = system.quadratic_duals(system.present.astype(system.dtype))
    by_entry = share(
        system.magnitude(Pd + system.dual_curvature(Qd, rows)), unsigned_Pd + unsigned.dual_curvature(unsigned_Qd, rows)
    )
    flat = system.max(jnp.where(size > 0, by_entry, 0)) <= settings.ray_gradient_change

    error = jnp.maximum(rise, settings.ray_curvature_weight * (curvature - settings.strict_certificate))
    descent, terms = -system.inner(system.q, ray), system.sum(system.magnitude(system.q) * size)
    return Evidence.of(system, jnp.where(flat, error, jnp.inf), descent, terms)


def loosened_by(system: System, unsigned: FlatLayout, ray: Vector) -> RowMask:
    """The rows that fall along a ray. Going far enough meets them, so they have no say in feasibility."""
    return _relative_rise(system, unsigned, ray) < -system.settings.receding_share


def left_behind(system: System, point: Point) -> RowMask:
    """The rows whose slacks have run off with v. They take no part in a conflict, and only drive v on."""
    length = system.max(system.magnitude(point.v) / system.units.v)
    room = point.slack - point.cones.to_frame(system.b)
    far = room > jnp.maximum(jnp.sqrt(length), system.settings.runaway_slack) * system.units.rows
    return system.cones.whole(far | ~system.inequality) & ~system.equality


def _relative_rise(system: System, unsigned: FlatLayout, ray: Vector) -> RowVector:
    terms = system.cones.pooled(unsigned.jacobian(None, system.magnitude(ray)))
    return system.violation(system.jacobian(None, ray), terms)

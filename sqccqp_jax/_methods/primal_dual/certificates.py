"""When a diverging iterate proves that a problem is infeasible or unbounded.

Each sum that should be zero is measured against its own terms. A certificate of error e is then exact for a problem
whose matrix entries each differ from the user's by a share e of themselves, in whatever units. Such a test needs the
entries that take no part to be exactly zero. Units guess which those are, and a wrong guess only fails the test.

In rows that a cone pools, a variable's coefficient is measured against its coefficients in all of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._cones.cone import share
from ..._kkt.layout import FlatLayout, Pair, QuadraticJacobians, RowVector, Scalar, Vector
from ..._kkt.system import Point, RowMask, System
from ..._solution import Status
from ..method import WITH_CERTIFICATE, Outcome


class _Quality(NamedTuple):
    error: Scalar
    clear: Bool[Array, ""]
    """Whether the certificate's value is more than the error could account for."""

    @classmethod
    def of(cls, system: System, error: Scalar, value: Scalar, terms: Scalar) -> "_Quality":
        """The value is the margin of infeasibility, or the fall in cost along the ray, and sums these terms."""
        clear = value > system.settings.clearance * jnp.maximum(error, system.settings.eps) * terms
        return cls(jnp.where(value > 0, error, jnp.inf), clear)


class Evidence(NamedTuple):
    """How good an iterate is as a Farkas certificate, and as a ray."""

    infeasible: _Quality
    unbounded: _Quality

    @property
    def errors(self) -> tuple[Scalar, Scalar]:
        return self.infeasible.error, self.unbounded.error

    def verdicts(self, tolerance: Scalar) -> dict[Status, Bool[Array, ""]]:
        return {
            status: clear & (error <= tolerance) for status, (error, clear) in zip(WITH_CERTIFICATE, self, strict=True)
        }


def examine(system: System, unsigned: FlatLayout, point: Point, dv: Vector, growth: Scalar) -> Evidence:
    """Of a point that the step dv led to. There is none unless κ has grown, by the factor `growth`."""

    def examined() -> Evidence:
        multipliers, ray = _farkas_multipliers(system, point, growth), _ray(system, point, dv, growth)
        return Evidence(_infeasibility(system, unsigned, point.v, multipliers), _unboundedness(system, unsigned, ray))

    none = _Quality(jnp.full((), jnp.inf, system.dtype), jnp.asarray(False))
    return system.devices.cond(growth > 1, examined, lambda: Evidence(none, none))


def conclude(
    system: System, unsigned: FlatLayout, point: Point, dv: Vector, growth: Scalar, outcome: Outcome
) -> tuple[Pair, RowMask]:
    """At the end of a run: its certificate, of value 1, and the rows that have no say in feasibility."""
    multipliers, ray = _farkas_multipliers(system, point, growth), _ray(system, point, dv, growth)
    infeasible, unbounded = outcome.status == Status.INFEASIBLE, outcome.status == Status.UNBOUNDED
    # Phase I finds a point for a ray, and leaves that ray in place.
    v = jnp.where(infeasible, point.v, jnp.where(unbounded, ray / -system.inner(system.q, ray), outcome.certificate.v))
    certificate = Pair(v, multipliers / _margin(system, system.Q(point.v), point.v, multipliers))
    # Going far enough along a ray meets the rows that fall along it.
    falling = _relative_rise(system, unsigned, ray) < -system.settings.receding_share
    return certificate, jnp.where(unbounded, falling, _left_behind(system, point))


def _farkas_multipliers(system: System, point: Point, growth: Scalar) -> RowVector:
    """The multipliers that have diverged. They have grown `growth`-fold beside the others, so the cut is halfway.

    Scenarios take part to any degree. Each is kept or dropped whole and then cut by itself, so its sums still balance.
    """
    size, negligible = (
        point.cones.multipliers(jnp.abs(point.dual)) * system.units.rows,
        system.settings.negligible_entry,
    )
    top = system.max(size)

    def cut(largest: Array) -> Array:
        return jnp.maximum(jnp.sqrt(largest) * jnp.sqrt(top / growth), negligible * largest)

    first, *rest = system.scenario_max(size)
    cuts = [jnp.full_like(first, cut(top)), *(jnp.where(own < cut(top), jnp.inf, cut(own)) for own in rest)]
    return point.cones.to_rest(jnp.where(system.cones.whole(size < system.by_scenario(cuts).rows), 0, point.dual))


def _ray(system: System, point: Point, dv: Vector, growth: Scalar) -> Vector:
    """The last step, in the variables that have diverged. Unlike v, it is free of the part that stays bounded."""
    size, before = (system.magnitude(v) / system.units.v for v in (point.v, point.v - dv))
    length, settings = system.max(size), system.settings
    large = size >= length / jnp.maximum(growth, length) ** settings.ray_cut_power
    keeps_pace = size >= before * (length / system.max(before)) ** settings.ray_pace_power
    return jnp.where(system.spread(large & keeps_pace), dv, 0)


def _infeasibility(system: System, unsigned: FlatLayout, v: Vector, dual: RowVector) -> _Quality:
    """Of multipliers λ as a Farkas certificate.

    By convexity, any feasible z has 0 ≥ value + ⟨J†λ, z⟩, with J the Jacobian at v. So J†λ must vanish.
    """
    units, Qv, size = system.units, system.Q(v), system.cones.pooled(jnp.abs(dual))
    # A slope that curvature cancels within a unit is harmless, if the value is clear of that curvature too.
    near = system.magnitude(v) + system.magnitude(units.v)
    unsigned_Qv = unsigned.Q(near)
    slope, slope_terms = system.magnitude(system.adjoint(Qv, dual)), unsigned.adjoint(unsigned_Qv, size)
    terms = system.sum_rows(size * (jnp.abs(system.b) + unsigned.row_curvature(unsigned_Qv, near)))
    terms += system.sum(slope_terms * jnp.minimum(system.magnitude(v), units.v))
    return _Quality.of(system, system.max(share(slope, slope_terms)), _margin(system, Qv, v, dual), terms)


def _margin(system: System, Qv: QuadraticJacobians, v: Vector, dual: RowVector) -> Scalar:
    return -system.sum_rows(dual * (system.b + system.row_curvature(Qv, v) / 2))


def _unboundedness(system: System, unsigned: FlatLayout, ray: Vector) -> _Quality:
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
    return _Quality.of(system, jnp.where(flat, error, jnp.inf), descent, terms)


def _left_behind(system: System, point: Point) -> RowMask:
    """The rows whose slacks have run off with v. They take no part in a conflict, and only drive v on."""
    length = system.max(system.magnitude(point.v) / system.units.v)
    room = point.slack - point.cones.to_frame(system.b)
    far = room > jnp.maximum(jnp.sqrt(length), system.settings.runaway_slack) * system.units.rows
    return system.cones.whole(far | ~system.inequality) & ~system.equality


def _relative_rise(system: System, unsigned: FlatLayout, ray: Vector) -> RowVector:
    terms = system.cones.pooled(unsigned.jacobian(None, system.magnitude(ray)))
    return system.violation(system.jacobian(None, ray), terms)

"""When a diverging iterate proves that a problem is infeasible or unbounded.

Each sum that should be zero is measured against its own terms. A certificate of error e is then exact for a problem
whose matrix entries each differ from the user's by a share e of themselves, in whatever units. Such a test needs the
entries that take no part to be exactly zero. Units guess which those are, and a wrong guess only fails the test.

In rows that a cone pools, a variable's coefficient is measured against its coefficients in all of them.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._cones.cone import share
from ..._kkt.layout import FlatLayout, Pair, RowVector, Scalar, Vector
from ..._kkt.system import Point, RowMask, System
from ..._solution import Status
from ..method import WITH_CERTIFICATE, Outcome
from ..progress import Progress

_LEAST_BLAME = 0.1
"""A subtree with less than this share of the largest blame is taken for a bystander."""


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
    candidates: Pair
    """The ray, of slope −1, and the multipliers, of value 1."""

    @property
    def errors(self) -> tuple[Scalar, Scalar]:
        return self.infeasible.error, self.unbounded.error

    def judge(self, progress: Progress, point: Point, tolerance: Scalar) -> Progress:
        """Gives the status and the certificate, if either candidate is good enough."""
        holds = [clear & (error <= tolerance) for error, clear in (self.infeasible, self.unbounded)]
        outcome = (progress := progress.overrule(dict(zip(WITH_CERTIFICATE, holds, strict=True)))).outcome
        # Phase I finds a point for a ray, and leaves that ray in place.
        v = jnp.where(outcome.status == Status.UNBOUNDED, self.candidates.v, outcome.certificate.v)
        certificate = Pair(jnp.where(outcome.status == Status.INFEASIBLE, point.v, v), self.candidates.rows)
        return dataclasses.replace(progress, outcome=dataclasses.replace(outcome, certificate=certificate))


def examine(system: System, unsigned: FlatLayout, point: Point, dv: Vector, growth: Scalar, earlier: Pair) -> Evidence:
    """Of a point that the step dv led to. Unless κ has grown, by the factor `growth`, the `earlier` candidates stay."""

    def examined() -> Evidence:
        infeasible, multipliers = _infeasibility(system, unsigned, point.v, _farkas_multipliers(system, point, growth))
        unbounded, ray = _unboundedness(system, unsigned, _ray(system, point, dv, growth))
        return Evidence(infeasible, unbounded, Pair(ray, multipliers))

    none = _Quality(jnp.full((), jnp.inf, system.dtype), jnp.asarray(False))
    return system.devices.cond(growth > 1, examined, lambda: Evidence(none, none, earlier))


def rows_that_run_off(system: System, unsigned: FlatLayout, point: Point, outcome: Outcome) -> RowMask:
    """Those that have no say in feasibility: they fall along the ray, or their slacks have run off with v."""
    falling = _relative_rise(system, unsigned, outcome.certificate.v) < -system.settings.receding_share
    length, room = system.max(system.magnitude(point.v) / system.units.v), point.slack - point.cones.to_frame(system.b)
    far = room > jnp.maximum(jnp.sqrt(length), system.settings.runaway_slack) * system.units.rows
    return jnp.where(
        outcome.status == Status.UNBOUNDED, falling, system.cones.whole(far | ~system.inequality) & ~system.equality
    )


def rows_of_bystanders(system: System, dual: RowVector) -> RowMask:
    """Those of the subtrees that these Farkas multipliers hardly need.

    An interior method gives weight to every row that could have any. The rows in conflict pay for the room in all of
    these, and so stand out once each weight is multiplied by its row's size.
    """
    blame = jnp.abs(dual) * jnp.maximum(jnp.abs(system.b), system.units.rows)
    first, *rest = system.subtree_max(blame)
    return system.by_scenario([jnp.full_like(first, jnp.inf), *rest]).rows < _LEAST_BLAME * system.max(blame)


def _farkas_multipliers(system: System, point: Point, growth: Scalar) -> RowVector:
    """The multipliers that have diverged. They have grown `growth`-fold beside the others, so the cut is halfway.

    Scenarios take part to any degree. Each is kept or dropped whole and then cut by itself, so its sums still balance.
    """
    dual = point.dual_at_rest
    size = system.cones.pooled(jnp.abs(dual)) * system.units.rows
    top = system.max(size)

    def cut(largest: Array) -> Array:
        return jnp.sqrt(largest) * jnp.sqrt(top / growth)

    first, *rest = system.subtree_max(size)
    cuts = [jnp.full_like(first, cut(top)), *(jnp.where(own < cut(top), jnp.inf, cut(own)) for own in rest)]
    return system.cones.pruned(dual, size < system.by_scenario(cuts).rows)


def _ray(system: System, point: Point, dv: Vector, growth: Scalar) -> Vector:
    """The last step, in the variables that have diverged. Unlike v, it is free of the part that stays bounded."""
    size, before = (system.magnitude(v) / system.units.v for v in (point.v, point.v - dv))
    length, settings = system.max(size), system.settings
    large = size >= length / jnp.maximum(growth, length) ** settings.ray_cut_power
    keeps_pace = size >= before * (length / system.max(before)) ** settings.ray_pace_power
    return jnp.where(system.spread(large & keeps_pace), dv, 0)


def _infeasibility(system: System, unsigned: FlatLayout, v: Vector, dual: RowVector) -> tuple[_Quality, RowVector]:
    """Of multipliers λ as a Farkas certificate, and λ scaled to a value of 1.

    By convexity, any feasible z has 0 ≥ value + ⟨J†λ, z⟩, with J the Jacobian at v. So J†λ must vanish.
    """
    units, Qv, size = system.units, system.Q(v), system.cones.pooled(jnp.abs(dual))
    # A slope that curvature cancels within a unit is harmless, if the value is clear of that curvature too.
    near = system.magnitude(v) + system.magnitude(units.v)
    unsigned_Qv = unsigned.Q(near)
    slope, slope_terms = system.magnitude(system.adjoint(Qv, dual)), unsigned.adjoint(unsigned_Qv, size)
    terms = system.sum_rows(size * (jnp.abs(system.b) + unsigned.row_curvature(unsigned_Qv, near)))
    terms += system.sum(slope_terms * jnp.minimum(system.magnitude(v), units.v))
    value = -system.sum_rows(dual * (system.b + system.row_curvature(Qv, v) / 2))
    return _Quality.of(system, system.max(share(slope, slope_terms)), value, terms), dual / value


def _unboundedness(system: System, unsigned: FlatLayout, ray: Vector) -> tuple[_Quality, Vector]:
    """Of a direction as a ray, along which the cost falls, no row rises and nothing curves. And it, at slope −1."""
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
    return _Quality.of(system, jnp.where(flat, error, jnp.inf), descent, terms), ray / descent


def _relative_rise(system: System, unsigned: FlatLayout, ray: Vector) -> RowVector:
    terms = system.cones.pooled(unsigned.jacobian(None, system.magnitude(ray)))
    return system.violation(system.jacobian(None, ray), terms)

"""The sizes of the terms in each equation, against which its residual and its regularisation are measured."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._flow import branch
from .._pytree import record
from .layout import Layout, RowVector, Scalar, Vector
from .system import Evaluation, Point, System

# No size falls below this share of its unit, so that an entry of zero keeps a tolerance and a regularisation.
_FLOOR = 1e-2


@record
class Terms:
    """The sum of the magnitudes of the terms in each equation at a point. No guess enters them."""

    rows: RowVector
    stationarity: Vector
    cost: Scalar
    """That of the objective and the gap, which is kept from falling below the smallest price."""
    length: Scalar
    natural: Scalar


@record
class Sizes:
    """The sizes of a point's entries and of its equations. Each is positive."""

    v: Vector
    dual: RowVector
    rows: RowVector
    stationarity: Vector
    terms: Terms

    @classmethod
    def at(cls, system: System, point: Point, terms: Terms) -> "Sizes":
        units = system.units
        return cls(
            v=system.magnitude(point.v) + (_FLOOR * terms.length + terms.natural) * units.v,
            dual=jnp.abs(point.dual) + _FLOOR * terms.cost / terms.length * units.row_share / units.rows,
            rows=terms.rows + (_FLOOR * terms.length + terms.natural) * units.rows,
            stationarity=terms.stationarity + _FLOOR * terms.cost / terms.length * units.share / units.v,
            terms=terms,
        )


@record
class Gauge:
    """Finds the sizes at any point of a system, from a copy of its operators without their signs."""

    absolute: Layout
    natural: Scalar
    least_length: Scalar
    least_cost: Scalar
    """The smallest price times its variable's unit. It stands in for the objective's size where that is zero."""

    @classmethod
    def of(cls, system: System) -> "Gauge":
        absolute, units = Layout(tuple(stage.absolute() for stage in system.stages), system.devices), system.units
        parts = zip(absolute.stages, system.split(units.v), strict=True)
        parts = list(parts)
        costs = (
            units.v * system.join(stage.q * jnp.ones_like(unit) for stage, unit in parts),
            units.v * system.join(stage.P.apply(unit) for stage, unit in parts),
        )
        least = 1 / jnp.stack([system.max(jnp.where(c > 0, 1 / c, 0)) for c in costs])
        eps = float(jnp.finfo(system.dtype).eps)
        shortest = 1 / system.max(
            jnp.where(system.active & (system.limits != 0), units.rows / jnp.abs(system.limits), 0)
        )
        shortest = jnp.clip(shortest, eps, 1)
        price, curve = system.magnitude(system.linear_cost), absolute.cost_curvature(units.v)
        slope = absolute.jacobian((None,) * len(system.stages), units.v, lower_sign=1)
        bend = jnp.where(system.active, absolute.row_curvature(absolute.bends(units.v), units.v), 0)
        a, b = (price > 0) & (curve > 0), (slope > 0) & (bend > 0)
        count = system.sum(a.astype(system.dtype)) + system.sum_rows(b.astype(system.dtype))
        logs = system.sum(jnp.where(a, jnp.log(price / curve), 0)) + system.sum_rows(
            jnp.where(b, jnp.log(slope / bend), 0)
        )
        room = system.max(jnp.abs(system.limits) / units.rows)
        natural = jnp.where(count > 0, jnp.minimum(jnp.exp(logs / count), room), 0) * 0.1
        return cls(absolute, natural, shortest, least)

    def sizes(self, system: System, point: Point, values: Evaluation, exact: Bool[Array, ""] | None = None) -> Sizes:
        """If `exact` is false, terms are taken to be of their units, which saves a pass over the data."""
        absolute, units = self.absolute, system.units
        v = system.magnitude(point.v)
        cost = system.sum_rows(jnp.where(system.barrier, point.slack * point.dual, 0))
        length = jnp.maximum(jnp.minimum(system.max(v / units.v), 1), self.least_length)
        cost = length * jnp.clip(
            jnp.maximum(cost / length, jnp.minimum(self.least_cost[0], length * self.least_cost[1])),
            float(jnp.finfo(system.dtype).eps) * units.cost,
            units.cost,
        )

        def guessed() -> tuple[RowVector, Vector]:
            return length * units.rows, cost / length * units.share / units.v

        def summed() -> tuple[RowVector, Vector]:
            bends = absolute.bends(v)
            rows = absolute.jacobian(bends, v, lower_sign=1) + jnp.abs(system.limits)
            pull = absolute.adjoint(bends, jnp.abs(point.dual), lower_sign=1)
            return rows, pull + system.magnitude(system.linear_cost) + absolute.cost_curvature(v)

        return Sizes.at(
            system,
            point,
            Terms(*(summed() if exact is None else branch(exact, summed, guessed)), cost, length, self.natural),
        )

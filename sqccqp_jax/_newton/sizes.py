"""The sizes of the terms in each equation, against which its residual and its regularisation are measured."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._flow import branch
from .._pytree import record
from .layout import Bends, Layout, RowVector, Vector
from .system import Point, System

# No size falls below this share of its unit, so that an entry of zero keeps a tolerance and a regularisation.
_FLOOR = 1e-2


@record
class Sizes:
    """The sizes of a point's entries, and of the terms that each of its equations sums."""

    v: Vector
    dual: RowVector
    rows: RowVector
    stationarity: Vector

    @classmethod
    def at(cls, system: System, point: Point, rows: RowVector, stationarity: Vector) -> "Sizes":
        units = system.units
        dual = jnp.abs(point.dual) + _FLOOR * units.product / units.rows
        return cls(system.magnitude(point.v) + _FLOOR * units.v, dual, rows, stationarity)


@record
class Gauge:
    """Finds the sizes at any point of a system, from a copy of its operators without their signs."""

    absolute: Layout

    @classmethod
    def of(cls, system: System) -> "Gauge":
        return cls(Layout(tuple(stage.absolute() for stage in system.stages), system.devices))

    def sizes(self, system: System, point: Point, bends: Bends, exact: Bool[Array, ""] | None = None) -> Sizes:
        """If `exact` is false, terms are taken to be of their units, which saves a pass over the data."""
        absolute = self.absolute

        def guessed() -> tuple[RowVector, Vector]:
            units, first = system.units, jnp.arange(point.v.size) < system.stages[0].size
            return units.rows, jnp.where(first, units.cost, units.product) / units.v

        def summed() -> tuple[RowVector, Vector]:
            rough = Sizes.at(system, point, *guessed())
            unsigned = tuple(bend if bend is None else abs(bend) for bend in bends)
            rows = absolute.jacobian(unsigned, rough.v, lower_sign=1) + jnp.abs(system.limits)
            pull = absolute.adjoint(unsigned, jnp.where(system.active, rough.dual, 0), lower_sign=1)
            cost = system.magnitude(system.linear_cost) + absolute.cost_curvature(rough.v)
            return rows + _FLOOR * rough.rows, pull + cost + _FLOOR * rough.stationarity

        return Sizes.at(system, point, *(summed() if exact is None else branch(exact, summed, guessed)))

"""The sizes of the terms in each equation, against which its residual and its regularisation are measured."""

import jax.numpy as jnp

from .._pytree import record
from .system import Bends, Layout, Point, RowVector, System, Vector

# No size falls below this share of its unit, so that an entry of zero keeps a tolerance and a regularisation.
_FLOOR = 1e-2


@record
class Sizes:
    v: Vector
    dual: RowVector
    rows: RowVector
    stationarity: Vector


@record
class Gauge:
    """Finds the sizes at any point of a system, from a copy of its operators without their signs."""

    absolute: Layout

    @classmethod
    def of(cls, system: System) -> "Gauge":
        return cls(Layout(tuple(stage.absolute() for stage in system.stages), system.devices))

    def sizes(self, system: System, point: Point, bends: Bends) -> Sizes:
        absolute, units = self.absolute, system.units
        bends = tuple(bend if bend is None else abs(bend) for bend in bends)
        v = system.magnitude(point.v) + _FLOOR * units.v
        dual = jnp.abs(point.dual) + _FLOOR * units.product / units.rows
        rows = absolute.jacobian(bends, v, lower_sign=1) + jnp.abs(system.limits) + _FLOOR * units.rows
        pull = absolute.adjoint(bends, jnp.where(system.active, dual, 0), lower_sign=1)
        cost = system.magnitude(system.linear_cost) + absolute.cost_curvature(v)
        return Sizes(v, dual, rows, pull + cost + _FLOOR * units.product / units.v)

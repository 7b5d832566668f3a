"""The sizes of the terms in each equation, against which its residual and its regularisation are measured."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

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

    def sizes(self, system: System, point: Point, bends: Bends, exact: Bool[Array, ""] | None = None) -> Sizes:
        """Unless `exact` is true or absent, the terms are taken to be of their units, which saves a pass over the data."""
        absolute, units = self.absolute, system.units
        v = system.magnitude(point.v) + _FLOOR * units.v
        dual = jnp.abs(point.dual) + _FLOOR * units.product / units.rows

        def summed() -> tuple[RowVector, Vector]:
            unsigned = tuple(bend if bend is None else abs(bend) for bend in bends)
            rows = absolute.jacobian(unsigned, v, lower_sign=1) + jnp.abs(system.limits) + _FLOOR * units.rows
            pull = absolute.adjoint(unsigned, jnp.where(system.active, dual, 0), lower_sign=1)
            cost = system.magnitude(system.linear_cost) + absolute.cost_curvature(v)
            return rows, pull + cost + _FLOOR * units.product / units.v

        def guessed() -> tuple[RowVector, Vector]:
            return units.rows, units.product / units.v

        return Sizes(v, dual, *(summed() if exact is None else jax.lax.cond(exact, summed, guessed)))

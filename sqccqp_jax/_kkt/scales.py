"""How large a point's entries and the terms of its equations are. Errors and regularisation are measured by these.

A scale is a magnitude at the point, plus a floor for where that is zero. A floor that is too high hides errors, and
units can be far too high: one large price raises the cost's, and loose bounds raise the variables'. So floors follow
the point down, as far as the smallest right-hand side and the smallest price that the data has.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._cones.product import Product
from .._jax.records import record
from .layout import FlatLayout, Pair, RowVector, Scalar, Vector
from .system import Point, System


@record
class Magnitudes:
    """What is measured at a point."""

    terms: Pair
    """The sum of the magnitudes of the terms in each entry of r_dual, and of r_primal at rest."""
    extent: Scalar
    """The size of v in its units, but at most 1."""
    cost: Scalar
    """The size of Σ s·λ or of the smallest cost, but at most the cost's unit at that extent."""
    curvature_extent: Scalar
    """In units, about how far v moves before curvature matters. It is 0 if nothing curves."""


@dataclasses.dataclass(frozen=True)
class Scales:
    """The scales at a point. Each is positive."""

    system: System
    point: Point
    magnitudes: Magnitudes
    multipliers: RowVector | None = None
    """Sizes that stand in for those of the point's."""
    measured: ArrayLike = True
    """If not, the terms are only guessed from their units."""

    @property
    def v(self) -> Vector:
        return self.system.magnitude(self.point.v) + self._least_extent * self.system.units.v

    @property
    def dual(self) -> RowVector:
        sizes = jnp.abs(self.point.dual) if self.multipliers is None else self.multipliers
        return self.point.cones.multipliers(sizes) + self._least_price * self._row_prices

    @property
    def price(self) -> RowVector:
        """The multiplier with which a row would matter as much as the smallest cost."""
        return self.magnitudes.cost / self.magnitudes.extent * self._row_prices

    @property
    def dual_equations(self) -> Vector:
        return self.magnitudes.terms.v + self._least_price * self.system.units.prices.v

    @property
    def equations(self) -> Pair:
        """Those of r_dual and r_primal."""
        rows = self.magnitudes.terms.rows + self._least_extent * self.system.units.rows
        return Pair(self.dual_equations, self.point.cones.sizes_in_frame(rows))

    def rows_with_floor(self, floor: float) -> RowVector:
        """The terms of r_primal at rest, plus this many units at the point's extent."""
        return self.magnitudes.terms.rows + floor * self.magnitudes.extent * self.system.units.rows

    @property
    def _row_prices(self) -> RowVector:
        units = self.system.units
        in_frame = self.point.cones.sizes_in_frame(units.rows)
        return units.prices.rows if in_frame is units.rows else units.prices.rows * (units.rows / in_frame)

    @property
    def _least_extent(self) -> Scalar:
        # A solution may be near 0 only because forces cancel. Its changes are then far larger than itself.
        settings, magnitudes = self.system.settings, self.magnitudes
        return settings.scale_floor * magnitudes.extent + settings.curvature_share * magnitudes.curvature_extent

    @property
    def _least_price(self) -> Scalar:
        return self.system.settings.scale_floor * self.magnitudes.cost / self.magnitudes.extent


@record
class Scaler:
    """Finds the scales at any point of a system. Its scalars are read from the data, with each variable in its unit."""

    unsigned: FlatLayout
    least_rhs: Scalar
    least_price: Scalar
    least_curvature: Scalar
    curvature_extent: Scalar

    @classmethod
    def of(cls, system: System) -> "Scaler":
        unsigned, units = system.unsigned(), system.units

        def least(values: Array) -> Scalar:
            return 1 / system.max(jnp.where(values > 0, 1 / values, 0))

        rhs = jnp.abs(system.b) / units.rows
        price = system.join(stage.q for stage in unsigned.stages)
        certain = tuple(dataclasses.replace(s, probability=jnp.ones_like(s.probability)) for s in unsigned.stages)
        curvature = dataclasses.replace(unsigned, stages=certain).cost_curvature(units.v)
        # The geometric mean of slope over curvature, in the cost and in the rows. Bounds may stop v sooner.
        ratios = Pair(
            price / curvature, unsigned.jacobian(None, units.v) / unsigned.row_curvature(unsigned.Q(units.v), units.v)
        )
        logs = Pair(jnp.log(ratios.v), jnp.where(system.present, jnp.log(ratios.rows), jnp.inf))

        def total(pair: list[Array]) -> Scalar:
            return system.sum(pair[0]) + system.sum_rows(pair[1])

        count = total([jnp.isfinite(part).astype(system.dtype) for part in logs])
        mean = jnp.exp(total([jnp.where(jnp.isfinite(part), part, 0) for part in logs]) / count)
        curvature_extent = jnp.where(count > 0, jnp.minimum(mean, system.max(rhs)), 0)
        least_rhs = least(jnp.where(rhs > system.settings.eps**2, rhs, 0))
        return cls(unsigned, least_rhs, least(price * units.v), least(curvature * units.v), curvature_extent)

    def terms(self, system: System, cones: Product, v: Vector, dual: RowVector) -> Pair:
        """Those of r_dual and r_primal, given the magnitudes of v and λ."""
        _, curved, force, values = self.unsigned.evaluate(v, cones.sizes_at_rest(dual), quadratic_share=1)
        return Pair(system.magnitude(system.q) + curved + force, cones.pooled(values + jnp.abs(system.b)))

    def at(self, system: System, point: Point, measured: ArrayLike = True) -> Scales:
        """Unless `measured`, terms are taken to be of their units, which saves a pass over the data."""
        units, eps, v = system.units, system.settings.eps, system.magnitude(point.v)
        extent = jnp.clip(jnp.maximum(system.max(v / units.v), self.least_rhs), eps, 1)
        price = jnp.maximum(
            system.total_complementarity(point) / extent, jnp.minimum(self.least_price, extent * self.least_curvature)
        )
        price = jnp.clip(price, eps * units.cost, units.cost)

        def summed() -> Pair:
            return self.terms(system, point.cones, v, jnp.abs(point.dual))

        def guessed() -> Pair:
            return Pair(price * units.prices.v, extent * units.rows)

        terms = summed() if measured is True else system.devices.cond(measured, summed, guessed)
        return Scales(
            system, point, Magnitudes(terms, extent, price * extent, self.curvature_extent), measured=measured
        )

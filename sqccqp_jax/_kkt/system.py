"""The extensive form as the methods see it: stages on any back end, each joined to its parent.

With v all variables, f the objective and g(v) the rows' values less their right-hand sides b, a solution has

    r_dual = ∇f(v) + J(v)†λ = 0,      r_primal = g(v) + s = 0,      s·λ = target,      s, λ ≥ 0.

Only inequalities have a slack s and a sign on λ. The target is 0, unless the solve is smoothed. In a cone, s, λ, g and
r_primal are in the frame of the point, as `_cones/` explains.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._cones.product import Product
from .._jax.records import record
from .._jax.targets import largest_to_the
from .._problem import INFINITE
from .layout import LARGEST_W_POWER, FlatLayout, Pair, QuadraticJacobians, RowVector, Scalar, Vector
from .stage import AbstractStage, Variables

RowMask = Bool[Array, "rows"]


@record
class Point:
    """v, s and λ, or a direction in them. In equalities and absent rows, s is 1 and ds is 0."""

    v: Vector
    slack: RowVector
    dual: RowVector
    cones: Product = Product()
    """With their frames."""

    @property
    def dual_at_rest(self) -> RowVector:
        return self.cones.to_rest(self.dual)

    def moved(self, length: Scalar, direction: "Point") -> "Point":
        """In the same frame."""
        changes = {name: getattr(self, name) + length * getattr(direction, name) for name in ("v", "slack", "dual")}
        return dataclasses.replace(self, **changes)


class Scaling(NamedTuple):
    """Of the linearised complementarity ds + W dλ = d/λ. Both are 0 in equalities and absent rows."""

    over_dual: RowVector
    W: RowVector

    def direction(self, solution: Pair, shift: RowVector) -> Point:
        """Completes (dv, dλ) with the ds for which ds + W dλ is the shift."""
        return Point(solution.v, shift - self.W * solution.rows, solution.rows)


@record
class Residuals:
    """The problem's functions at a point."""

    Qv: QuadraticJacobians
    cost: Scalar
    """f, without the constants."""
    gradient: Vector
    """∇f."""
    dual_at_rest: RowVector
    """λ at rest."""
    at_rest: RowVector
    """g at rest, which means nothing in absent rows."""
    constraints: RowVector
    """g, and 0 in absent rows."""
    dual: Vector
    """r_dual."""
    primal: RowVector
    """r_primal."""


@record
class Units:
    """Nominal magnitudes, read from the data, that follow any change of the user's units.

    Newton's method is the same in any units, so the data itself is never scaled. Units are a guess, and set only the
    start, the regularisation, and floors that can tighten a tolerance.
    """

    v: Vector
    rows: RowVector
    cost: Scalar
    """Of the objective."""
    mu: Scalar
    """Of one slack times its multiplier."""
    prices: Pair
    """Of r_dual and of λ, for a cost of 1. Each is its scenario's share of the probability, over the entry's unit."""

    @classmethod
    def of(cls, layout: FlatLayout, v: Sequence[Variables], general: Sequence[Array], cost: Scalar) -> "Units":
        """From the units of each stage's variables and general rows, and of the objective."""
        first, *rest = (stage.probability for stage in layout.stages)
        # A scenario without probability gets an average share.
        shares = [jnp.where(p > 0, p / layout.devices.sum(p.sum()), 1 / layout.scenario_count) for p in rest]
        units = Pair(layout.join(v), layout.join_rows(zip(general, v, v, strict=True)))
        prices = jax.tree.map(jnp.divide, layout.by_scenario([first, *shares]), units)
        return cls(*units, cost, cost / layout.scenario_count, prices)

    def agreed(self, layout: FlatLayout) -> "Units":
        """The same on all devices, where they concern the first stage or the whole."""
        units, prices = layout.agreed(Pair(self.v, self.rows)), layout.agreed(self.prices)
        return Units(*units, *layout.devices.agreed((self.cost, self.mu)), prices)


@record
class System(FlatLayout):
    """A first stage, and any later ones."""

    units: Units
    valid: Bool[Array, ""]
    """Whether the data is finite and convex."""
    present: RowMask
    """Other rows, such as infinite bounds, are absent."""
    equality: RowMask
    inequality: RowMask
    """A row that is present and has neither mark is tangential."""
    q: Vector
    """The linear cost, times the probabilities."""
    b: RowVector
    """The right-hand sides, and 0 where they are infinite."""
    degree: Scalar
    """ν, the number of inequalities."""

    @classmethod
    def of(cls, layout: FlatLayout, units: Units, valid: Bool[Array, ""]) -> "System":
        def marks(stage: AbstractStage) -> tuple[list[Array], list[Array]]:
            # A fixed variable has no interior, so its lower bound becomes an equality and its upper bound is dropped.
            rows, fixed = np.arange(stage.b.shape[1])[None], stage.fixed()
            others = np.r_[: stage.equalities, stage.first_cone_row + np.flatnonzero(stage.cones.table.tangential)]
            equality = [jnp.asarray(rows < stage.equalities), fixed, jnp.zeros_like(fixed)]
            return equality, [jnp.asarray(~np.isin(rows, others)), ~fixed, ~fixed]

        b = stated_rhs(layout)
        finite = layout.cones.whole(jnp.abs(b) < INFINITE)
        equality, inequality = (
            finite & layout.join_rows(each) for each in zip(*map(marks, layout.stages), strict=True)
        )
        present = equality | inequality
        if layout.has_cones:
            present |= finite & general_rows(layout, lambda stage: (stage.first_cone_row, stage.linear_rows))
        units, degree = jax.lax.stop_gradient(units), layout.sum_rows(inequality.astype(layout.dtype))
        system = cls(layout.stages, layout.devices, units, valid, present, equality, inequality, b, b, degree)
        return system.with_data(layout)

    def without_data(self) -> "System":
        """Only what has no derivative."""
        return dataclasses.replace(self, stages=(), q=None, b=None)  # type: ignore[arg-type]

    def with_data(self, layout: FlatLayout) -> "System":
        q = layout.join(stage.probability * stage.q for stage in layout.stages)
        return dataclasses.replace(self, stages=layout.stages, q=q, b=jnp.where(self.present, stated_rhs(layout), 0))

    @property
    def with_slack(self) -> RowMask:
        return self.present & ~self.equality if self.has_cones else self.inequality

    @property
    def tangential(self) -> RowMask:
        return self.with_slack & ~self.inequality

    @property
    def constant(self) -> Scalar:
        first, *rest = (jnp.sum(stage.probability[:, 0] * stage.constant) for stage in self.stages)
        return sum(map(self.devices.sum, rest), first)

    def without_costs(self, dropped: Sequence[Bool[Array, "#K 1"]]) -> "System":
        """Those of some scenarios in each stage."""
        factors = [(~marks).astype(self.dtype) for marks in dropped]
        stages = (
            dataclasses.replace(s, probability=f * s.probability) for s, f in zip(self.stages, factors, strict=True)
        )
        return dataclasses.replace(self, stages=tuple(stages), q=self.by_scenario(factors).v * self.q)

    def without(self, rows: RowMask) -> "System":
        """With some rows absent. They still count in ν."""
        marks = {name: getattr(self, name) & ~rows for name in ("present", "equality", "inequality")}
        return dataclasses.replace(self, **marks)

    def agreed_point(self, point: Point) -> Point:
        (v, slack), (_, dual) = (self.agreed(Pair(point.v, rows)) for rows in (point.slack, point.dual))
        return Point(v, slack, dual, point.cones.map_first_stage(self.devices.agreed))

    def constraints(self, v: Vector, Qv: QuadraticJacobians) -> RowVector:
        """g, at rest."""
        return jnp.where(self.present, self.jacobian(Qv, v, quadratic_share=0.5) - self.b, 0)

    def residuals(self, point: Point) -> Residuals:
        Qv, curved, force, values = self.evaluate(point.v, dual := point.dual_at_rest, quadratic_share=0.5)
        gradient, at_rest = self.q + curved, values - self.b
        constraints = jnp.where(self.present, point.cones.to_frame(at_rest), 0)
        cost = self.inner(self.q + gradient, point.v) / 2
        primal = constraints + jnp.where(self.with_slack, point.slack, 0)
        return Residuals(Qv, cost, gradient, dual, at_rest, constraints, gradient + force, primal)

    def violation(self, values: RowVector, scale: RowVector) -> RowVector:
        """By how many scales each row is broken, given its value at rest. It is negative where there is room."""
        return jnp.where(
            self.present, self.cones.violation(jnp.where(self.equality, jnp.abs(values), values), scale), 0
        )

    def complementarity(self, point: Point, target: RowVector | None) -> RowVector:
        """s·λ − target, and 0 in rows without a slack."""
        product = point.slack * point.dual
        return jnp.where(self.with_slack, product if target is None else product - target, 0)

    def total_complementarity(self, point: Point, target: RowVector | None = None) -> Scalar:
        return self.sum_rows(jnp.abs(self.complementarity(point, target)))

    def scaling(self, point: Point) -> Scaling:
        scaled, slack = self.with_slack, point.cones.slacks(point.slack)
        over_dual = jnp.where(scaled, 1 / jnp.where(scaled, point.cones.multipliers(point.dual), 1), 0)
        return Scaling(over_dual, jnp.minimum(slack * over_dual, largest_to_the(LARGEST_W_POWER, self.dtype)))

    def boundary_rates(self, point: Point, direction: Point) -> RowVector:
        """In each row, one over the step to the boundary: the step at which s or λ would reach zero."""
        return jnp.where(self.inequality, -jnp.minimum(direction.slack / point.slack, direction.dual / point.dual), 0)


def general_rows(layout: FlatLayout, span: Callable[[AbstractStage], tuple[int, int]]) -> RowMask:
    """Marks a range of each stage's general rows."""

    def marks(stage: AbstractStage) -> list[Array]:
        (start, stop), rows = span(stage), jnp.arange(stage.b.shape[1])[None]
        return [(rows >= start) & (rows < stop), *[jnp.zeros((1, 1), bool)] * 2]

    return layout.join_rows(map(marks, layout.stages))


def stated_rhs(layout: FlatLayout) -> RowVector:
    """The right-hand side of every row, infinite or not."""
    return layout.join_rows((stage.b, -stage.bounds()[0], stage.bounds()[1]) for stage in layout.stages)

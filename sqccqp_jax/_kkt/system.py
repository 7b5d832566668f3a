"""The extensive form as the methods see it: stages on any back end, joined through x.

With v all variables, f the objective and g(v) the rows' values less their right-hand sides b, a solution has

    r_dual = ∇f(v) + J(v)†λ = 0,      r_primal = g(v) + s = 0,      s·λ = target,      s, λ ≥ 0.

Only inequalities and cones have a slack s and a sign on λ. The target is 0, unless the solve is smoothed. In a cone, s,
λ, g and r_primal are in the frame of the point, as `cones/` explains.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.records import record
from .._problem import INFINITE
from .cones import flat as cones
from .cones import scaling
from .layout import FlatLayout, Pair, QuadraticJacobians, RowVector, Scalar, Vector
from .stage import AbstractStage, Variables

RowMask = Bool[Array, "rows"]


@record
class Point:
    """v, s and λ, or a direction in them. A row without a slack holds 1 there, or 0 in a direction."""

    v: Vector
    slack: RowVector
    dual: RowVector
    axis: RowVector | None = None
    """The cones' ŵ, in their tangential rows."""
    aligning: RowMask | None = None
    """The cones that take the steps that end a solve. None stands for all."""

    @property
    def pair(self) -> tuple[RowVector, RowVector]:
        return self.slack, self.dual

    def moved(self, length: Scalar, direction: "Point") -> "Point":
        """In the same frame."""
        changes = {name: getattr(self, name) + length * getattr(direction, name) for name in ("v", "slack", "dual")}
        return dataclasses.replace(self, **changes)


@record
class Residuals:
    """The problem's functions at a point."""

    Qv: QuadraticJacobians
    cost: Scalar
    """f, without the constants."""
    gradient: Vector
    """∇f."""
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
    """A first stage and, perhaps, a second."""

    units: Units
    valid: Bool[Array, ""]
    """Whether the data is finite and convex."""
    equality: RowMask
    inequality: RowMask
    """Rows with neither mark, such as infinite bounds, are absent."""
    q: Vector
    """The linear cost, times the probabilities."""
    b: RowVector
    """The right-hand sides, and 0 where they are infinite."""
    degree: Scalar
    """ν, the number of inequalities. A cone is two."""
    tangential: RowMask | None
    """The cones' other rows, or None if there are no cones."""

    @classmethod
    def of(cls, layout: FlatLayout, units: Units, valid: Bool[Array, ""]) -> "System":
        stages, b = layout.stages, stated_rhs(layout)
        # A fixed variable has no interior, so its lower bound becomes an equality and its upper bound is dropped.
        stated, fixed = [jnp.arange(s.b.shape[1])[None] < s.equalities for s in stages], [s.fixed() for s in stages]
        finite = jnp.abs(b) < INFINITE
        equality = finite & layout.join_rows(zip(stated, fixed, map(jnp.zeros_like, fixed), strict=True))
        inequality = finite & layout.join_rows((~row, ~held, ~held) for row, held in zip(stated, fixed, strict=True))
        tangential = None
        if layout.has_cones:
            inequality = cones.whole(layout, inequality)
            tangential = inequality & general_rows(layout, lambda s: (s.first_tangential_row, s.linear_rows))
            inequality &= ~tangential
        units, degree = jax.lax.stop_gradient(units), layout.sum_rows(inequality.astype(layout.dtype))
        system = cls(stages, layout.devices, units, valid, equality, inequality, b, b, degree, tangential)
        return system.with_data(layout)

    def without_data(self) -> "System":
        """Only what has no derivative."""
        return dataclasses.replace(self, stages=(), q=None, b=None)  # type: ignore[arg-type]

    def with_data(self, layout: FlatLayout) -> "System":
        q = layout.join(stage.probability * stage.q for stage in layout.stages)
        return dataclasses.replace(self, stages=layout.stages, q=q, b=jnp.where(self.present, stated_rhs(layout), 0))

    @property
    def present(self) -> RowMask:
        return self.equality | self.with_slack

    @property
    def with_slack(self) -> RowMask:
        return self.inequality if self.tangential is None else self.inequality | self.tangential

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
        tangential = None if self.tangential is None else self.tangential & ~rows
        return dataclasses.replace(self, inequality=self.inequality & ~rows, tangential=tangential)

    def agreed_point(self, point: Point) -> Point:
        rows = jax.tree.map(
            lambda rows: self.agreed(Pair(point.v, rows)).rows, (*point.pair, point.axis, point.aligning)
        )
        return Point(self.agreed(Pair(point.v, point.dual)).v, *rows)

    def point(self, v: Vector, slack: RowVector, dual: RowVector) -> Point:
        """With some frame, for slacks and multipliers that need none."""
        if not self.has_cones:
            return Point(v, slack, dual)
        return Point(v, slack, dual, cones.first_axis(self, jnp.zeros_like(slack)), jnp.zeros_like(self.inequality))

    def to_frame(self, point: Point, rows: RowVector) -> RowVector:
        return cones.to_frame(self, rows, point.axis)

    def to_rest(self, point: Point, rows: RowVector) -> RowVector:
        return cones.to_rest(self, rows, point.axis)

    def spectra(self, point: Point) -> Point:
        """With the cones' eigenvalues, which mean the same in any frame, and in their tangential rows directions."""
        slack, dual = scaling.by_size(self, scaling.spectra(self, point.pair, point.axis))
        return dataclasses.replace(point, slack=slack, dual=dual)

    def constraints(self, v: Vector, Qv: QuadraticJacobians) -> RowVector:
        """g, at rest."""
        return jnp.where(self.present, self.jacobian(Qv, v, quadratic_share=0.5) - self.b, 0)

    def residuals(self, point: Point) -> Residuals:
        Qv, curved, force, values = self.evaluate(point.v, self.to_rest(point, point.dual), quadratic_share=0.5)
        gradient, constraints = self.q + curved, jnp.where(self.present, self.to_frame(point, values - self.b), 0)
        cost = self.inner(self.q + gradient, point.v) / 2
        dual, primal = gradient + force, constraints + jnp.where(self.with_slack, point.slack, 0)
        return Residuals(Qv, cost, gradient, constraints, dual, primal)

    def violation(self, residuals: Residuals) -> RowVector:
        """By how much v breaks each row, or its cone. It is negative where there is room."""
        return jnp.where(self.equality, jnp.abs(residuals.constraints), cones.highest(self, residuals.constraints))

    def complementarity(self, point: Point, target: RowVector | None) -> RowVector:
        """s·λ − target, and 0 in rows without a slack."""
        product = point.slack * point.dual
        return jnp.where(self.inequality, product if target is None else product - target, 0)

    def total_complementarity(self, point: Point, target: RowVector | None = None) -> Scalar:
        return self.sum_rows(jnp.abs(self.complementarity(point, target)))

    def over_dual(self, point: Point) -> RowVector:
        """1/λ, but 1 in tangential rows and 0 in rows without a slack."""
        otherwise = 0 if self.tangential is None else self.tangential.astype(self.dtype)
        return jnp.where(self.inequality, 1 / jnp.where(self.inequality, point.dual, 1), otherwise)

    def times_dual_W(self, point: Point) -> RowVector:
        """What `over_dual` turns into W: s, but in tangential rows W itself."""
        if self.tangential is None:
            return point.slack
        return jnp.where(self.with_slack, scaling.with_W(self, *point.pair, point.aligning), point.slack)

    def centring(self, point: Point, target: RowVector) -> RowVector:
        """What `over_dual` turns into target · λ⁻¹."""
        return scaling.centring(self, target, point.dual, self.inequality)

    def direction(self, point: Point, solution: Pair, product_change: RowVector) -> Point:
        """Completes (dv, dλ) with the ds for which λ ds + s dλ = `product_change`."""
        ddual = cones.projected(self, solution.rows, point.axis)
        return Point(solution.v, (product_change - self.times_dual_W(point) * ddual) * self.over_dual(point), ddual)

    def boundary_rates(self, point: Point, direction: Point) -> RowVector:
        """In each row, one over the step to the boundary: the step at which s or λ would reach zero."""
        rates = jnp.maximum(-direction.slack / point.slack, -direction.dual * self.over_dual(point))
        return jnp.where(self.inequality, rates, 0)


def general_rows(layout: FlatLayout, span: Callable[[AbstractStage], tuple[int, int]]) -> RowMask:
    """Marks a range of each stage's general rows."""

    def marks(stage: AbstractStage) -> list[Array]:
        (start, stop), rows = span(stage), jnp.arange(stage.b.shape[1])[None]
        return [(rows >= start) & (rows < stop), *[jnp.zeros((1, 1), bool)] * 2]

    return layout.join_rows(map(marks, layout.stages))


def stated_rhs(layout: FlatLayout) -> RowVector:
    """The right-hand side of every row, infinite or not."""
    return layout.join_rows((stage.b, -stage.bounds()[0], stage.bounds()[1]) for stage in layout.stages)

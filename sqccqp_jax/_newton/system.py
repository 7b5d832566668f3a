"""The extensive form as the methods see it: stages on any back end, joined through x."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._problem import INFINITE
from .._pytree import record
from .layout import Bends, Layout, RowVector, Scalar, Vector
from .stage import Variables


@record
class Point:
    """A primal-dual point, or a direction. A row without a slack holds 1 there, or 0 in a direction."""

    v: Vector
    slack: RowVector
    dual: RowVector

    def moved(self, step: Scalar, direction: "Point") -> "Point":
        return jax.tree.map(lambda value, change: value + step * change, self, direction)


@record
class Evaluation:
    """The stages' functions at a point."""

    bends: Bends
    cost: Scalar
    """Without the constants."""
    gradient: Vector
    curvature: RowVector
    excess: RowVector
    """Each row's value less its limit."""
    dual_residual: Vector
    slack: RowVector
    barrier: Bool[Array, "rows"]

    # Properties fuse into their users, where fields would be stored.
    @property
    def primal_residual(self) -> RowVector:
        return self.excess + jnp.where(self.barrier, self.slack, 0)

    @property
    def pull(self) -> Vector:
        """J†λ, with the scenarios' T†λ in the first stage."""
        return self.dual_residual - self.gradient


@record
class Units:
    """Rough magnitudes, read from the data, that follow any change of the user's units.

    Newton's method is the same in any units, so the data itself is never scaled. Units set only what does depend on
    them: the start, the regularisation and the floors of the tolerances.
    """

    v: Vector
    rows: RowVector
    cost: Scalar
    """Of the objective."""
    product: Scalar
    """Of one slack times its multiplier."""
    share: Vector
    """The share of the objective that each variable's scenario has. One of probability 0 has an average share."""
    row_share: RowVector

    @classmethod
    def of(cls, layout: Layout, v: Sequence[Variables], general: Sequence[Array], cost: Scalar) -> "Units":
        """From the units of each stage's variables and general rows, and of the objective."""
        rows = layout.join_rows(zip(general, v, v, strict=True))
        count, shares = layout.stages[-1].count * layout.devices.count, [layout.stages[0].weight]
        for stage in layout.stages[1:]:
            shares.append(jnp.where(stage.weight > 0, stage.weight / layout.devices.sum(stage.weight.sum()), 1 / count))
        share, row_share = (
            layout.join(part * jnp.ones((1, s.size), layout.dtype) for part, s in zip(shares, layout.stages)),
            layout.join_rows([part] * 3 for part in shares),
        )
        return cls(layout.join(v), rows, cost, cost / count, share, row_share)


@record
class System(Layout):
    """A first stage and, perhaps, a second."""

    units: Units
    valid: Bool[Array, ""]
    """Whether the data is finite and convex."""
    equality: Bool[Array, "rows"]
    """Marks the rows that hold exactly."""
    barrier: Bool[Array, "rows"]
    """Marks the rows that have a slack. Rows with neither mark are switched off."""
    linear_cost: Vector
    limits: RowVector
    """The right-hand sides, and 0 where they are infinite."""
    slack_count: Scalar
    """ν, the number of inequalities."""

    @classmethod
    def of(cls, layout: Layout, units: Units, valid: Bool[Array, ""]) -> "System":
        stages, limits = layout.stages, stated_limits(layout)
        # A fixed variable has no interior, so its lower bound becomes an equality and its upper bound is dropped.
        stated, fixed = [jnp.arange(s.b.shape[1])[None] < s.equalities for s in stages], [s.fixed() for s in stages]
        finite = jnp.abs(limits) < INFINITE
        equality = finite & layout.join_rows(zip(stated, fixed, map(jnp.zeros_like, fixed), strict=True))
        barrier = finite & layout.join_rows((~a, ~b, ~b) for a, b in zip(stated, fixed, strict=True))
        linear_cost = layout.join(stage.weight * stage.q for stage in stages)
        limits = jnp.where(equality | barrier, limits, 0)
        units, count = jax.lax.stop_gradient(units), layout.sum_rows(barrier.astype(layout.dtype))
        return cls(stages, layout.devices, units, valid, equality, barrier, linear_cost, limits, count)

    @property
    def active(self) -> Bool[Array, "rows"]:
        return self.equality | self.barrier

    @property
    def row_weights(self) -> RowVector:
        """The probability of each row's scenario."""
        return self.join_rows([stage.weight] * 3 for stage in self.stages)

    @property
    def constant(self) -> Scalar:
        first, *rest = (jnp.sum(stage.weight[:, 0] * stage.constant) for stage in self.stages)
        return sum(map(self.devices.sum, rest), first)

    def with_cost_times(self, factor: Scalar) -> "System":
        stages = tuple(dataclasses.replace(stage, weight=factor * stage.weight) for stage in self.stages)
        return dataclasses.replace(self, stages=stages, linear_cost=factor * self.linear_cost)

    def without(self, rows: Bool[Array, "rows"]) -> "System":
        """With some inequalities switched off. They still count in ν."""
        return dataclasses.replace(self, barrier=self.barrier & ~rows)

    def evaluate(self, point: Point) -> Evaluation:
        bends, curved = self.bends(point.v), self.cost_curvature(point.v)
        gradient, pull = self.linear_cost + curved, self.adjoint(bends, point.dual)
        excess = jnp.where(self.active, self.jacobian(bends, point.v, bend_share=0.5) - self.limits, 0)
        return Evaluation(
            bends=bends,
            cost=self.inner(self.linear_cost + gradient, point.v) / 2,
            gradient=gradient,
            curvature=self.row_curvature(bends, point.v),
            excess=excess,
            dual_residual=gradient + pull,
            slack=point.slack,
            barrier=self.barrier,
        )


def stated_limits(layout: Layout) -> RowVector:
    """The right-hand side of every row, infinite or not."""
    return layout.join_rows((stage.b, -stage.bounds()[0], stage.bounds()[1]) for stage in layout.stages)

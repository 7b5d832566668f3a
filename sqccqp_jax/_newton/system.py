"""The extensive form as the methods see it: stages on any back end, joined through x.

A method works on two kinds of flat vector, one over all variables and one over all rows. Each operation on them is
then a single simple kernel, which matters: compile time goes by the number of kernels.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._pytree import record
from .devices import Devices
from .stage import INFINITE, Operator, Rows, Stage, Variables

Scalar = Float[Array, ""]
Vector = Float[Array, "variables"]
RowVector = Float[Array, "rows"]
Bends = tuple[Operator | None, ...]
"""Q(v) in each stage."""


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
    pull: Vector
    """J†λ, with the scenarios' T†λ in the first stage."""
    excess: RowVector
    """Each row's value less its limit."""
    primal_residual: RowVector
    dual_residual: Vector


@record
class Layout:
    """Moves between flat vectors and the stages' arrays, and sums over them."""

    stages: tuple[Stage, ...]
    devices: Devices

    @property
    def dtype(self) -> Any:
        return self.stages[0].q.dtype

    def split(self, v: Vector) -> list[Variables]:
        return _unravel(v, [(stage.count, stage.size) for stage in self.stages])

    def join(self, parts: Iterable[Variables]) -> Vector:
        return _ravel(parts, [(stage.count, stage.size) for stage in self.stages])

    def split_rows(self, rows: RowVector) -> list[Rows]:
        parts = _unravel(rows, self._row_shapes)
        zeros = [jnp.zeros((1, stage.size), rows.dtype) for stage in self.stages]
        return [
            Rows(general, lower if lower.size else zero, upper if upper.size else zero)
            for general, lower, upper, zero in zip(parts[::3], parts[1::3], parts[2::3], zeros, strict=True)
        ]

    def join_rows(self, parts: Iterable[Sequence[Array]]) -> RowVector:
        return _ravel([part for rows in parts for part in rows], self._row_shapes)

    @property
    def _row_shapes(self) -> list[tuple[int, int]]:
        return [
            (stage.count, 0 if part is None else part.shape[1])
            for stage in self.stages
            for part in (stage.b, stage.lower, stage.upper)
        ]

    def map_first_stage(
        self, function: Callable[[Array], Array], v: Vector, rows: RowVector
    ) -> tuple[Vector, RowVector]:
        """Applies a function to the entries of which every device has a copy, if there are several devices."""
        if not self.devices.axes:
            return v, rows
        n, m = self._first_sizes
        return v.at[:n].set(function(v[:n])), rows.at[:m].set(function(rows[:m]))

    @property
    def _first_sizes(self) -> tuple[int, int]:
        return self.stages[0].size, sum(width for _, width in self._row_shapes[:3])

    def sum(self, v: Vector) -> Scalar:
        return self._total(v, self._first_sizes[0])

    def sum_rows(self, rows: RowVector) -> Scalar:
        return self._total(rows, self._first_sizes[1])

    def _total(self, flat: Array, first: int) -> Scalar:
        return flat[:first].sum() + self.devices.sum(flat[first:].sum()) if self.devices.axes else flat.sum()

    def max(self, flat: Array) -> Scalar:
        """The largest entry of a vector of either kind, or 0 if it is empty."""
        return self.devices.max(flat.max()) if flat.size else jnp.zeros((), flat.dtype)

    def inner(self, u: Vector, v: Vector) -> Scalar:
        return self.sum(u * self.to_covector(v))

    def magnitude(self, v: Vector) -> Vector:
        return jnp.abs(v) if self._euclidean else self._by_stage("magnitude", v)

    def to_covector(self, v: Vector) -> Vector:
        return v if self._euclidean else self._by_stage("to_covector", v)

    def to_vector(self, covector: Vector) -> Vector:
        return covector if self._euclidean else self._by_stage("to_vector", covector)

    @property
    def _euclidean(self) -> bool:
        return all(stage.euclidean for stage in self.stages)

    def _by_stage(self, method: str, v: Vector) -> Vector:
        return self.join(getattr(stage, method)(part) for stage, part in zip(self.stages, self.split(v), strict=True))

    def bends(self, v: Vector) -> Bends:
        return tuple(s.Q if s.Q is None else s.Q.at(part) for s, part in zip(self.stages, self.split(v), strict=True))

    def cost_curvature(self, v: Vector) -> Vector:
        """The weighted P v."""
        return self.join(s.weight * s.P.apply(part) for s, part in zip(self.stages, self.split(v), strict=True))

    def row_curvature(self, bends: Bends, v: Vector) -> RowVector:
        """Q(u) v in the quadratic rows and zero in the others, given the bends Q(u)."""
        zero = jnp.zeros((1, 1), self.dtype)
        return self.join_rows(
            (zero if bend is None else stage.from_quadratic(bend.apply(part)), zero, zero)
            for stage, bend, part in zip(self.stages, bends, self.split(v), strict=True)
        )

    def dual_curvature(self, bends: Bends, dual: RowVector) -> Vector:
        """Σ λ[j] Q[j] u, given the bends Q(u)."""
        return self.join(
            jnp.zeros_like(stage.q) if bend is None else bend.adjoint(stage.quadratic_part(rows.general))
            for stage, bend, rows in zip(self.stages, bends, self.split_rows(dual), strict=True)
        )

    def jacobian(self, bends: Bends, dv: Vector, bend_share: float = 1.0, lower_sign: float = -1.0) -> RowVector:
        """J dv + T dx. With dv = v and half the bends, these are the rows' values."""
        parts = self.split(dv)

        def of_stage(stage: Stage, bend: Operator | None, part: Variables) -> Rows:
            general = stage.A.apply(part)
            if bend is not None:
                general += bend_share * stage.from_quadratic(bend.apply(part))
            if stage.T is not None:
                general += stage.T.apply(parts[0])
            return Rows(general, lower_sign * part, part)

        return self.join_rows(map(of_stage, self.stages, bends, parts))

    def adjoint(self, bends: Bends, dual: RowVector, lower_sign: float = -1.0) -> Vector:
        """J†λ, with the scenarios' T†λ in the first stage."""
        duals = self.split_rows(dual)

        def of_stage(stage: Stage, bend: Operator | None, rows: Rows) -> Variables:
            total = stage.A.adjoint(rows.general) + rows.upper + lower_sign * rows.lower
            return total if bend is None else total + bend.adjoint(stage.quadratic_part(rows.general))

        first, *rest = map(of_stage, self.stages, bends, duals)
        if (link := self.stages[-1].T) is not None:
            first += self.devices.sum(link.adjoint_sum(duals[1].general))
        return self.join([first, *rest])


def _ravel(parts: Iterable[Array], shapes: list[tuple[int, int]]) -> Array:
    pieces = zip(parts, shapes, strict=True)
    return jnp.concatenate([jnp.broadcast_to(part[:, : shape[1]], shape).ravel() for part, shape in pieces])


def _unravel(flat: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    pieces = jnp.split(flat, np.cumsum([count * width for count, width in shapes[:-1]], dtype=int))
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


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

    @classmethod
    def of(cls, layout: Layout, v: Sequence[Variables], general: Sequence[Array], cost: Scalar) -> "Units":
        """From the units of each stage's variables and general rows, and of the objective."""
        rows = layout.join_rows(zip(general, v, v, strict=True))
        return cls(layout.join(v), rows, cost, cost / (layout.stages[-1].count * layout.devices.count))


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
    """The right-hand sides, and 0 in rows that are switched off."""
    slack_count: Scalar
    """ν, the number of inequalities."""

    @classmethod
    def of(cls, layout: Layout, units: Units, valid: Bool[Array, ""]) -> "System":
        stages, limits = layout.stages, stated_limits(layout)
        # A fixed variable has no interior, so its lower bound becomes an equality and its upper bound is dropped.
        stated, fixed = [jnp.arange(s.b.shape[1])[None] < s.equalities for s in stages], [s.fixed() for s in stages]
        finite = jnp.abs(limits) < INFINITE
        equality = finite & layout.join_rows(zip(stated, fixed, map(jnp.zeros_like, fixed), strict=True))
        barrier = finite & ~layout.join_rows(zip(stated, fixed, fixed, strict=True))
        linear_cost = layout.join(stage.weight * stage.q for stage in stages)
        limits = jnp.where(equality | barrier, limits, 0)
        count = layout.sum_rows(barrier.astype(layout.dtype))
        return cls(
            stages, layout.devices, jax.lax.stop_gradient(units), valid, equality, barrier, linear_cost, limits, count
        )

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
        """With some inequalities switched off."""
        barrier = self.barrier & ~rows
        count = self.sum_rows(barrier.astype(self.dtype))
        return dataclasses.replace(
            self, barrier=barrier, limits=jnp.where(self.equality | barrier, self.limits, 0), slack_count=count
        )

    def evaluate(self, point: Point) -> Evaluation:
        bends, curved = self.bends(point.v), self.cost_curvature(point.v)
        gradient, pull = self.linear_cost + curved, self.adjoint(bends, point.dual)
        excess = jnp.where(self.active, self.jacobian(bends, point.v, bend_share=0.5) - self.limits, 0)
        return Evaluation(
            bends=bends,
            cost=self.inner(self.linear_cost + gradient, point.v) / 2,
            gradient=gradient,
            pull=pull,
            excess=excess,
            primal_residual=excess + jnp.where(self.barrier, point.slack, 0),
            dual_residual=gradient + pull,
        )


def stated_limits(layout: Layout) -> RowVector:
    """The right-hand side of every row, infinite or not."""
    return layout.join_rows((stage.b, -stage.bounds()[0], stage.bounds()[1]) for stage in layout.stages)

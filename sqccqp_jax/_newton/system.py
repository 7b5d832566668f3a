"""The extensive form as the methods see it: stages on any back end, joined through x."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._pytree import record
from .stage import Operator, Stage
from .staged import Staged, each, where

Scalar = Float[Array, ""]

# A size never falls below this share of its unit, so that a zero entry keeps a tolerance and a regularisation.
_SIZE_FLOOR = 1e-2


@record
class Point:
    """A primal-dual point, or a direction. A row without a slack holds 1 there, or 0 in a direction."""

    v: Staged
    slack: Staged
    dual: Staged

    def moved(self, step: Scalar, direction: "Point") -> "Point":
        return jax.tree.map(lambda value, change: value + step * change, self, direction)


@record
class Units:
    """Rough magnitudes, read from the data, that follow any change of the user's units.

    Newton's method is the same in any units, so the data itself is never scaled. Units set only what does depend on
    them: the start, the regularisation and the floors of the tolerances.
    """

    v: Staged
    """Of each variable."""
    rows: Staged
    """Of each row's value, bounds included."""
    cost: Staged
    """Of one scenario's weighted cost, with shape (#K, 1)."""


@record
class Sizes:
    """The magnitudes of a point's entries, and of the terms that its residuals sum."""

    v: Staged
    dual: Staged
    rows: Staged
    stationarity: Staged


@record
class Evaluation:
    """The stages' functions at a point."""

    bends: tuple[Operator | None, ...]
    """Q(v) in each stage."""
    cost: Scalar
    """Without the constants."""
    gradient: Staged
    pull: Staged
    """J†λ, with the scenarios' T†λ in the first stage."""
    excess: Staged
    """Each row's value less its limit."""
    primal_residual: Staged
    dual_residual: Staged


@record
class System:
    """A first stage and, perhaps, a second."""

    stages: tuple[Stage, ...]
    units: Units
    valid: Bool[Array, ""]
    """Whether the data is finite and convex."""
    equality: Staged
    """Marks the rows that hold exactly."""
    barrier: Staged
    """Marks the rows that have a slack."""

    @classmethod
    def of(cls, stages: tuple[Stage, ...], units: Units, valid: Bool[Array, ""]) -> "System":
        equality, barrier = zip(*(stage.kinds() for stage in stages), strict=True)
        return cls(stages, jax.lax.stop_gradient(units), valid, Staged(equality), Staged(barrier))

    @property
    def dtype(self) -> Any:
        return self.stages[0].q.dtype

    @property
    def active(self) -> Staged:
        """Marks the rows that are not switched off."""
        return self.equality | self.barrier

    @property
    def weights(self) -> Staged:
        return Staged(stage.weight for stage in self.stages)

    @property
    def linear_cost(self) -> Staged:
        return Staged(stage.weight * stage.q for stage in self.stages)

    @property
    def constant(self) -> Scalar:
        return Staged(stage.weight[:, 0] * stage.constant for stage in self.stages).sum()

    @property
    def limits(self) -> Staged:
        return where(self.active, Staged(stage.limits() for stage in self.stages), 0)

    @property
    def slack_count(self) -> Scalar:
        """ν, the number of inequalities."""
        return self.full(self.barrier).sum()

    def full(self, values: Staged) -> Staged:
        """As floats, with a row for every scenario."""
        return self.map(lambda s, part: jnp.broadcast_to(part.astype(self.dtype), (s.count, part.shape[1])), values)

    def map(self, function: Any, *arguments: Any) -> Staged:
        """`function(stage, ...)` in each stage."""
        return each(function, Staged(self.stages), *arguments)

    def with_cost_times(self, factor: Scalar) -> "System":
        stages = tuple(dataclasses.replace(stage, weight=factor * stage.weight) for stage in self.stages)
        return dataclasses.replace(self, stages=stages)

    def inner(self, u: Staged, v: Staged) -> Scalar:
        return self.map(lambda stage, a, b: stage.inner(a, b), u, v).sum()

    def magnitude(self, v: Staged) -> Staged:
        return self.map(lambda stage, part: stage.magnitude(part), v)

    def bends(self, v: Staged) -> tuple[Operator | None, ...]:
        return tuple(None if stage.Q is None else stage.Q.at(part) for stage, part in zip(self.stages, v, strict=True))

    def cost_curvature(self, v: Staged) -> Staged:
        """The weighted P v."""
        return self.map(lambda stage, part: stage.weight * stage.P.apply(part), v)

    def row_curvature(self, bends: tuple[Operator | None, ...], v: Staged) -> Staged:
        """Q(u) v in the quadratic rows and zero in the others, given the bends Q(u)."""

        def curvature(stage: Stage, bend: Operator | None, part: Array) -> Array:
            zero = jnp.zeros_like(part)
            general = jnp.zeros_like(stage.b) if bend is None else stage.from_quadratic(bend.apply(part))
            return stage.join(general, zero, zero)

        return self.map(curvature, Staged(bends), v)

    def dual_curvature(self, bends: tuple[Operator | None, ...], dual: Staged) -> Staged:
        """Σ λ[j] Q[j] u, given the bends Q(u)."""

        def curvature(stage: Stage, bend: Operator | None, part: Array) -> Array:
            return jnp.zeros_like(stage.q) if bend is None else bend.adjoint(stage.quadratic_part(part))

        return self.map(curvature, Staged(bends), dual)

    def jacobian(self, bends: tuple[Operator | None, ...], dv: Staged, bend_share: float = 1.0) -> Staged:
        return self.map(lambda stage, bend, part: stage.jacobian(bend, part, dv[0], bend_share), Staged(bends), dv)

    def adjoint(self, bends: tuple[Operator | None, ...], dual: Staged) -> Staged:
        first, *rest = self.map(lambda stage, bend, part: stage.adjoint(bend, part), Staged(bends), dual)
        if (link := self.stages[-1].T) is not None:
            first += link.adjoint_sum(self.stages[1].split(dual[1])[0])
        return Staged([first, *rest])

    def evaluate(self, point: Point) -> Evaluation:
        bends, curved = self.bends(point.v), self.cost_curvature(point.v)
        gradient, pull = self.linear_cost + curved, self.adjoint(bends, point.dual)
        excess = where(self.active, self.jacobian(bends, point.v, bend_share=0.5) - self.limits, 0)
        return Evaluation(
            bends=bends,
            cost=self.inner(self.linear_cost + curved / 2, point.v),
            gradient=gradient,
            pull=pull,
            excess=excess,
            primal_residual=excess + where(self.barrier, point.slack, 0),
            dual_residual=gradient + pull,
        )

    def sizes(self, point: Point, bends: tuple[Operator | None, ...]) -> Sizes:
        v = self.magnitude(point.v) + _SIZE_FLOOR * self.units.v
        dual = abs(point.dual) + _SIZE_FLOOR * self.units.cost / self.units.rows

        def of_rows(stage: Stage, bend: Operator | None, part: Array) -> Array:
            general = abs(stage.A).apply(part)
            if bend is not None:
                general += stage.from_quadratic(abs(bend).apply(part))
            return stage.join(general if stage.T is None else general + abs(stage.T).apply(v[0]), part, part)

        def of_stationarity(stage: Stage, bend: Operator | None, part: Array, rows: Array) -> Array:
            general, lower, upper = stage.split(rows)
            total = stage.weight * (stage.magnitude(stage.q) + abs(stage.P).apply(part)) + abs(stage.A).adjoint(general)
            if bend is not None:
                total += abs(bend).adjoint(stage.quadratic_part(rows))
            return total if stage.lower is None and stage.upper is None else total + lower + upper

        # A row that is switched off pulls on nothing.
        pulling = where(self.active, dual, 0)
        first, *rest = self.map(of_stationarity, Staged(bends), v, pulling)
        if (link := self.stages[-1].T) is not None:
            first += abs(link).adjoint_sum(self.stages[1].split(pulling[1])[0])
        rows = self.map(of_rows, Staged(bends), v) + abs(self.limits) + _SIZE_FLOOR * self.units.rows
        return Sizes(v, dual, rows, Staged([first, *rest]) + _SIZE_FLOOR * self.units.cost / self.units.v)

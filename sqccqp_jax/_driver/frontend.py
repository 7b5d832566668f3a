"""What a way of stating problems provides, and the multipliers by kind of constraint, which they all use."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.records import record
from .._kkt.layout import FlatLayout
from .._kkt.parents import node_probabilities
from .._kkt.stage import AbstractStage, StageRows, Variables, as_weights
from .._kkt.system import Units
from .._solution import StageDuals

Stages = tuple[AbstractStage, ...]
Parts = tuple[list[Variables], list[StageRows]]
"""Each stage's variables, and each stage's multipliers."""


@record
class Frontend(abc.ABC):
    """A subclass is a record with no fields. Its problem is any pytree."""

    has_kernels: ClassVar[bool] = True
    """Whether its stages do. If not, XLA runs its solves."""

    @jax.default_matmul_precision("highest")
    def stages(self, problem: Any) -> Stages:
        first, *rest = self.build(problem)
        weights = node_probabilities(as_weights(rest[-1].probability), [s.parents for s in rest]) if rest else []
        return first, *(
            dataclasses.replace(stage, probability=weight, impossible=stage.probability == 0)
            for stage, weight in zip(rest, weights, strict=True)
        )

    @abc.abstractmethod
    def build(self, problem: Any) -> Stages: ...

    def announce(self, layout: FlatLayout, by_scenario: bool, report: Callable[[str], object] | None) -> None:
        """Says what a large factorisation will take, and refuses one that cannot fit."""
        return

    @abc.abstractmethod
    def calibrate(self, layout: FlatLayout) -> tuple[Units, Bool[Array, ""]]:
        """The units, and whether the data is finite and convex. On a mesh it sees one device's scenarios."""

    @abc.abstractmethod
    def present(self, problem: Any, stages: Stages, parts: Parts) -> tuple[Any, Any, Any]:
        """The `x`, `y` and `duals` that users see."""

    @abc.abstractmethod
    def absorb(self, problem: Any, stages: Stages, x: Any, y: Any, duals: Any) -> Parts:
        """The inverse of `present`."""


def zero_parts(stages: Stages) -> Parts:
    v = [jnp.zeros((stage.count, stage.size), stage.q.dtype) for stage in stages]
    general = [jnp.zeros((stage.count, stage.b.shape[1]), stage.q.dtype) for stage in stages]
    return v, list(map(StageRows, general, v, v))


def name_duals(stage: AbstractStage, dual: StageRows) -> StageDuals:
    """Sorts multipliers by kind of constraint. That of a fixed variable goes to the bound that binds."""
    from_above = stage.fixed() & (dual.lower < 0)
    eq, ineq, cones, quad = jnp.split(dual.general, [stage.equalities, stage.first_cone_row, stage.linear_rows], axis=1)
    lower, upper = jnp.where(from_above, 0, dual.lower), jnp.where(from_above, -dual.lower, dual.upper)
    return StageDuals(eq, ineq, quad, lower, upper, stage.cones.as_stated(cones) if stage.cones else None)


def unname_duals(stage: AbstractStage, duals: StageDuals) -> StageRows:
    cones = [stage.cones.from_stated(duals.cones)] if stage.cones and duals.cones is not None else []
    general = jnp.concatenate([duals.eq, duals.ineq, *cones, duals.quad], axis=1)
    return StageRows(general, jnp.where(stage.fixed(), duals.lower - duals.upper, duals.lower), duals.upper)

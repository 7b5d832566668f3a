"""Packed stages, whose matrices are laid out for the vector lanes, and whose maps and solves run as routines."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar

from jaxtyping import Array, Float

from .._jax.records import record, static
from .._native import routine_call
from .._native.expression import Expression
from .._native.routine import Routine, Slice
from .._native.windows import Grouping, Window
from .flat import FlatVectors
from .stage import AbstractStage, StageEquations

Layout = TypeVar("Layout", bound=FlatVectors)
RoutineEquations = StageEquations[Expression]


def with_kernels(layout: Layout) -> Layout:
    """The same layout or system, on kernels if the target has them. It cannot then be differentiated."""
    if not (routine_call.in_use() and all(stage.has_kernels for stage in layout.stages)):
        return layout
    stages = pack_stages(layout.stages)
    repacked = any(stage.cones for stage in stages) and not all(stage.changes_frame for stage in stages)
    if repacked or (not layout.devices.axes and layout.stages[0].extensive_plan(layout.stages)):
        stages = tuple(dataclasses.replace(new, plain=old) for new, old in zip(stages, layout.stages, strict=True))
    return dataclasses.replace(layout, stages=stages)


def pack_stages(stages: Sequence[Any]) -> tuple["PackedStage", ...]:
    """Each has a method `packed(held)`. If it will get a Schur complement, `held` are its child's `linked` columns."""
    held = [child.T and child.linked for child in stages[1:]]
    return tuple(stage.packed(columns) for stage, columns in zip(stages, [*held, None], strict=True))


@record
class PackedStage(AbstractStage):
    """Its operators hold `Window`s in place of arrays, and apply to `Expression`s.

    Its `factor` gets `RoutineEquations`, and completes and runs their routine.
    """

    grouping: Grouping = static()
    plain_block: int = static()
    """The `block` of the stage that it was made from, whose flat vectors it works on."""
    plain: Any = dataclasses.field(default=None, kw_only=True)
    """The stage that it was made from, if that is to be packed anew in each frame, or to join the extensive form."""

    changes_frame: ClassVar[bool] = False
    """If so, it overrides `in_frame`, for an x that keeps its size."""

    @classmethod
    def like(cls, stage: AbstractStage, **packed: Any) -> Self:
        """With the vectors of a plain stage."""
        vectors = {field.name: getattr(stage, field.name) for field in dataclasses.fields(AbstractStage)}
        return cls(**vectors | packed, plain_block=stage.block)

    def unpacked(self) -> AbstractStage:
        """The `plain` stage with today's probabilities, or this one if it has not been kept."""
        return self if self.plain is None else dataclasses.replace(self.plain, probability=self.probability)

    @property
    def lanes(self) -> int:
        return self.grouping.block

    @property
    def block(self) -> int:
        return self.plain_block

    def read(self, r: Routine, array: Float[Array, "#K n"]) -> Expression:
        return Expression.of(r, Window.in_blocks(array, self.block))

    def pivot_shift(self, equations: RoutineEquations) -> Slice:
        return Expression.of(equations.W.routine, equations.pivot_shift).entries

    def hessian_diagonal(self, equations: RoutineEquations) -> Slice:
        """What is added to the matrices in H, for a stage whose P is a `CostMatrix`."""
        cost: Any = self.P
        return (equations.diagonal + cost.added * self.read(equations.W.routine, self.probability)).entries

    def terms(self, r: Routine, *sizes: int) -> list[Slice]:
        """New results that are to be summed `by_parent`. For a single parent, this routine takes the sums."""
        return list(map(r.result, sizes)) if self.parents.several else r.sum(sum(sizes)).split(*sizes)[:-1]

    def by_parent(self, terms: Window) -> Window:
        """For a routine of the stage before."""
        if not self.parents.several:
            return terms
        if self.parents.index is None:
            return dataclasses.replace(terms, summed=self.count // self.parents.count)
        return Window.by_scenario(self.parents.sum(terms.array()[: self.count]))

    def from_parents(self, by_parent: Window) -> Window:
        """Each scenario's parent's entries, for a routine of this stage."""
        if not self.parents.several:
            return by_parent
        if self.parents.index is None:
            return dataclasses.replace(by_parent, repeats=self.count // self.parents.count)
        return Window.by_scenario(self.parents.spread(by_parent.array(), self.count))

    def work_size(self, factor: Any) -> int:
        return self.size + self.b.shape[1]

    @abc.abstractmethod
    def forward(self, r: Routine, factor: Any, Qv: Any, c: Slice, work: Slice) -> Any:
        """`Factor.forward`. It completes `work`, which begins with a, and returns the Schur right-hand side."""

    @abc.abstractmethod
    def backward(self, r: Routine, factor: Any, Qv: Any, work: Slice, dx: Any, dv: Slice, ddual: Slice) -> None:
        """`Factor.backward`. `dx` is an expression, or None without a T."""

"""What a back end with CPU kernels provides: a stage whose matrices are laid out for the vector lanes.

Its operators and solves do not compute. They write their operations into a routine, for one scenario.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from jaxtyping import Array, Float

from .._jax.records import record, static
from .._native.routine import Routine, Slice
from .._native.windows import Grouping, Window
from .stage import AbstractStage


class PackedOperator(Protocol):
    def apply(self, r: Routine, to: Slice, v: Slice, times: float = 1) -> None: ...

    def adjoint(self, r: Routine, to: Slice, w: Slice, times: float = 1) -> None: ...


class PackedForms(Protocol):
    @property
    def entries(self) -> int:
        """Those of Q(v)."""

    def write(self, r: Routine, to: Slice, v: Slice) -> None:
        """Adds the entries of Q(v)."""

    def operator(self, entries: Any) -> PackedOperator:
        """Q(v), from its entries in this routine, or in the `Window` that an earlier one left."""


class PackedEquations(NamedTuple):
    """`StageEquations`, in the routine that is to factor them."""

    routine: Routine
    Qv: Any
    quad_duals: Slice
    diagonal: Slice
    W: Slice
    shift: Slice
    pivot_shift: Float[Array, ""]
    """The `shift`, for what is factored outside the routine."""


@record
class PackedStage(AbstractStage):
    """Its P, A and T are `PackedOperator`s, and its Q is `PackedForms`."""

    P: Any
    A: Any
    Q: Any
    T: Any
    grouping: Grouping = static()
    plain_block: int = static()
    """The `block` of the stage that it was made from, whose flat vectors it works on."""
    plain: Any = dataclasses.field(default=None, kw_only=True)
    """The stage that it was made from, if that is to be packed anew in each frame of the cones."""

    turns_itself: ClassVar[bool] = False
    """If so, it overrides `in_frame`, for an x that keeps its size."""

    @classmethod
    def like(cls, stage: AbstractStage, **packed: Any) -> Self:
        """With the vectors of a plain stage."""
        vectors = {field.name: getattr(stage, field.name) for field in dataclasses.fields(AbstractStage)}
        return cls(**vectors | packed, plain_block=stage.block)

    @property
    def scenarios_last(self) -> bool:
        return True

    @property
    def block(self) -> int:
        return self.plain_block

    def read(self, r: Routine, array: Float[Array, "#K n"]) -> Slice:
        return r.read(Window.in_blocks(array, self.block))

    def work_size(self, factor: Any) -> int:
        return self.size + self.b.shape[1]

    @abc.abstractmethod
    def factor(self, equations: PackedEquations, schur_complement: Any = None) -> Any:
        """Completes the routine of the equations, and runs it."""

    @abc.abstractmethod
    def forward(self, r: Routine, factor: Any, Qv: Any, c: Slice, work: Slice, schur_rhs: Slice | None) -> None:
        """`Factor.forward`. It completes `work`, which begins with the right-hand side a."""

    @abc.abstractmethod
    def backward(
        self, r: Routine, factor: Any, Qv: Any, work: Slice, dx: Slice | None, dv: Slice, ddual: Slice
    ) -> None:
        """`Factor.backward`."""

    def hessian_diagonal(self, r: Routine, equations: PackedEquations) -> Slice:
        """What is added to the matrices in H. It takes the place of the equations' own diagonal."""
        r.multiply(equations.diagonal, r.read(self.P.added), self.read(r, self.probability))
        return equations.diagonal

    def apply_jacobian(self, r: Routine, Qv: Any, to: Slice, v: Slice, times: float = 1) -> None:
        """Of the general rows in the stage's own variables."""
        self.A.apply(r, to, v, times)
        if Qv is not None:
            Qv.apply(r, to[self.linear_rows :], v, times)

    def apply_adjoint(self, r: Routine, Qv: Any, to: Slice, w: Slice, times: float = 1) -> None:
        self.A.adjoint(r, to, w, times)
        if Qv is not None:
            Qv.adjoint(r, to, w[self.linear_rows :], times)

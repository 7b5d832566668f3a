"""What a back end provides: the functions of one stage, and a factorisation of its KKT equations.

Every array leads with a scenario axis, of length K or, for shared data, of length 1. The first stage is a stage with
one scenario. In a tree, a stage's scenarios are its nodes, and x is a node's parent. In each scenario a stage is

    minimise    probability · (½⟨v, P v⟩ + ⟨q, v⟩ + constant)
    subject to  A v + ½ Q(v) v + T x  (= or ≤)  b,      lower ≤ v ≤ upper.

Q(v) is the matrix whose row j is Q[j] v, so the Jacobian in v is J = A + Q(v), and † marks an adjoint. The *general
rows*, those of A, are the equalities, then the linear inequalities, then the quadratic ones. With the bounds, written
as −v ≤ −lower and v ≤ upper, they make up the *rows*.

The first stage's linear inequalities end with any rows in expectation. Before the quadratic rows come those of any
cones, at rest.
"""

import abc
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cones.frame_map import FrameMap
from .._cones.stated import StageCones
from .._jax.devices import Devices
from .._jax.records import record, static
from .._native import routine_call
from .._problem import INFINITE
from .._settings import settings_for
from .parents import ROOT, Parents

Variables = Float[Array, "#K n"]
GeneralRows = Float[Array, "#K m"]
Operand = TypeVar("Operand")
"""An array, or on a packed stage an `Expression`."""


class StageRows(NamedTuple):
    """A value for each row of a stage. The part for a bound that the stage lacks is zero, or is ignored."""

    general: GeneralRows
    lower: Variables
    upper: Variables


_MOST_UNBLOCKED = 8_000
"""A stage's variables and rows up to which they stay in cache, so that blocks would not repay their compiling."""


def as_weights(probabilities: Array) -> Array:
    """Raises the rarest, whose products with μ would underflow before their scenarios were solved.

    So a scenario of probability 0 gets its best response, and derivatives in that probability are from above.
    """
    settings = settings_for(probabilities.dtype)
    least = jnp.where(probabilities == 0, settings.zero_probability, settings.least_probability) * probabilities.sum()
    lift = jnp.where((probabilities >= 0) & (probabilities < least), least - probabilities, 0)
    return probabilities + jax.lax.stop_gradient(lift)


class Operator(Protocol):
    """A linear map in each scenario. It is a pytree, and is differentiable in its leaves.

    If the back end has kernels, its methods also take an `Expression`, and its leaves are then `Window`s.
    """

    def apply(self, v: Float[Array, "#K columns"]) -> Float[Array, "#K m"]: ...

    def adjoint(self, w: Float[Array, "#K m"]) -> Float[Array, "#K columns"]: ...

    def __abs__(self) -> "Operator":
        """A map from the magnitudes of a vector to the sum of the magnitudes of the terms in its image.

        For a semidefinite matrix the diagonal will do, since it bounds the other entries.
        """


class Technology(Protocol):
    """The technology matrix T, from the parent's variables to the general rows of every scenario.

    In a stage with several parents it is an `Operator` too.
    """

    def apply(self, x: Float[Array, "#K n1"]) -> GeneralRows: ...

    def adjoint_sum(self, w: GeneralRows) -> Float[Array, "1 n1"]: ...

    def __abs__(self) -> "Technology": ...


class Forms(Protocol):
    """The self-adjoint matrices Q[j] of the quadratic rows."""

    def at(self, v: Variables) -> Operator:
        """Q(v)."""

    def __abs__(self) -> "Forms": ...


class Metric(Protocol):
    """An inner product that is not the dot product. Gradients and adjoints are taken in it."""

    def covector(self, v: Variables) -> Variables:
        """The array whose dot product with any u is ⟨v, u⟩."""

    def vector(self, covector: Variables) -> Variables:
        """The inverse of `covector`."""

    def magnitude(self, v: Variables) -> Variables:
        """Sizes for a vector's entries, such that the dot product of two magnitudes bounds the inner product."""

    def spread(self, values: Variables) -> Variables:
        """Gives a value that was computed from a magnitude to each entry that the magnitude stands for."""


class Factor(Protocol):
    """A factorisation, in each scenario, of

        [H + diag(diagonal)   J†      ] [dv]   [a       ]
        [J                    −diag(W)] [dλ] = [c − T dx]

    It is used in two halves, since dx is known only after the first half has run in every scenario. Each sum is over
    the children of one parent.
    """

    def schur_complement(self, devices: Devices) -> Any:
        """The derivative in dx of Σ T†dλ over all devices, in a form that the parents' `factor` takes."""

    def forward(self, a: Variables, c: GeneralRows) -> tuple[Any, Float[Array, "parents n1"] | None]:
        """Returns work for `backward`, and the Schur right-hand side Σ T†dλ at dx = 0, or None without a T."""

    def backward(self, work: Any, dx: Float[Array, "#K n1"] | None) -> tuple[Variables, GeneralRows]:
        """Returns dv and dλ."""


@record
class StageEquations(Generic[Operand]):
    """What varies in a stage's KKT equations: H = probability · P + Σ quad_duals[j] Q[j], and J = A + Qv."""

    Qv: Any
    """Q(v), an `Operator` to the quadratic rows, or None if there are none."""
    quad_duals: Operand
    """Of shape (K, m_quad)."""
    diagonal: Operand
    """Of shape (K, n), and positive: 1/W of the bounds, and the regularisation."""
    W: Operand
    """Of shape (K, m), and positive: slack over multiplier, and the regularisation. Huge for a row that is absent."""
    pivot_shift: Float[Array, ""]
    """The share by which to raise each pivot."""


@record
class AbstractStage(abc.ABC):
    """A stage on some back end. A subclass adds `factor`."""

    probability: Float[Array, "K 1"]
    q: Variables
    constant: Float[Array, "#K"]
    P: Operator
    A: Operator
    Q: Forms | None
    T: Technology | None
    b: GeneralRows
    lower: Variables | None
    upper: Variables | None
    equalities: int = static()
    quadratics: int = static()
    parents: Parents = dataclasses.field(default=ROOT, kw_only=True)
    cones: StageCones = static(default=StageCones(), kw_only=True)
    """A stage with cones overrides `in_frame`."""
    projected_rows: tuple[int, ...] = static(default=(), kw_only=True)
    """For each variable that `in_frame` appended to project a cone's tangential rows, one of those rows."""
    E: Float[Array, "K m_expectation n"] | None = dataclasses.field(default=None, kw_only=True)
    """The second stage's coefficients in the rows in expectation, times the probabilities."""

    impossible: Bool[Array, "K 1"] | None = dataclasses.field(default=None, kw_only=True)
    """The scenarios whose probability was 0, before `as_weights` raised it."""
    for_kernels: bool = static(default_factory=routine_call.on_this_platform, kw_only=True)
    """Whether to lay flat vectors out for the kernels. It is fixed here, so that all who hold the stage agree."""

    warm_start_share: ClassVar[float] = 1
    """A factor on the μ of a warm start."""
    has_kernels: ClassVar[bool] = False
    """If so, the stage has the methods that `packed.pack_stages` calls."""

    @abc.abstractmethod
    def factor(self, equations: StageEquations, schur_complement: Any = None) -> Factor:
        """A stage adds its child's Schur complement to H."""

    def extensive_plan(self, stages: Sequence["AbstractStage"]) -> Hashable | None:
        """Asked of the first stage: a plan for `factor_whole`, if that is less work than eliminating by scenario."""
        return None

    def factor_whole(
        self, stages: Sequence["AbstractStage"], plan: Any, equations: Sequence[StageEquations], on_kernels: bool
    ) -> Any:
        """A factor of all stages together. Its `solve` takes (a, c) for each stage, and gives (dv, dλ) for each."""
        raise NotImplementedError

    def in_frame(self, maps: Sequence[FrameMap], first_size: int) -> Self:
        """The stage to factor, with its cones' rows in their frames and with T for an x of this size."""
        raise NotImplementedError

    @property
    def metric(self) -> Metric | None:
        """None for the dot product. All stages have one, or none."""
        return None

    @property
    def lanes(self) -> int | None:
        """How many scenarios its products take side by side, or None if they take one after another."""
        return None

    @property
    def block(self) -> int:
        """The scenarios that a flat vector holds transposed together. Kernels work in place if they are the `lanes`."""
        if self.cones:
            return self.count
        if (lanes := self.lanes) is None:
            return 1
        return lanes if self.count * (self.size + self.b.shape[1]) > _MOST_UNBLOCKED else self.count

    @property
    def count(self) -> int:
        return self.probability.shape[0]

    @property
    def size(self) -> int:
        return self.q.shape[1]

    @property
    def linear_rows(self) -> int:
        return self.b.shape[1] - self.quadratics

    @property
    def first_cone_row(self) -> int:
        return self.linear_rows - len(self.cones)

    def bounds(self) -> tuple[Variables, Variables]:
        """The bounds, infinite where absent."""
        far: Any = np.full((1, self.size), np.inf, self.q.dtype)
        return -far if self.lower is None else self.lower, far if self.upper is None else self.upper

    def fixed(self) -> Bool[Array, "#K n"]:
        """The variables whose bounds meet."""
        lower, upper = self.bounds()
        return (lower == upper) & (jnp.abs(lower) < INFINITE)

    def unsigned(self) -> Self:
        """The stage whose operators sum the magnitudes of the terms that this one's sum."""
        q = jnp.abs(self.q) if self.metric is None else self.metric.magnitude(self.q)
        parts = {name: abs(part) for name in ("P", "A", "Q", "T", "E") if (part := getattr(self, name)) is not None}
        return dataclasses.replace(self, q=q, **parts)

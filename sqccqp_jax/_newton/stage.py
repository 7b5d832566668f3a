"""What a back end provides: the functions of one stage, and a factorisation of its Newton equations.

Every array leads with a scenario axis, of length K or, for shared data, of length 1. The first stage is a stage with
one scenario. In each scenario a stage is

    minimise    weight · (½⟨v, P v⟩ + ⟨q, v⟩ + constant)
    subject to  A v + ½ Q(v) v + T x  (= or ≤)  b,      lower ≤ v ≤ upper.

The *general rows*, those of A, are the equalities, then the linear inequalities, then the quadratic ones. The *rows*
are the general rows, then the lower bounds if there are any, then the upper bounds.
"""

import abc
from typing import Any, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._pytree import record, static

INFINITE = 1e20

Variables = Float[Array, "#K n"]
GeneralRows = Float[Array, "#K m"]
Rows = Float[Array, "#K rows"]


class Operator(Protocol):
    """A linear map in each scenario. It is a pytree, and is differentiable in its leaves."""

    def apply(self, v: Float[Array, "#K columns"]) -> Float[Array, "#K m"]: ...

    def adjoint(self, w: Float[Array, "#K m"]) -> Float[Array, "#K columns"]: ...

    def __abs__(self) -> "Operator":
        """A map from the magnitudes of a vector to the sizes of the terms that its image sums."""


class Link(Protocol):
    """The map T from the first stage's variables to the general rows of every scenario."""

    def apply(self, x: Float[Array, "1 n1"]) -> GeneralRows: ...

    def adjoint_sum(self, w: GeneralRows) -> Float[Array, "1 n1"]: ...

    def __abs__(self) -> "Link": ...


class Forms(Protocol):
    """The self-adjoint matrices Q[j] of the quadratic rows."""

    def at(self, v: Variables) -> Operator:
        """Q(v), whose row j is Q[j] v."""


class Factor(Protocol):
    """A factorisation, in each scenario, of

        [H + diag(diagonal)   J†             ] [dv]   [a       ]
        [J                    −diag(softness)] [dλ] = [c − T dx]

    It is used in two halves, since dx is known only after the first half has run in every scenario.
    """

    def coupling(self) -> Any:
        """The Schur complement, the derivative in dx of Σ T†dλ, in a form that the first stage's `factor` takes."""

    def forward(self, a: Variables, c: GeneralRows) -> tuple[Any, Float[Array, "1 n1"] | None]:
        """Returns work for `backward`, and Σ T†dλ at dx = 0, which is None if the stage has no T."""

    def backward(self, work: Any, dx: Float[Array, "1 n1"] | None) -> tuple[Variables, GeneralRows]:
        """Returns dv and dλ."""


@record
class Equations:
    """What varies in a stage's Newton equations: H = weight · P + Σ quad_duals[j] Q[j], and J = A + bend."""

    bend: Any
    """Q(v), an `Operator` to the quadratic rows, or None if there are none."""
    quad_duals: Float[Array, "K m_quad"]
    diagonal: Variables
    """Positive: the bounds and the regularisation."""
    softness: GeneralRows
    """Positive: slack over multiplier and the regularisation. Huge for a row that is switched off."""
    rounding: Float[Array, ""]
    """The share by which to raise each pivot, so that rounding cannot turn its sign."""


@record
class Stage(abc.ABC):
    """A stage on some back end. A subclass adds `factor`, and overrides the geometry if it is not Euclidean."""

    weight: Float[Array, "K 1"]
    q: Variables
    constant: Float[Array, "#K"]
    P: Operator
    A: Operator
    Q: Forms | None
    T: Link | None
    b: GeneralRows
    lower: Variables | None
    upper: Variables | None
    equalities: int = static()
    quadratics: int = static()

    @abc.abstractmethod
    def factor(self, equations: Equations, coupling: Any = None) -> Factor:
        """Factors the equations. The first stage adds the second's `coupling` to H."""

    def inner(self, u: Variables, v: Variables) -> Float[Array, "#K n"]:
        """Terms that sum to ⟨u, v⟩ along the last axis. Gradients and adjoints are taken in this inner product."""
        return u * v

    def magnitude(self, v: Variables) -> Float[Array, "#K #n"]:
        """The size of each entry, or one norm for the whole vector."""
        return jnp.abs(v)

    def to_covector(self, v: Variables) -> Variables:
        """The array whose dot product with any u is ⟨v, u⟩."""
        return v

    def to_vector(self, covector: Variables) -> Variables:
        """The inverse of `to_covector`."""
        return covector

    @property
    def count(self) -> int:
        return self.weight.shape[0]

    @property
    def linear_rows(self) -> int:
        return self.b.shape[1] - self.quadratics

    def join(self, general: Array, lower: Array, upper: Array) -> Rows:
        """Lays values out as rows, leaving out the bounds that the stage lacks."""
        parts = [general] + [lower] * (self.lower is not None) + [upper] * (self.upper is not None)
        count = max(len(part) for part in parts)
        return jnp.concatenate([jnp.broadcast_to(part, (count, part.shape[1])) for part in parts], axis=1)

    def split(self, rows: Rows) -> tuple[GeneralRows, Variables, Variables]:
        """The inverse of `join`, with zeros for absent bounds."""
        m, n = self.b.shape[1], self.q.shape[1]
        absent = jnp.zeros((len(rows), n), rows.dtype)
        lower = absent if self.lower is None else rows[:, m : m + n]
        return rows[:, :m], lower, absent if self.upper is None else rows[:, -n:]

    def quadratic_part(self, rows: Rows) -> Float[Array, "#K m_quad"]:
        return rows[:, self.linear_rows : self.b.shape[1]]

    def from_quadratic(self, values: Float[Array, "#K m_quad"]) -> GeneralRows:
        return jnp.pad(values, ((0, 0), (self.linear_rows, 0)))

    def limits(self) -> Rows:
        """The right-hand side of each row, with the lower bounds written as −v ≤ −lower."""
        lower, upper = (self.q if bound is None else bound for bound in (self.lower, self.upper))
        return self.join(self.b, -lower, upper)

    def fixed(self) -> Bool[Array, "#K n"]:
        """The variables whose bounds meet."""
        if self.lower is None or self.upper is None:
            return jnp.zeros((1, self.q.shape[1]), bool)
        return (self.lower == self.upper) & (jnp.abs(self.lower) < INFINITE)

    def kinds(self) -> tuple[Bool[Array, "#K rows"], Bool[Array, "#K rows"]]:
        """Which rows are equalities, and which have a slack. The rest are switched off.

        A fixed variable has no interior, so its lower bound becomes an equality and its upper bound is dropped.
        """
        stated, fixed = (jnp.arange(self.b.shape[1]) < self.equalities)[None], self.fixed()
        equality = self.join(stated, fixed, jnp.zeros_like(fixed))
        return equality, ~self.join(stated, fixed, fixed) & (jnp.abs(self.limits()) < INFINITE)

    def jacobian(self, bend: Operator | None, dv: Variables, dx: Variables, bend_share: float = 1.0) -> Rows:
        """J dv + T dx, in every row. With dv = v and half the bend, these are the rows' values."""
        general = self.A.apply(dv)
        if bend is not None:
            general += bend_share * self.from_quadratic(bend.apply(dv))
        if self.T is not None:
            general += self.T.apply(dx)
        return self.join(general, -dv, dv)

    def adjoint(self, bend: Operator | None, duals: Rows) -> Variables:
        """J†λ."""
        general, lower, upper = self.split(duals)
        total = self.A.adjoint(general) + upper - lower
        return total if bend is None else total + bend.adjoint(self.quadratic_part(duals))

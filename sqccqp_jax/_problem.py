"""The data of a problem, as users hold it.

`v` is a stage's own variable: x in the first stage and y in the second. A second-stage array leads with a scenario
axis, or has none and is shared. Shapes are checked in `solve`, so that these records can hold anything that a JAX
transform puts in them.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Float

from ._jax.records import public_record, static
from ._jax.tracing import is_traced
from ._sparse import Sparse, adopted

INFINITE = 1e20
"""A bound or right-hand side is infinite from this size on."""

Matrix: TypeAlias = Float[ArrayLike, "*K rows columns"] | Sparse
Vector: TypeAlias = Float[ArrayLike, "*K entries"]

ABSENT: Any = None
"""The default of a field that is always there once a problem has been checked."""


def _adopt_sparse(block: Any, **ranks: int) -> None:
    # SciPy matrices are not valid leaves, so they must be gone before the block crosses a jit.
    for name, rank in ranks.items():
        object.__setattr__(block, name, adopted(getattr(block, name), rank))


@public_record
class Cost:
    """½ v'(P + diag(P_diag))v + q'v + constant. `P` means its symmetric part, and the sum is semidefinite."""

    q: Vector = ABSENT
    """The linear cost, `(n,)`. A scalar stands for all entries, and the default is 0."""
    P: Matrix | None = None
    """The curvature, `(n, n)`."""
    P_diag: Vector | None = None
    """Added to the diagonal of `P`: `(n,)`, or a scalar."""
    constant: Float[ArrayLike, "*K"] = 0.0
    """Added to the objective."""

    def __post_init__(self) -> None:
        _adopt_sparse(self, P=2)


@public_record
class Linear:
    """Rows A v + T x = b as a stage's `eq`, or ≤ b as its `ineq`. Only the second stage has `T`."""

    A: Matrix = ABSENT
    """The coefficients of the stage's own variables, `(m, n)`. Beside a `T` it may be left out."""
    b: Vector = ABSENT
    """The right-hand sides: `(m,)`, or a scalar. It is required."""
    T: Matrix | None = None
    """The coefficients of x, `(m, n1)`."""

    def __post_init__(self) -> None:
        _adopt_sparse(self, A=2, T=2)


@public_record
class Quadratic:
    """Rows ½ v'P[j]v + A[j]v + T[j]x ≤ b[j], each `P[j]` semidefinite. Only the second stage has `T`."""

    P: Float[ArrayLike, "*K m n n"] | Sparse
    """A matrix for each row, `(m, n, n)`."""
    A: Matrix = ABSENT
    """The linear coefficients, `(m, n)`. The default is 0."""
    b: Vector = ABSENT
    """The right-hand sides: `(m,)`, or a scalar. It is required."""
    T: Matrix | None = None
    """The coefficients of x, `(m, n1)`."""

    def __post_init__(self) -> None:
        _adopt_sparse(self, P=3, A=2, T=2)


@public_record
class Cones:
    """b − A v − T x lies in second-order cones, then exponential cones, then power cones, in that order of its rows.

    Only the second stage has `T`. The fields that say which cones there are are static, so new ones are traced anew.
    """

    A: Matrix = ABSENT
    """The coefficients of the stage's own variables, `(m, n)`. Beside a `T` it may be left out."""
    b: Vector = ABSENT
    """`(m,)`, or a scalar. It is required. A cone is absent if `b` is infinite in its t, or in a power cone's r."""
    sizes: tuple[int, ...] = static(default=())
    """The rows in each second-order cone {(t, u): |u| ≤ t}, of which the first is its t."""
    T: Matrix | None = None
    """The coefficients of x, `(m, n1)`."""
    exponential: int = static(default=0)
    """The number of triples of rows (r, s, t) with s·exp(r/s) ≤ t and s ≥ 0."""
    powers: tuple[float, ...] = static(default=())
    """For each α in (0, 1), a triple of rows (r, s, t) with r^α s^(1−α) ≥ |t| and r, s ≥ 0."""

    def __post_init__(self) -> None:
        _adopt_sparse(self, A=2, T=2)
        # Static fields must be hashable. What cannot be made so is refused, by name, in `solve`.
        for name, plain in (("sizes", int), ("powers", float)):
            value = getattr(self, name)
            if not (
                value is None or is_traced(value) or (isinstance(value, tuple) and set(map(type, value)) <= {plain})
            ):
                object.__setattr__(self, name, tuple(np.ravel(value).tolist()))
        if isinstance(self.exponential, np.integer):
            object.__setattr__(self, "exponential", int(self.exponential))


@public_record
class StackedCones(Cones):
    """A list of blocks as one, with their rows sorted by the kind of cone."""

    order: tuple[int, ...] = static(default=())
    """The place here of each row of the list. Multipliers are in the list's order."""


@public_record
class Stage:
    """A cost and any constraints. Each kind of constraint is one block, or a list of blocks whose rows are stacked."""

    cost: Cost
    eq: Linear | Sequence[Linear] | None = None
    """Linear equalities."""
    ineq: Linear | Sequence[Linear] | None = None
    """Linear inequalities. A `b` from 1e20 in size is infinite, as is such a bound."""
    quad: Quadratic | Sequence[Quadratic] | None = None
    """Convex quadratic inequalities."""
    lower: Vector | None = None
    """Lower bounds on the variables: `(n,)`, or a scalar."""
    upper: Vector | None = None
    """Upper bounds, likewise."""
    cones: Cones | Sequence[Cones] | None = None
    """Second-order, exponential and power cones."""


@public_record
class Problem:
    """Minimise the first stage's cost plus the probability-weighted costs of the second."""

    first: Stage
    """That of x."""
    second: Stage | None = None
    """That of y, in all scenarios. Without it this is an ordinary QCQP."""
    probabilities: Float[ArrayLike, "K"] | None = None
    """They default to 1/K, and are used as given. A scenario of probability 0 still constrains x."""
    expectation: Linear | Sequence[Linear] | None = None
    """Rows Σₖ πₖ (Aₖ yₖ + Tₖ x) ≤ b that join the scenarios. Their `b` has no scenario axis."""

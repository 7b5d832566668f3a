"""What a solve returns."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._jax.records import public_record


class Status(enum.IntEnum):
    """How a solve ended."""

    SOLVED = 0
    """The point meets `tol` on the data as given, and its derivatives are those of the solution."""
    INACCURATE = 1
    """The point meets the square root of `tol`, but not `tol`, or it is in doubt which constraints are active."""
    MAX_ITERATIONS = 2
    """The iteration limit came first. The point is the best iterate."""
    NUMERICAL_ERROR = 3
    """Progress stopped far from a solution. The point is the best iterate."""
    INFEASIBLE = 4
    """No point meets the constraints, as `certificate` shows, to the accuracy that the manual states."""
    UNBOUNDED = 5
    """The cost falls without limit along the ray in `certificate`."""
    INVALID_DATA = 6
    """The data holds a NaN, a negative probability or a matrix that is not semidefinite."""


class SolverWarning(UserWarning):
    """A solve outside any transform did not end in `SOLVED`, or its data lost precision."""


@public_record
class StageDuals:
    """The multipliers of a stage's constraints. An absent block has no entries, and an absent bound zeros."""

    eq: Float[Array, "*K m_eq"]
    """Of the equalities, with either sign."""
    ineq: Float[Array, "*K m_ineq"]
    """Of the linear inequalities. Like the next three, they are never negative."""
    quad: Float[Array, "*K m_quad"]
    """Of the quadratic rows."""
    lower: Float[Array, "*K n"]
    """Of the lower bounds."""
    upper: Float[Array, "*K n"]
    """Of the upper bounds."""
    cones: Float[Array, "*K m_cones"] | None = None
    """In the order of the cones' rows, and in the same cones. None if the stage has no `cones`."""


@public_record
class Duals:
    """Multipliers of the extensive form: ∂objective/∂b = −dual, so the second stage's include the probabilities."""

    first: Any
    """A `StageDuals`, or what `control.solve` or `hilbert.solve` gives in its place."""
    second: Any
    """The same for the scenarios, with a leading axis K. For a `Tree`, a tuple with one for each later stage."""
    expectation: Float[Array, "m"] | None = None
    """Of the rows in expectation. None if the problem has no `expectation`."""


@public_record
class Certificate:
    """The proof of an `INFEASIBLE` or `UNBOUNDED` status; zero for any other.

    Infeasible: the constraints, weighted by `duals` and summed, make a convex function that is least at (`x`, `y`)
    and equals 1 there, though it is at most 0 at any feasible point. The rows with weight are those in conflict.

    Unbounded: along the direction (`x`, `y`) no constraint tightens, nothing curves, and the cost has slope −1.
    """

    x: Any
    """Shaped like the solution's."""
    y: Any
    """Likewise."""
    duals: Any
    """A `Duals`."""


BLANK = -(2.0**127)
"""What a `History` holds in place of NaN, which `jax.debug_nans` would take for a fault."""


def _column(name: str, doc: str) -> Any:
    def values(history: "History") -> Array:
        column = history._table[..., HISTORY_COLUMNS.index(name)]
        with jax.debug_nans(False):
            return (jnp if isinstance(column, jax.Array) else np).where(column == BLANK, np.nan, column)

    return property(values, doc=doc)


HISTORY_COLUMNS = ("objective", "primal_residual", "dual_residual", "gap", "mu", "step", "proximity", "newton_steps")


@public_record
class History:
    """Vectors with one entry for the start and one for each iteration, then NaN."""

    _table: Float[Array, "entries columns"]

    objective = _column("objective", "The objective.")
    primal_residual = _column("primal_residual", "The worst relative violation of a constraint.")
    dual_residual = _column("dual_residual", "The worst relative violation of stationarity.")
    gap = _column("gap", "The relative duality gap.")
    mu = _column("mu", "The barrier parameter.")
    step = _column("step", "The length of the last step.")
    proximity = _column("proximity", "δ, the distance from the central path. NaN under `PrimalDual`.")
    newton_steps = _column("newton_steps", "The Newton steps taken in the iteration.")


@public_record
class Solution:
    """The result of a solve. `x`, `y`, `objective` and `duals` are differentiable."""

    x: Any
    """The first-stage decision, `(n1,)`."""
    y: Any
    """The decision in each scenario, `(K, n2)`. For a `Tree`, a tuple with the nodes of each later stage."""
    objective: Float[Array, ""]
    """The expected cost: inf if `INFEASIBLE`, −inf if `UNBOUNDED`, and NaN if `INVALID_DATA`."""
    status: Int[Array, ""]
    """A `Status`, as an integer array so that it can be traced and batched."""
    iterations: Int[Array, ""]
    """Those of all runs."""
    duals: Any
    """A `Duals`."""
    primal_residual: Float[Array, ""]
    """The worst relative violation of a constraint."""
    dual_residual: Float[Array, ""]
    """The worst relative violation of stationarity."""
    gap: Float[Array, ""]
    """The relative duality gap."""
    history: History
    """The progress in each iteration."""
    certificate: Certificate
    """The proof, if the status is `INFEASIBLE` or `UNBOUNDED`."""

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray) or isinstance(self.status, jax.core.Tracer):
            return f"Solution(status={self.status}, objective={self.objective}, x={self.x})"
        names = np.vectorize(lambda code: Status(code).name, otypes=[object])(self.status)
        with np.printoptions(precision=6, threshold=12, linewidth=100):
            fields = {
                "status": names,
                "objective": self.objective,
                "iterations": self.iterations,
                "x": self.x,
                "y": jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", self.y),
                **{name: _brief(getattr(self, name)) for name in ("primal_residual", "dual_residual", "gap")},
            }
            return "Solution(\n" + "".join(f"  {name}={value},\n" for name, value in fields.items()) + ")"


def _brief(value: Array) -> str:
    return np.array2string(np.asarray(value), formatter={"float_kind": "{:.1e}".format})

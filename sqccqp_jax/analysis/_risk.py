"""Conditional value at risk, in Rockafellar and Uryasev's form.

With Q the recourse cost, CVaR(Q) is the least value over t of t + E max(Q − t, 0) / (1 − level). So the first stage
gains the threshold t, and each scenario an excess s with s ≥ 0 and s ≥ Q − t.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._driver.validation import cast
from .._fields import constraints, fields
from .._problem import Cost, Linear, Problem, Quadratic, Stage
from .._sparse import Sparse
from ._matrices import as_layer, join, paste
from ._scenarios import checked


def with_cvar(problem: Problem, level: Float[ArrayLike, ""], weight: Float[ArrayLike, ""]) -> Problem:
    """The problem whose recourse term is (1 − weight)·mean + weight·CVaR, differentiable in all three arguments.

    The last entry of its x is the value at risk, and the last of each y the recourse cost in excess of that. The row
    that links them goes last in `second.quad` if the recourse cost is quadratic, and otherwise in `second.ineq`.

    Args:
        problem: A two-stage problem.
        level: CVaR is the mean of the worst 1 − `level` of the recourse costs. At least 0, and below 1.
        weight: From 0, which is neutral to risk, to 1, which heeds only the tail.
    """
    if not isinstance(level, jax.core.Tracer) and not 0 <= np.asarray(level) < 1:
        raise ValueError(f"level must be at least 0 and below 1; got {level}")
    if not isinstance(weight, jax.core.Tracer) and not 0 <= np.asarray(weight) <= 1:
        raise ValueError(f"weight must be between 0 and 1; got {weight}")
    problem = checked(problem)
    return _with_cvar(problem, *(cast(value, jnp.result_type(problem.probabilities)) for value in (level, weight)))


@jax.jit
def _with_cvar(problem: Any, level: Array, weight: Array) -> Problem:
    first, probabilities = problem.first, problem.probabilities
    second = jax.tree.map(lambda leaf: leaf.astype(probabilities.dtype), problem.second)
    n1 = jnp.shape(first.cost.q)[-1]

    first = _with_variable(first, weight * probabilities.sum(), -jnp.inf, n1)
    mean_part = replace(second, cost=jax.tree.map(lambda leaf: (1 - weight) * leaf, second.cost))
    widened = _with_variable(mean_part, weight / (1 - level), 0.0, n1 + 1)
    expectation = _widened(problem.expectation, jnp.shape(widened.cost.q)[-1], n1 + 1)
    return Problem(first, _with_excess_row(widened, second.cost, n1), probabilities, expectation)


def _with_variable(stage: Stage, price: Float[Array, ""], floor: float, n1: int) -> Stage:
    """Appends a variable that is in no row yet, and widens each `T` to `n1` columns."""
    n = jnp.shape(stage.cost.q)[-1]

    def appended(vector: Any, value: Any) -> Array:
        return join(vector, jnp.full(1, value, price.dtype))

    cost = stage.cost
    P_diag = None if cost.P_diag is None else appended(cost.P_diag, 0.0)
    return Stage(
        Cost(appended(cost.q, price), _grown(cost.P, n + 1, n + 1), P_diag, cost.constant),
        lower=appended(jnp.full(n, -jnp.inf, price.dtype) if stage.lower is None else stage.lower, floor),
        upper=None if stage.upper is None else appended(stage.upper, jnp.inf),
        **{name: _widened(rows, n + 1, n1) for name, rows in constraints(stage).items()},
    )


def _widened(rows: Any, n: int, n1: int) -> Any:
    if rows is None:
        return None
    m = rows.b.shape[-1]
    curvature = {"P": _grown(rows.P, m, n, n)} if isinstance(rows, Quadratic) else {}
    return replace(rows, A=_grown(rows.A, m, n), T=_grown(rows.T, m, n1), **curvature)


def _grown(matrix: Any, *shape: int) -> Any:
    return None if matrix is None else paste(shape, [((0,) * len(shape), matrix)], isinstance(matrix, Sparse))


def _with_excess_row(stage: Stage, cost: Any, threshold: int) -> Stage:
    """Appends the row cost(y) − s − t ≤ 0, where s is the stage's last variable and t is x[threshold]."""
    n = cost.q.shape[-1]
    curved = cost.P is not None or cost.P_diag is not None
    rows: Any = stage.quad if curved else stage.ineq
    m = 0 if rows is None else rows.b.shape[-1]
    sparse = any(isinstance(value, Sparse) for _, value in fields(stage))
    minus_one = -jnp.ones((1, 1), cost.q.dtype)

    A = paste((m + 1, n + 1), [((0, 0), rows and rows.A), ((m, 0), cost.q[..., None, :]), ((m, n), minus_one)], sparse)
    T = paste((m + 1, threshold + 1), [((0, 0), rows and rows.T), ((m, threshold), minus_one)], sparse)
    b = join(*([rows.b] if rows else []), -cost.constant[..., None])
    if not curved:
        return replace(stage, ineq=Linear(A, b, T))
    diagonal = None if cost.P_diag is None else Sparse(cost.P_diag, (np.arange(n),) * 2, (n, n))
    layers = [((m, 0, 0), as_layer(matrix)) for matrix in (cost.P, diagonal) if matrix is not None]
    P = paste((m + 1, n + 1, n + 1), [((0, 0, 0), rows and rows.P), *layers], sparse)
    return replace(stage, quad=Quadratic(P, A, b, T))

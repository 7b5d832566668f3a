"""From a `System` to a `Solution`: the part of a solve that is the same for arrays, control and operators."""

import dataclasses
import operator
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ._derivatives import differentiable
from ._methods.method import Method, Outcome, Request
from ._methods.termination import default_tolerance
from ._newton.schur import Pair
from ._newton.stage import INFINITE
from ._newton.system import Point, RowVector, System, Vector, stated_limits
from ._pytree import record, static
from ._solution import Certificate, Solution, SolverWarning, Status

Present = Callable[[Vector, RowVector], tuple[Any, Any, Any]]
"""Turns variables and multipliers into the `x`, `y` and `duals` that users see."""


@record
class Options:
    """The options that every `solve` takes."""

    method: Method
    tol: ArrayLike | None
    smoothing: ArrayLike | None
    max_iter: int | None = static()
    mesh: jax.sharding.Mesh | None = static()
    report: Callable[[str], object] | None = static()

    @classmethod
    def checked(
        cls, method: Method, tol: Any, max_iter: Any, smoothing: Any, mesh: Any, verbose: bool | Callable[[str], object]
    ) -> "Options":
        if not isinstance(method, Method):
            raise TypeError(f"method must be PrimalDual(), LongStep() or ShortStep(), got {method!r}")
        if max_iter is not None and operator.index(max_iter) < 0:
            raise ValueError(f"max_iter must not be negative, got {max_iter}")
        if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
        for name, value in (("tol", tol), ("smoothing", smoothing)):
            if np.ndim(value) != 0:
                raise ValueError(f"{name} has shape {np.shape(value)}, but should have shape ()")
        if isinstance(tol, int | float) and not tol > 0:
            raise ValueError(f"tol must be positive, got {tol}")
        if isinstance(smoothing, int | float) and not smoothing >= 0:
            raise ValueError(f"smoothing must not be negative, got {smoothing}")
        report = verbose if callable(verbose) else _print if verbose else None
        return cls(method, tol, smoothing, None if max_iter is None else int(max_iter), mesh, report)


def _print(line: str) -> None:
    print(line, flush=True)


def check_warm_start(guess: tuple[Any, Any, Any], expected: tuple[Any, Any, Any]) -> None:
    """Compares the shapes of a warm start's `x`, `y` and `duals` with those of the solution to come."""
    for name, given, wanted in zip(("x", "y", "duals"), guess, expected, strict=True):
        if jax.tree.structure(given) != jax.tree.structure(wanted):
            raise ValueError(f"warm_start.{name} comes from a problem of another kind")
        for (path, leaf), model in zip(jax.tree.leaves_with_path(given), jax.tree.leaves(wanted), strict=True):
            if jnp.shape(leaf) != model.shape:
                field = f"warm_start.{name}{jax.tree_util.keystr(path)}"
                raise ValueError(f"{field} has shape {jnp.shape(leaf)}, but should have shape {model.shape}")


def solve_system(system: System, options: Options, guess: Pair | None, present: Present) -> Solution:
    """Solves from an optional guess at the variables and multipliers."""
    dtype = system.dtype
    floor = None if options.smoothing is None else jnp.asarray(options.smoothing, dtype) * system.row_weights
    request = Request(
        tol=jnp.asarray(default_tolerance(dtype) if options.tol is None else options.tol, dtype),
        floor=floor,
        start=None if guess is None else Point(guess[0], guess[1], guess[1]),
        max_iter=options.method._iteration_limit(system) if options.max_iter is None else options.max_iter,
        report=options.report,
    )
    outcome = _run(*jax.lax.stop_gradient((options.method, system, request)))

    status = outcome.status
    point, objective = differentiable(system, floor, outcome.point, outcome.value, status <= Status.INACCURATE)
    has_point, infeasible, unbounded = status <= Status.NUMERICAL_ERROR, status == Status.INFEASIBLE, status == Status.UNBOUNDED
    x, y, duals = present(jnp.where(has_point, point.v, jnp.nan), jnp.where(has_point, point.dual, jnp.nan))
    witness = jnp.where(infeasible, outcome.point.v, jnp.where(unbounded, outcome.point.v / outcome.value, 0))
    return Solution(
        x=x,
        y=y,
        objective=jnp.where(has_point, objective, jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, jnp.nan))),
        status=status.astype(jnp.int32),
        iterations=jnp.maximum(outcome.log.iterations, 0).astype(jnp.int32),
        duals=duals,
        primal_residual=outcome.errors[0],
        dual_residual=outcome.errors[1],
        gap=outcome.errors[2],
        history=outcome.log.history,
        certificate=Certificate(*present(witness, jnp.where(infeasible, outcome.point.dual / outcome.value, 0))),
    )


def _run(method: Method, system: System, request: Request) -> Outcome:
    """Runs the method, unless the data is invalid or a row demands at most −∞, which is its own certificate."""
    valid = system.valid & (request.tol > 0)
    if request.floor is not None:
        valid &= jnp.isfinite(system.sum_rows(jnp.sqrt(request.floor)))
    unmeetable = (stated_limits(system) <= -INFINITE).astype(system.dtype)
    hopeless = system.max(unmeetable) > 0
    outcome = method._run(dataclasses.replace(system, valid=valid & ~hopeless), request)
    return dataclasses.replace(
        outcome,
        point=dataclasses.replace(outcome.point, dual=jnp.where(hopeless, unmeetable, outcome.point.dual)),
        value=jnp.where(hopeless, 1, outcome.value),
        status=jnp.where(valid, jnp.where(hopeless, Status.INFEASIBLE, outcome.status), Status.INVALID_DATA),
    )


_ADVICE = {
    Status.INACCURATE: "progress stopped short of `tol`. Loosen `tol`, or work in float64",
    Status.MAX_ITERATIONS: "the iteration limit came first. Raise `max_iter`, or loosen `tol`",
    Status.NUMERICAL_ERROR: (
        "progress stopped far from a solution. The constraints may have no interior or the optimum may not be "
        "attained: bound the variables, relax tight constraints, or work in float64"
    ),
    Status.INFEASIBLE: "no point meets the constraints. Relax the rows that have weight in `certificate.duals`",
    Status.UNBOUNDED: "the cost falls without limit. Bound the variables that move in `certificate.x` and `.y`",
}


def warn_unless_solved(solution: Solution, explain_invalid: Callable[[], str]) -> None:
    """Explains any other status, if it is known: inside a transform it is not."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (solution.status, solution.objective)):
        return
    status = Status(int(solution.status))
    if status != Status.SOLVED:
        advice = _ADVICE.get(status) or f"{explain_invalid()}. Correct the data"
        warnings.warn(f"The solve ended as {status.name}: {advice}.", SolverWarning, stacklevel=3)

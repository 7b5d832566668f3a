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
from ._faults import Faults
from ._methods.method import Method, Outcome, Request
from ._methods.termination import default_tolerance, infeasibility_margin
from ._newton.stage import INFINITE, Stage
from ._newton.staged import Staged, where
from ._newton.system import Point, System
from ._pytree import record, select, static
from ._solution import Certificate, Solution, SolverWarning, Status

Present = Callable[[Staged, Staged], tuple[Any, Any, Any]]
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


def solve_system(system: System, options: Options, guess: tuple[Staged, Staged] | None, present: Present) -> Solution:
    """Solves from an optional guess at the variables and multipliers."""
    dtype = system.dtype
    floor = None if options.smoothing is None else jnp.asarray(options.smoothing, dtype) * system.weights
    request = Request(
        tol=jnp.asarray(default_tolerance(dtype) if options.tol is None else options.tol, dtype),
        floor=floor,
        start=None if guess is None else Point(guess[0], guess[1], guess[1]),
        max_iter=options.method._iteration_limit(system) if options.max_iter is None else options.max_iter,
        report=options.report,
    )
    method, fixed, request = jax.lax.stop_gradient((options.method, system, request))
    outcome = _run(method, fixed, request)

    status = outcome.status
    point, objective = differentiable(system, floor, outcome.point, status <= Status.INACCURATE)
    has_point = status <= Status.NUMERICAL_ERROR
    x, y, duals = present(where(has_point, point.v, jnp.nan), where(has_point, point.dual, jnp.nan))
    otherwise = jnp.select([status == Status.INFEASIBLE, status == Status.UNBOUNDED], [jnp.inf, -jnp.inf], jnp.nan)
    return Solution(
        x=x,
        y=y,
        objective=jnp.where(has_point, objective, otherwise.astype(dtype)),
        status=status.astype(jnp.int32),
        iterations=jnp.maximum(outcome.log.iterations, 0).astype(jnp.int32),
        duals=duals,
        primal_residual=outcome.errors.primal,
        dual_residual=outcome.errors.dual,
        gap=outcome.errors.gap,
        history=outcome.log.history,
        certificate=Certificate(*present(*_certificate(fixed, outcome))),
    )


def _run(method: Method, system: System, request: Request) -> Outcome:
    valid = system.valid & (request.tol > 0)
    if request.floor is not None:
        valid &= (request.floor[0] >= 0).all() & jnp.isfinite(request.floor[0]).all()
    hopeless = _unmeetable(system).max()
    outcome = method._run(dataclasses.replace(system, valid=valid & ~hopeless), request)
    status = jnp.where(valid, jnp.where(hopeless, Status.INFEASIBLE, outcome.status), Status.INVALID_DATA)
    return dataclasses.replace(outcome, status=status)


def _unmeetable(system: System) -> Staged:
    """Marks the inequalities that demand at most −∞."""

    def mark(stage: Stage) -> Bool[Array, "#K rows"]:
        return stage.limits() <= -INFINITE

    return system.map(mark)


def _certificate(system: System, outcome: Outcome) -> tuple[Staged, Staged]:
    point, unmeetable = outcome.point, _unmeetable(system)

    def of_infeasibility() -> tuple[Staged, Staged]:
        margin = infeasibility_margin(system, point, system.evaluate(point))
        return select(unmeetable.max(), (point.v, system.full(unmeetable)), (point.v, point.dual / margin))

    def of_unboundedness() -> tuple[Staged, Staged]:
        return point.v / -system.inner(system.linear_cost, point.v), nothing[1]

    nothing = jax.tree.map(jnp.zeros_like, (point.v, point.dual))
    kind = (outcome.status == Status.INFEASIBLE) + 2 * (outcome.status == Status.UNBOUNDED)
    return jax.lax.switch(kind, [lambda: nothing, of_infeasibility, of_unboundedness])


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


def warn_unless_solved(solution: Solution, faults: Faults) -> None:
    """Explains any other status, if it is known: inside a transform it is not."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (solution.status, solution.objective)):
        return
    status = Status(int(solution.status))
    if status != Status.SOLVED:
        advice = _ADVICE.get(status) or f"{faults.describe()}. Correct the data"
        warnings.warn(f"The solve ended as {status.name}: {advice}.", SolverWarning, stacklevel=3)

"""Telling the user why a solve did not end in `SOLVED`, and what to try."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from .._methods.method import WITH_POINT
from .._solution import Solution, SolverWarning, StageDuals, Status

Faults = Iterable[tuple[str, Any]]
"""Possible faults in the data: a description, and a flag that is shared or has an entry for each scenario."""

_NEAR = 1e-2
"""A point with larger errors is not worth loosening `tol` for."""


def warn_unless_solved(solution: Solution, faults: Callable[[], Faults], hint: str = "") -> None:
    """Explains any other status, if it is known: inside a transform it is not."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (solution.status, solution.objective)):
        return
    status = Status(int(solution.status))
    if status == Status.SOLVED:
        return
    sentences = list(_ADVICE[status](solution)) if status in _ADVICE else [_first(faults(), solution), "Correct that"]
    if status in (Status.INACCURATE, Status.NUMERICAL_ERROR) and solution.objective.dtype == np.float32:
        sentences.append('Work in float64: pass float64 data, after jax.config.update("jax_enable_x64", True)')
    if hint and status in WITH_POINT:
        sentences.append(hint)
    warnings.warn(f"The solve ended as {status.name}: {'. '.join(sentences)}.", SolverWarning, stacklevel=3)


def _inaccurate(solution: Solution) -> Iterator[str]:
    yield f"the residuals and the gap came down to {_error(solution):.1e}"
    if _ran_out(solution):
        yield f"The limit of {solution.iterations} iterations came before the active constraints were known"
        yield "Raise `max_iter`"
        return
    yield "If `tol` is below that, loosen it. If not, it is in doubt which constraints are active"
    stages = solution.duals.first, *(solution.duals.second if _is_of_tree(solution) else [solution.duals.second])
    if any(isinstance(stage, StageDuals) and stage.quad.size for stage in stages):
        yield "If a quadratic row leaves no interior, write it as equalities"


def _out_of_iterations(solution: Solution) -> Iterator[str]:
    if not _ran_out(solution):
        yield "the Newton steps for one value of μ ran out. Use `PrimalDual`, or bring `gamma` nearer to 1"
        return
    yield f"the limit of {solution.iterations} iterations came first. Raise `max_iter`"
    if _error(solution) <= _NEAR:
        yield f"The residuals and the gap came down to {_error(solution):.1e}: if that is enough, loosen `tol`"


def _stalled(solution: Solution) -> Iterator[str]:
    if solution.iterations == 0:
        yield "path following found no point strictly inside the constraints to start from. Use `PrimalDual`"
        return
    yield "progress stopped far from a solution"
    if _error(solution) <= _NEAR:
        yield f"The residuals and the gap came down to {_error(solution):.1e}: if that is enough, loosen `tol`"
    yield "The constraints may have no interior, or the optimum may not be attained"
    yield f"Relax tight constraints, or {_limit(solution)} the variables"
    if hasattr(solution.duals.first, "costates"):
        yield "If the dynamics are unstable, shorten the horizon"


def _infeasible(solution: Solution) -> Iterator[str]:
    yield "no point meets the constraints. Relax those that have weight in `certificate.duals`"
    if heaviest := _largest_entry(solution.certificate.duals):
        yield f"The largest weight is `certificate.duals{heaviest}`"


def _unbounded(solution: Solution) -> Iterator[str]:
    ray = solution.certificate
    moving = [name for name in ("x", "y") if any(map(_may_move, jax.tree.leaves(_without_times(getattr(ray, name)))))]
    yield "the cost falls without limit"
    where = " and ".join(f"`certificate.{name}`" for name in moving)
    yield f"Check the cost's signs, or {_limit(solution)} the variables that move in {where}"


_ADVICE = {
    Status.INACCURATE: _inaccurate,
    Status.MAX_ITERATIONS: _out_of_iterations,
    Status.NUMERICAL_ERROR: _stalled,
    Status.INFEASIBLE: _infeasible,
    Status.UNBOUNDED: _unbounded,
}


def _is_of_tree(solution: Solution) -> bool:
    return type(solution.duals.second) is tuple and all(isinstance(s, StageDuals) for s in solution.duals.second)


def _error(solution: Solution) -> float:
    return float(np.max([solution.primal_residual, solution.dual_residual, solution.gap]))


def _ran_out(solution: Solution) -> bool:
    return int(solution.iterations) + 1 >= len(solution.history._table)


def _limit(solution: Solution) -> str:
    """Operator problems, whose multipliers are a bare array, have no bounds."""
    return "constrain the norm of" if isinstance(solution.duals.first, jax.Array | np.ndarray) else "bound"


def _without_times(variables: Any) -> Any:
    return (variables.states, variables.controls) if hasattr(variables, "controls") else variables


def _is_here(array: Any) -> bool:
    """Whether this process can read all of it."""
    return getattr(array, "is_fully_addressable", True) or array.is_fully_replicated


def _may_move(array: Any) -> bool:
    return not _is_here(array) or bool(np.asarray(array).any())


def _largest_entry(tree: Any) -> str:
    """Its path and index, as they are written in Python."""
    leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree) if leaf.size]
    if not leaves or not all(_is_here(leaf) for _, leaf in leaves):
        return ""
    path, sizes = max(((path, np.abs(leaf)) for path, leaf in leaves), key=lambda pair: pair[1].max())
    return f"{jax.tree_util.keystr(path)}{list(map(int, np.unravel_index(sizes.argmax(), sizes.shape)))}"


def _first(faults: Faults, solution: Solution) -> str:
    place = "node" if _is_of_tree(solution) else "scenario"
    for cause, bad in faults:
        if np.any(bad):
            return f"{cause} in {place} {np.argmax(bad)}" if np.size(bad) > 1 else cause
    return "`tol`, `smoothing` or a setting of the method is out of range, or the data overflows"

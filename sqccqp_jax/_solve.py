"""`solve`, for problems given as arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ._backends.build import build, calibrate, faults_of
from ._backends.plan import announce
from ._driver.diagnosis import Faults, warn_unless_solved
from ._driver.entry import solve_with
from ._driver.frontend import Frontend, Parts, Stages, name_duals, unname_duals
from ._driver.options import Options
from ._driver.validation import as_arrays, standardise, warn_of_truncation
from ._fields import stages_of
from ._jax.records import record
from ._kkt.layout import FlatLayout
from ._kkt.system import Units
from ._methods.method import Method
from ._methods.primal_dual import PrimalDual
from ._problem import Problem
from ._solution import Duals, Solution, StageDuals
from ._tree import Tree


def solve(
    problem: Problem | Tree,
    method: Method = PrimalDual(),  # noqa: B008 (immutable)
    *,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    smoothing: ArrayLike | None = None,
    warm_start: Solution | None = None,
    mesh: jax.sharding.Mesh | None = None,
    verbose: bool | Callable[[str], object] = False,
) -> Solution:
    """Solves a convex QCQP of one or two stages, or on a scenario tree. It works under any JAX transform.

    Args:
        problem: The data.
        method: `PrimalDual()` or, for at most two stages, `LongStep()` or `ShortStep()`.
        tol: The relative residuals and gap to reach. The default is 1e-8 in float64 and 1e-5 in float32.
        max_iter: A static limit on iterations. The default fits the method.
        smoothing: μ > 0 returns the minimiser of the cost plus μ times the logarithmic barriers, each scenario's
            weighted by its probability. That point is smooth in the data, even for an LP.
        warm_start: The solution of a similar problem of the same shape.
        mesh: Devices to spread the scenarios over, or the subtrees below the root.
        verbose: `True` prints an iteration table as the solve runs, and a function is called with each of its lines.
            A large problem first gets two lines about its factorisation, when that is planned.

    Returns:
        The solution and its status. Bad values never raise, so one failure in a batch touches no other member.

    Raises:
        ValueError: A field has the wrong shape.

    Warns:
        SolverWarning: The status is not `SOLVED`, and the call is outside any transform.
    """
    problem = as_arrays(problem)
    warn_of_truncation(problem)
    options = {"tol": tol, "max_iter": max_iter, "smoothing": smoothing, "mesh": mesh, "verbose": verbose}
    solution, faults = solve_silently(problem, method, warm_start=warm_start, **options)
    warn_unless_solved(solution, faults)
    return solution


def solve_silently(
    problem: Problem | Tree,
    method: Method = PrimalDual(),  # noqa: B008 (immutable)
    *,
    warm_start: Solution | None = None,
    **given: Any,
) -> tuple[Solution, Callable[[], Faults]]:
    """`solve` without its warnings, which a filter could hide only from all threads at once. The rest explains them."""
    options, problem = Options.checked(method, **given), standardise(problem)
    root, *_ = stages_of(problem).values()
    solution = solve_with(_Arrays(), problem, jnp.result_type(root.cost.q), options, warm_start)
    return solution, lambda: faults_of(problem)


@record
class _Arrays(Frontend):
    """The front end for problems given as arrays."""

    def build(self, problem: Problem | Tree) -> Stages:
        return build(problem)

    def announce(self, layout: FlatLayout, by_scenario: bool, report: Callable[[str], object] | None) -> None:
        announce(layout, by_scenario, report)

    def calibrate(self, layout: FlatLayout) -> tuple[Units, Bool[Array, ""]]:
        return calibrate(layout)

    def present(self, problem: Problem | Tree, stages: Stages, parts: Parts) -> tuple[Array, Any, Duals]:
        (x, *y), (first, *second) = parts[0], map(name_duals, stages, parts[1])
        first = jax.tree.map(lambda leaf: leaf[0], first)
        if isinstance(problem, Tree):
            return x[0], tuple(y), Duals(first, tuple(second))
        if (E := stages[-1].E) is not None:
            own, expectation = jnp.split(first.ineq, [len(first.ineq) - E.shape[1]])
            return x[0], y[0], Duals(dataclasses.replace(first, ineq=own), second[0], expectation)
        if y:
            return x[0], y[0], Duals(first, second[0])
        empty = jnp.zeros((0, 0), x.dtype)
        return x[0], empty, Duals(first, StageDuals(empty, empty, empty, empty, empty))

    def absorb(self, problem: Problem | Tree, stages: Stages, x: Array, y: Any, duals: Duals) -> Parts:
        first = duals.first
        if duals.expectation is not None:
            first = dataclasses.replace(first, ineq=jnp.concatenate([first.ineq, duals.expectation]))
        first = jax.tree.map(lambda leaf: leaf[None], first)
        y, second = (y, duals.second) if isinstance(problem, Tree) else ([y], [duals.second])
        return [x[None], *y][: len(stages)], list(map(unname_duals, stages, [first, *second]))

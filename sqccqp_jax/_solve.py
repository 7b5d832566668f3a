"""`solve`, for problems given as arrays."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ._backends.build import build, explain_invalid
from ._driver import Options, check_warm_start, solve_system, warn_unless_solved
from ._methods.method import Method
from ._methods.primal_dual import PrimalDual
from ._newton.devices import Devices
from ._newton.schur import Pair
from ._newton.stage import Rows, Stage
from ._newton.system import RowVector, System, Vector
from ._problem import Problem
from ._solution import Duals, Solution, StageDuals
from ._validate import as_arrays, standardise, warn_of_truncation


def solve(
    problem: Problem,
    method: Method = PrimalDual(),  # noqa: B008 (immutable)
    *,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    smoothing: ArrayLike | None = None,
    warm_start: Solution | None = None,
    mesh: jax.sharding.Mesh | None = None,
    verbose: bool | Callable[[str], object] = False,
) -> Solution:
    """Solves a convex QCQP of one or two stages. It works under any JAX transform.

    Args:
        problem: The data.
        method: `PrimalDual()`, `LongStep()` or `ShortStep()`.
        tol: The relative residuals and gap to reach. The default is 1e-8 in float64 and 1e-5 in float32.
        max_iter: A static limit on iterations. The default fits the method.
        smoothing: μ > 0 returns the minimiser of the cost plus μ times the logarithmic barriers, each scenario's
            weighted by its probability. That point is smooth in the data, even for an LP.
        warm_start: The solution of a similar problem of the same shape.
        mesh: Devices to spread the scenarios over.
        verbose: `True` prints an iteration table as the solve runs, and a function is called with each of its lines.

    Returns:
        The solution and its status. Bad values never raise, so one failure in a batch touches no other member.

    Raises:
        ValueError: A field has the wrong shape.

    Warns:
        SolverWarning: The status is not `SOLVED`, and the call is outside any transform.
    """
    options = Options.checked(method, tol, max_iter, smoothing, mesh, verbose)
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, got {type(warm_start).__name__}")
    problem = as_arrays(problem)
    warn_of_truncation(problem)
    guess = None if warm_start is None else (warm_start.x, warm_start.y, warm_start.duals)
    solution = _solve(problem, options, guess)
    warn_unless_solved(solution, lambda: explain_invalid(standardise(problem)))
    return solution


@jax.jit
def _solve(problem: Problem, options: Options, guess: tuple[Array, Array, Duals] | None) -> Solution:
    with jax.default_matmul_precision("highest"):
        system = build(standardise(problem), Devices())
        start = None if guess is None else _absorb(system, guess)
        return solve_system(system, options, start, functools.partial(_present, system))


def _named(stage: Stage, dual: Rows) -> StageDuals:
    lower, upper = (jnp.broadcast_to(part, (stage.count, stage.size)) for part in (dual.lower, dual.upper))
    from_above = stage.fixed() & (lower < 0)
    eq, ineq, quad = jnp.split(dual.general, [stage.equalities, stage.linear_rows], axis=1)
    return StageDuals(eq, ineq, quad, jnp.where(from_above, 0, lower), jnp.where(from_above, -lower, upper))


def _unnamed(stage: Stage, duals: StageDuals) -> Rows:
    general = jnp.concatenate([duals.eq, duals.ineq, duals.quad], axis=1)
    return Rows(general, jnp.where(stage.fixed(), duals.lower - duals.upper, duals.lower), duals.upper)


def _present(system: System, v: Vector, dual: RowVector) -> tuple[Array, Array, Duals]:
    (x, *y), (first, *second) = system.split(v), map(_named, system.stages, system.split_rows(dual))
    first = jax.tree.map(lambda leaf: leaf[0], first)
    if y:
        return x[0], y[0], Duals(first, second[0])
    empty = jnp.zeros((0, 0), system.dtype)
    return x[0], empty, Duals(first, StageDuals(empty, empty, empty, empty, empty))


def _absorb(system: System, guess: tuple[Array, Array, Duals]) -> Pair:
    expected = jax.eval_shape(functools.partial(_present, system), system.linear_cost, system.limits)
    check_warm_start(guess, expected)
    x, y, duals = jax.tree.map(lambda leaf: jnp.asarray(leaf, system.dtype), guess)
    first = jax.tree.map(lambda leaf: leaf[None], duals.first)
    rows = map(_unnamed, system.stages, [first, duals.second])
    return system.join([x[None], y][: len(system.stages)]), system.join_rows(rows)

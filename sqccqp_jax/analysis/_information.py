"""What it would be worth to know the future, and what it costs to ignore that it is uncertain.

Probabilities are used as given. So that neither value turns negative when they do not sum to 1, each comparison
weights its one scenario by their total.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._fields import map_fields, varies
from .._problem import INFINITE, Problem, Stage
from .._solution import Solution, Status
from .._solve import solve
from .._tree import Tree
from ._evaluate import evaluate
from ._scenarios import Solver, along_paths, each_scenario, expectation, optimal_value, two_stages


def evpi(problem: Problem | Tree, solution: Solution | None = None, **options: Any) -> Float[Array, ""]:
    """The expected value of perfect information: how much lower the cost is if x may wait for the scenario.

    In a tree, every decision may wait for the leaf.

    It is NaN if a solve fails. Pass the problem's `solution` to save solving it again. `options` go to `solve`.
    """
    wait_and_see, _ = _with_foresight(*along_paths(problem), None, Solver.of(options))
    return optimal_value(solution or solve(problem, **options)) - wait_and_see


def vss(problem: Problem, solution: Solution | None = None, **options: Any) -> Float[Array, ""]:
    """The value of the stochastic solution: how much more it costs to decide x for the mean of the data.

    It is inf if that decision is infeasible in some scenario, and NaN if there is no such decision or a solve fails.
    Pass the problem's `solution` to save solving it again. `options` go to `solve`.
    """
    first, second, probabilities = two_stages(problem)
    x = _decision(solve(Problem(first, *_mean(second, probabilities)), **options))
    return evaluate(problem, x, **options).objective - optimal_value(solution or solve(problem, **options))


def evpi_and_vss(problem: Problem, solution: Solution, **options: Any) -> tuple[float, float]:
    """Both, with the mean as one more scenario of the batch, which saves compiling a solve."""
    first, second, probabilities = two_stages(problem)
    wait_and_see, x = _with_foresight(
        first, [second], probabilities, [_mean(second, probabilities)[0]], Solver.of(options)
    )
    optimum = float(optimal_value(solution))
    return optimum - float(wait_and_see), float(evaluate(problem, x, **options).objective) - optimum


@jax.jit
def _with_foresight(
    first: Stage, later: list[Stage], probabilities: Float[Array, "K"], extra: list[Stage] | None, solve: Solver
) -> tuple[Float[Array, ""], Float[Array, "n1"]]:
    """The expected cost if x may wait for the scenario, and the decision for the extra scenario, if there is one."""
    total, count = probabilities.sum(keepdims=True), probabilities.size

    def foresee(*path: Stage) -> tuple[Array, Array]:
        solution = solve(Tree([first, *path], [1] * len(path), total))
        return optimal_value(solution), _decision(solution)

    def appended(scenarios: Array, one: Array) -> Array:
        return jnp.concatenate([scenarios, one[None]]) if scenarios.ndim > one.ndim else scenarios

    batch = later if extra is None else jax.tree.map(appended, later, extra)
    values, decisions = each_scenario(foresee, *batch, count=count + (extra is not None))
    return expectation(values[:count], probabilities / total), decisions[-1]


@jax.jit
def _decision(solution: Solution) -> Float[Array, "n1"]:
    decided = (solution.status == Status.SOLVED) | (solution.status == Status.INACCURATE)
    return jnp.where(decided, solution.x, jnp.nan)


@jax.jit
def _mean(second: Stage, probabilities: Float[Array, "K"]) -> tuple[Stage, Float[Array, "1"]]:
    """The mean scenario, and its weight."""
    total = probabilities.sum(keepdims=True)

    def average(leaf: Array) -> Array:
        # A bound that is infinite in any scenario with weight has an infinite mean.
        weight = jnp.expand_dims(probabilities / total, range(1, leaf.ndim)).astype(leaf.dtype)
        infinite = jnp.abs(leaf) >= INFINITE
        beyond = jnp.where(infinite & (weight > 0), jnp.copysign(jnp.inf, leaf), 0)
        return jnp.sum(weight * jnp.where(infinite, 0, leaf) + jax.lax.stop_gradient(beyond), axis=0)

    return map_fields(lambda name, value: jax.tree.map(average, value) if varies(name, value) else value, second), total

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
from ._evaluate import evaluate
from ._scenarios import each_scenario, expectation, optimal_value, two_stages


def evpi(problem: Problem, solution: Solution | None = None, **options: Any) -> Float[Array, ""]:
    """The expected value of perfect information: how much lower the cost is if x may wait for the scenario.

    It is NaN if a solve fails. Pass the problem's `solution` to save solving it again. `options` go to `solve`.
    """
    first, second, probabilities = two_stages(problem)
    total = probabilities.sum(keepdims=True)

    def foresee(scenario: Stage) -> Float[Array, ""]:
        return optimal_value(solve(Problem(first, scenario, total), **options))

    wait_and_see = expectation(each_scenario(foresee, second, probabilities.size), probabilities / total)
    return optimal_value(solution or solve(problem, **options)) - wait_and_see


def vss(problem: Problem, solution: Solution | None = None, **options: Any) -> Float[Array, ""]:
    """The value of the stochastic solution: how much more it costs to decide x for the mean of the data.

    It is inf if that decision is infeasible in some scenario, and NaN if there is no such decision or a solve fails.
    Pass the problem's `solution` to save solving it again. `options` go to `solve`.
    """
    first, second, probabilities = two_stages(problem)
    total = probabilities.sum(keepdims=True)
    planned = solve(Problem(first, _mean(second, probabilities / total), total), **options)
    decided = (planned.status == Status.SOLVED) | (planned.status == Status.INACCURATE)
    cost = jnp.where(decided, evaluate(problem, planned.x, **options).objective, jnp.nan)
    return cost - optimal_value(solution or solve(problem, **options))


def _mean(second: Stage, weights: Float[Array, "K"]) -> Stage:
    def average(leaf: Array) -> Array:
        # A bound that is infinite in any scenario with weight has an infinite mean.
        weight = jnp.expand_dims(weights, range(1, leaf.ndim)).astype(leaf.dtype)
        infinite = jnp.abs(leaf) >= INFINITE
        beyond = jnp.where(infinite & (weight > 0), jnp.copysign(jnp.inf, leaf), 0)
        return jnp.sum(weight * jnp.where(infinite, 0, leaf) + jax.lax.stop_gradient(beyond), axis=0)

    return map_fields(lambda name, value: jax.tree.map(average, value) if varies(name, value) else value, second)

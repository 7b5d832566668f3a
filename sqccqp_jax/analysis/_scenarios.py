"""What the analyses share: a checked two-stage problem, work mapped over its scenarios, and values to trust."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._driver.validation import standardise, warn_of_truncation
from .._fields import scenario_axes
from .._problem import Problem, Stage
from .._solution import Solution, Status

T = TypeVar("T")


def two_stages(problem: Problem) -> tuple[Stage, Stage, Float[Array, "K"]]:
    """A problem's stages and probabilities, checked and as arrays."""
    if problem.second is None:
        raise ValueError("This analysis needs a problem with a second stage")
    warn_of_truncation(problem)
    problem = standardise(problem)
    assert problem.second is not None
    return problem.first, problem.second, jnp.asarray(problem.probabilities)


def each_scenario(function: Callable[[Stage], T], second: Stage, count: int) -> T:
    """Maps over the scenarios, without copying the data that they share."""
    return jax.vmap(function, in_axes=(scenario_axes(second),), axis_size=count)(second)


def optimal_value(solution: Solution) -> Float[Array, ""]:
    """The objective, which is ±inf if there is no optimum, or NaN if the solve did not find out."""
    gave_up = (solution.status == Status.MAX_ITERATIONS) | (solution.status == Status.NUMERICAL_ERROR)
    return jnp.where(gave_up, jnp.nan, solution.objective)


def expectation(values: Float[Array, "K"], weights: Float[Array, "K"]) -> Float[Array, ""]:
    """The weighted sum of optimal values. One infeasible scenario makes it infinite, whatever its weight."""
    counted = jnp.where(jnp.isinf(values) & (weights == 0), 0, values)
    return jnp.where(jnp.isposinf(values).any(), jnp.inf, jnp.sum(weights * counted))

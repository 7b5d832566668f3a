"""What the analyses share: a checked two-stage problem, work mapped over its scenarios, and values to trust."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._driver.validation import expect_two_stages, standardise, warn_of_truncation
from .._fields import map_fields, scenario_axes, varies
from .._jax.records import record, static
from .._problem import Problem, Stage
from .._solution import Solution, Status
from .._solve import solve
from .._tree import Tree, ancestors, parent_indices

T = TypeVar("T")


@record
class Solver:
    """`solve` with its options, in a form that can be passed to a compiled program."""

    values: dict[str, Any]
    fixed: tuple[tuple[str, Any], ...] = static()

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Solver":
        fixed = {name: options[name] for name in ("max_iter", "mesh", "verbose") if name in options}
        return cls({name: value for name, value in options.items() if name not in fixed}, tuple(fixed.items()))

    def __call__(self, problem: Problem | Tree) -> Solution:
        return solve(problem, **self.values, **dict(self.fixed))


def checked(problem: Problem) -> Any:
    """A problem of two stages, as arrays."""
    expect_two_stages("this analysis", problem)
    if problem.second is None:
        raise ValueError("This analysis needs a problem with a second stage")
    warn_of_truncation(problem)
    return standardise(problem)


def two_stages(problem: Problem) -> tuple[Stage, Stage, Any]:
    """The stages and probabilities of a problem whose scenarios can be solved apart."""
    problem = checked(problem)
    if problem.expectation is not None:
        raise ValueError(
            "This analysis solves each scenario by itself, which has no meaning with rows in `expectation`"
        )
    assert problem.second is not None
    return problem.first, problem.second, problem.probabilities


def along_paths(problem: Problem | Tree) -> tuple[Stage, list[Stage], Any]:
    """The root, the later stages with a node for each leaf, which is that leaf's ancestor, and the probabilities."""
    if not isinstance(problem, Tree):
        first, second, probabilities = two_stages(problem)
        return first, [second], probabilities
    if len(problem.stages) < 2:
        raise ValueError("This analysis needs a tree with a second stage")
    warn_of_truncation(problem)
    tree = standardise(problem)
    parents, (root, *between, leaves) = parent_indices(tree.parents), tree.stages
    later = [_of_nodes(stage, ancestors(parents, len(parents), index)) for index, stage in enumerate(between, 1)]
    return root, [*later, leaves], tree.probabilities


def _of_nodes(stage: Stage, nodes: Int[np.ndarray, "leaves"]) -> Stage:
    return map_fields(
        lambda name, value: jax.tree.map(lambda leaf: leaf[nodes], value) if varies(name, value) else value, stage
    )


def each_scenario(function: Callable[..., T], *stages: Stage, count: int) -> T:
    """Maps over the scenarios, without copying the data that they share."""
    return jax.vmap(function, in_axes=tuple(map(scenario_axes, stages)), axis_size=count)(*stages)


@jax.jit
def optimal_value(solution: Solution) -> Float[Array, ""]:
    """The objective, which is ±inf if there is no optimum, or NaN if the solve did not find out."""
    gave_up = (solution.status == Status.MAX_ITERATIONS) | (solution.status == Status.NUMERICAL_ERROR)
    return jnp.where(gave_up, jnp.nan, solution.objective)


def expectation(values: Float[Array, "K"], weights: Float[Array, "K"]) -> Float[Array, ""]:
    """The weighted sum of optimal values. One infeasible scenario makes it infinite, whatever its weight."""
    counted = jnp.where(jnp.isinf(values) & (weights == 0), 0, values)
    return jnp.where(jnp.isposinf(values).any(), jnp.inf, jnp.sum(weights * counted))

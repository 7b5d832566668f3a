"""The cost of a fixed first-stage decision."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._backends.build import first_stage_units
from .._cones.stated import StageCones
from .._driver.validation import cast
from .._fields import constraints
from .._jax.records import public_record
from .._problem import Cones, Cost, Problem, Quadratic, Stage
from .._settings import settings_for
from .._solution import Status
from ._matrices import form, times
from ._scenarios import Solver, each_scenario, expectation, optimal_value, two_stages


@public_record
class Evaluation:
    """How a decision fares. `objective`, `costs` and `y` are differentiable in the decision and the data."""

    objective: Float[Array, ""]
    """The problem's objective at the decision: inf unless `first_feasible` and all of `feasible` hold."""
    costs: Float[Array, "K"]
    """The cost of both stages in each scenario: inf if it is infeasible, and NaN if its solve failed."""
    probabilities: Float[Array, "K"]
    """The weight of each scenario, as in the problem."""
    y: Float[Array, "K n2"]
    """The best response in each scenario."""
    status: Int[Array, "K"]
    """The `Status` of each scenario's solve."""
    first_feasible: Bool[Array, ""]
    """Whether the decision meets the first stage's constraints, to a relative 1e-6 (1e-3 in float32)."""

    @property
    def feasible(self) -> Bool[Array, "K"]:
        """False for the scenarios that are proved to have no feasible response."""
        return self.status != Status.INFEASIBLE


def evaluate(problem: Problem, x: Float[ArrayLike, "n1"], **options: Any) -> Evaluation:
    """Fixes the first-stage decision at `x`, and solves each scenario by itself. `options` go to `solve`."""
    first, second, probabilities = two_stages(problem)
    x = cast(x if isinstance(x, jax.Array | np.ndarray) else jnp.asarray(x), probabilities.dtype)
    if x.shape != jnp.shape(first.cost.q):
        raise ValueError(f"x has shape {x.shape}, but first.cost.q has shape {jnp.shape(first.cost.q)}")
    return _evaluate(first, second, probabilities, x, Solver.of(options))


@jax.jit
def _evaluate(
    first: Stage, second: Stage, probabilities: Float[Array, "K"], x: Float[Array, "n1"], solve: Solver
) -> Evaluation:
    unit = first_stage_units(jax.lax.stop_gradient(Problem(first, second, probabilities)))

    def respond(scenario: Stage) -> tuple[Array, Array, Array]:
        blocks = {name: _with_x_fixed(block, x, unit) for name, block in constraints(scenario).items()}
        solution = solve(Problem(replace(scenario, **blocks)))
        return optimal_value(solution), solution.x, solution.status

    recourse, y, status = each_scenario(respond, second, count=probabilities.size)
    first_cost, first_feasible = _cost(first.cost, x), _is_feasible(first, x, unit)
    objective = jnp.where(
        first_feasible | jnp.isnan(x).any(), first_cost + expectation(recourse, probabilities), jnp.inf
    )
    return Evaluation(objective, first_cost + recourse, probabilities, y, status, first_feasible)


def _with_x_fixed(block: Any, x: Float[Array, "n1"], unit: Float[Array, "n1"]) -> Any:
    if block.T is None:
        return block
    # A solved x may miss a row by its tolerance. If that were all of b, it would be judged against its own size.
    left, tolerance = block.b - times(block.T, x), settings_for(x.dtype).tol
    terms = times(jax.tree.map(jnp.abs, block.T), jnp.abs(x) + jnp.minimum(unit / 100, 1))
    slip = jnp.where(jnp.abs(left) <= 10 * tolerance * terms, left, 0)
    if isinstance(block, Cones):
        # A logarithm or a root tells a tiny positive argument from 0.
        slip = jnp.where(_arguments(block), jnp.minimum(slip, 0), slip)
    return replace(block, b=left - jax.lax.stop_gradient(slip), T=None)


def _arguments(cones: Cones) -> Bool[np.ndarray, "m"]:
    """The rows s and t of exponential cones, and r and s of power cones."""
    triples = [False, True, True] * cones.exponential + [True, True, False] * len(cones.powers)
    return np.array([False] * sum(cones.sizes) + triples, bool)


def _cost(cost: Cost, x: Float[Array, "n1"]) -> Float[Array, ""]:
    value = jnp.sum(cost.q * x) + cost.constant
    if cost.P is not None:
        value += form(cost.P, x)
    if cost.P_diag is not None:
        value += jnp.sum(cost.P_diag * x**2) / 2
    return value


def _is_feasible(stage: Stage, x: Float[Array, "n1"], unit: Float[Array, "n1"]) -> Bool[Array, ""]:
    """As in a solve, a row is judged against its own terms, but large terms that cancel excuse nothing."""
    tolerance = 1e-6 if x.dtype == jnp.float64 else 1e-3
    size, largest = jnp.abs(x) + unit, jnp.max(jnp.abs(x), initial=1.0)

    def allowed(terms: Array, limit: Any) -> Array:
        return tolerance * jnp.minimum(terms, jnp.maximum(largest, jnp.abs(limit)))

    def rows(block: Any, v: Float[Array, "n1"]) -> Float[Array, "m"]:
        return times(block.A, v) + (form(block.P, v) if isinstance(block, Quadratic) else 0)

    bounds = (-1, stage.lower), (1, stage.upper)
    checks = [sign * (x - bound) <= allowed(size, bound) for sign, bound in bounds if bound is not None]
    for name, block in constraints(stage).items():
        excess, terms = rows(block, x) - block.b, rows(jax.tree.map(jnp.abs, block), size)
        if name == "cones":
            checks += _in_cones(block, excess, terms, allowed)
        else:
            checks.append((jnp.abs(excess) if name == "eq" else excess) <= allowed(terms, block.b))
    return jnp.array([check.all() for check in checks], bool).all()


def _in_cones(
    block: Cones, excess: Float[Array, "m"], terms: Float[Array, "m"], allowed: Callable[[Array, Array], Array]
) -> Iterator[Bool[Array, "rows 1"]]:
    """For each kind, the rows whose cone is switched off, or is met by moving them no further than is allowed."""
    cones, start = StageCones.of(block), 0
    at_rest = cones.at_rest(jnp.stack([excess, terms, block.b])).T
    for kind in cones.kinds:
        values, sizes, limits = jnp.split(at_rest[start : (start := start + len(kind.table.owner))], 3, axis=1)
        present = kind.whole(None, limits < jnp.inf)
        scale = allowed(kind.pooled(None, jnp.abs(sizes)), kind.pooled(None, jnp.abs(limits)))
        yield ~present | (kind.violation(None, jnp.where(present, values, 0), scale) <= 1)

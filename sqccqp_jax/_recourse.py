"""The smoothed recourse function ρ(x, μ), with its analytic derivatives."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ._backends.build import build, calibrate
from ._driver.derivatives import differentiable, gate
from ._driver.frontend import name_duals
from ._driver.run import implied_value, run_method
from ._driver.validation import as_arrays, expect_two_stages, standardise, warn_of_truncation
from ._fields import constraints, scenario_axes
from ._jax.devices import Devices
from ._jax.records import public_record
from ._kkt.exact import solve_exactly
from ._kkt.layout import FlatLayout, Pair, Scalar
from ._kkt.system import Point, System
from ._methods.method import SOLUTIONS, WITH_POINT, Outcome, first_that_holds, is_among
from ._methods.path_following import constants
from ._methods.path_following.equations import lacks_interior, lacks_minimum
from ._methods.primal_dual import PrimalDual
from ._methods.request import Request
from ._native.regions import in_region
from ._problem import INFINITE, Problem, Stage
from ._solution import StageDuals, Status
from ._sparse import Sparse


@public_record
class Recourse:
    """Each scenario's barrier subproblem at one x and μ, not weighted by its probability.

    Where `status` is neither `SOLVED` nor `INACCURATE`, all but `value` is NaN and every derivative is zero.
    """

    value: Float[Array, "K"]
    """ρ(x, μ), the least cost − μ Σ ln(slack). It is inf where `INFEASIBLE`, −inf where `UNBOUNDED`, else NaN."""
    gradient: Float[Array, "K n1"]
    """∇ρ = T†λ."""
    hessian: Float[Array, "K n1 n1"]
    """∇²ρ = T† L N L T."""
    y: Float[Array, "K n2"]
    """The minimiser."""
    duals: StageDuals
    """Its multipliers `eq`, `ineq`, `quad`, `lower` and `upper`. That of an inequality is μ over its slack."""
    status: Int[Array, "K"]
    """A `Status`. `INFEASIBLE` means that no y is strictly feasible, even if one is feasible."""


Result = TypeVar("Result", bound=Any)


def recourse(problem: Problem, x: Float[ArrayLike, "n1"], mu: ArrayLike) -> Recourse:
    """Solves each scenario's barrier subproblem at `x`. It works under any JAX transform.

    The results are differentiable to any order in `x`, `mu` and the data, so `problem.probabilities @ result.value`
    can serve an outer method as a smooth, convex model of the expected recourse cost.

    Args:
        problem: A problem with a second stage. Of the first stage only the size is used.
        x: The first-stage decision.
        mu: The weight μ > 0 of the barrier on each inequality and each finite bound of a variable that is not fixed.

    Returns:
        The residuals, analytic derivatives and minimisers. A scenario that fails touches no other.

    Raises:
        ValueError: There is no second stage, or an argument has the wrong shape.
    """
    problem, x = checked_arguments(problem, x, mu)
    if problem.second is None:
        raise ValueError("recourse needs a problem with a second stage")
    return _recourse(problem, x, mu)


def checked_arguments(problem: Problem, x: Any, mu: Any) -> tuple[Problem, Any]:
    expect_two_stages("the paper's recourse and barrier functions", problem)
    problem, x = as_arrays(problem), x if isinstance(x, jax.Array | np.ndarray) else jnp.asarray(x)
    if problem.expectation is not None or any(stage and stage.cones for stage in (problem.first, problem.second)):
        raise ValueError(
            "The paper's barriers take no cones and no rows in expectation. Use PrimalDual, with `smoothing`"
        )
    warn_of_truncation((problem, x))
    if np.ndim(mu) != 0:
        raise ValueError(f"mu has shape {np.shape(mu)}, but should have shape ()")
    if isinstance(mu, int | float) and not mu > 0:
        raise ValueError(f"mu must be positive, got {mu}")
    return problem, x


def standardised(problem: Problem, x: Any, mu: Any) -> tuple[Problem, Array, Scalar]:
    problem = jax.tree.map(jnp.asarray, standardise(problem))
    q = jnp.asarray(problem.first.cost.q)
    if x.shape != q.shape:
        raise ValueError(f"x has shape {x.shape}, but should have shape {q.shape}")
    return problem, jnp.asarray(x, q.dtype), jnp.asarray(mu, q.dtype)


@jax.jit
@jax.default_matmul_precision("highest")
def _recourse(problem: Problem, x: Array, mu: ArrayLike) -> Recourse:
    problem, x, mu = standardised(problem, x, mu)
    return recourse_by_scenario(problem, jnp.ones_like(jnp.asarray(problem.probabilities)), x, mu)


def recourse_by_scenario(problem: Problem, weights: Array, x: Array, mu: Scalar) -> Recourse:
    assert problem.second is not None
    return jax.vmap(_subproblem, (scenario_axes(problem.second), 0, None, None))(problem.second, weights, x, mu)


def _subproblem(scenario: Stage, weight: Scalar, x: Float[Array, "n1"], mu: Scalar) -> Recourse:
    """Solves (13) in one scenario, whose cost is multiplied by `weight`."""
    T = _technology(scenario, x)
    blocks = constraints(scenario)
    unlinked = dataclasses.replace(scenario, **{name: dataclasses.replace(b, T=None) for name, b in blocks.items()})
    (stage,) = build(Problem(unlinked))

    def system_at(T: Array, x: Array) -> System:
        shift = (T @ x)[None]
        b = jnp.where(jnp.abs(stage.b) < INFINITE, stage.b - shift, stage.b)
        system = system_of((dataclasses.replace(stage, b=b, probability=weight[None, None]),))
        return dataclasses.replace(system, valid=system.valid & jnp.isfinite(shift.sum() + x.sum()) & (mu > 0))

    outcome = in_region(_centre, *jax.lax.stop_gradient((system_at(T, x), mu)))
    found = is_among(outcome.status, SOLUTIONS)
    T, x, mu = gate((T, x, mu), found)
    system = gate(system_at(T, x), found)
    point, _ = differentiable(
        system, jnp.full_like(system.b, mu), outcome.point, outcome.active_set, outcome.objective, found
    )

    def dual_response(column: Float[Array, "m"]) -> Float[Array, "m"]:
        # (17): dλ = L N L T dx. As the solution of the Newton equations it needs neither H nor N to be invertible.
        zero = jnp.zeros_like(stage.q)
        rhs = Pair(jnp.zeros_like(point.v), system.join_rows([(-column[None], zero, zero)]))
        return system.split_rows(solve_exactly(system, point, rhs).rows)[0].general[0]

    (dual,) = system.split_rows(point.dual)
    hessian = jax.vmap(dual_response)(T.T) @ T
    duals = jax.tree.map(lambda leaf: leaf[0], name_duals(stage, dual))
    value, gradient = _least_value(system, mu, point), dual.general[0] @ T
    return masked(Recourse(value, gradient, (hessian + hessian.T) / 2, point.v, duals, outcome.status))


def _technology(scenario: Stage, x: Array) -> Float[Array, "m n1"]:
    """T, for all general rows in their order."""
    blocks = constraints(scenario).values()
    parts = [jnp.zeros((len(block.b), len(x)), x.dtype) if block.T is None else as_dense(block.T) for block in blocks]
    return jnp.concatenate([jnp.zeros((0, len(x)), x.dtype), *parts])


def as_dense(matrix: Any) -> Array:
    return matrix.todense() if isinstance(matrix, Sparse) else matrix


def system_of(stages: tuple[Any, ...]) -> System:
    layout = FlatLayout(stages, Devices())
    return System.of(layout, *in_region(calibrate, jax.lax.stop_gradient(layout)))


def _centre(system: System, mu: Scalar) -> Outcome:
    """Finds the point with s·λ = μ, or that there is none."""
    method, promised = PrimalDual(), system.settings.tol
    asked = jnp.asarray(system.settings.eps**constants.RECOURSE_POWER, system.dtype)
    request = Request(asked, jnp.full_like(system.b, mu), None, method._iteration_limit(system))
    outcome = run_method(method, system, request)

    point, residuals, errors = outcome.point, system.residuals(outcome.point), outcome.errors
    feasible, stationary = errors.primal <= promised**0.5, errors.dual <= promised**0.5
    verdicts = {
        Status.INFEASIBLE: feasible & lacks_interior(system, point, residuals, mu),
        Status.UNBOUNDED: feasible & stationary & lacks_minimum(system, point, residuals, mu),
        Status.SOLVED: errors.worst <= promised,
        Status.INACCURATE: errors.worst <= promised**0.5,
    }
    status = jnp.where(is_among(outcome.status, WITH_POINT), first_that_holds(verdicts, outcome.status), outcome.status)
    return dataclasses.replace(outcome, status=status.astype(jnp.int32))


def _lagrangian(system: System, mu: Scalar, point: Point) -> Scalar:
    residuals = system.residuals(point)
    by_row = point.dual * residuals.primal - mu * jnp.log(point.slack)
    return residuals.cost + system.constant + system.sum_rows(by_row)


@jax.custom_jvp
def _least_value(system: System, mu: Scalar, point: Point) -> Scalar:
    return _lagrangian(system, mu, point)


@_least_value.defjvp
def _least_value_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    # The Lagrangian is stationary in the point, which leaves ∇ρ = T†λ and ∂ρ/∂μ = −Σ ln s, with no linear solve.
    system, mu, point = primals
    with jax.default_matmul_precision("highest"):
        _, change = jax.jvp(lambda system, mu: _lagrangian(system, mu, point), (system, mu), tangents[:2])
        return _least_value(*primals), change


def masked(result: Result) -> Result:
    """After a failure, the value is what the status implies and the rest is NaN."""
    status, found = result.status, is_among(result.status, SOLUTIONS)
    blanked = jax.tree.map(lambda leaf: jnp.where(found, leaf, jnp.nan), dataclasses.replace(result, status=None))
    return dataclasses.replace(blanked, value=jnp.where(found, result.value, implied_value(status)), status=status)

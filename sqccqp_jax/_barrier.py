"""The barrier objective η(x, μ), with its analytic derivatives and Newton's step."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ._backends.build import build
from ._derivatives import gate, solve_exactly
from ._methods.path_following.equations import Direction, placed_at, right_side
from ._newton.schur import multiply
from ._newton.system import Point
from ._problem import Problem
from ._pytree import record
from ._recourse import as_dense, checked_arguments, masked, recourse_by_scenario, standardised, system_of
from ._solution import Status


@record
class Barrier:
    """The barrier objective at one x and μ, and Newton's step on it.

    Where `status` is neither `SOLVED` nor `INACCURATE`, all but `value` is NaN and every derivative is zero.
    """

    value: Float[Array, ""]
    """η(x, μ). It is inf if `INFEASIBLE`, −inf if `UNBOUNDED`, and NaN after any other failure."""
    gradient: Float[Array, "n1"]
    """∇η, not projected on the first stage's equalities."""
    hessian: Float[Array, "n1 n1"]
    """∇²η."""
    direction: Float[Array, "n1"]
    """Δx, the minimiser of η's quadratic model among the steps for which x + Δx meets those equalities."""
    proximity: Float[Array, ""]
    """δ = √(Δx'∇²η Δx / μ), which is 0 on the central path."""
    status: Int[Array, ""]
    """A `Status`. `INFEASIBLE` means that x leaves no slack in some inequality, or no interior in some scenario."""


def barrier(problem: Problem, x: Float[ArrayLike, "n1"], mu: ArrayLike) -> Barrier:
    """Evaluates the function that `LongStep` and `ShortStep` minimise at each μ. It works under any JAX transform.

    η(x, μ) is the least, over every y, of the objective less μ Σ ln(slack) over both stages. Probabilities weight
    the costs but not the barriers, so scenario k adds π ρ(x, μ/π). The minimiser of η is within νμ of optimal, where
    ν counts the slacks.

    Args:
        problem: The data.
        x: The first-stage decision.
        mu: The barrier parameter μ > 0.

    Returns:
        η with its analytic gradient and Hessian, the Newton direction and the proximity. All are differentiable.

    Raises:
        ValueError: An argument has the wrong shape.
    """
    return _barrier(*checked_arguments(problem, x, mu), mu)


@jax.jit
@jax.default_matmul_precision("highest")
def _barrier(problem: Problem, x: Array, mu: ArrayLike) -> Barrier:
    problem, x, mu = standardised(problem, x, mu)
    first, system = problem.first, system_of(build(Problem(problem.first)))
    zero, one = jnp.zeros_like(system.limits), jnp.ones_like(system.limits)
    inside = (placed_at(system, Point(x, one, zero), x).slack > 0).all()
    valid = system.valid & jnp.isfinite(x.sum() + mu) & (mu > 0)
    statuses = jnp.where(valid, jnp.where(inside, Status.SOLVED, Status.INFEASIBLE), Status.INVALID_DATA)[None]
    sums = jnp.zeros_like(mu), jnp.zeros_like(x), jnp.zeros((len(x), len(x)), x.dtype)
    if problem.second is not None:
        each = recourse_by_scenario(problem, jnp.asarray(problem.probabilities), x, mu)
        statuses = jnp.concatenate([statuses, each.status])
        sums = each.value.sum(axis=0), each.gradient.sum(axis=0), each.hessian.sum(axis=0)
    worst = statuses.max()
    status = jnp.where((worst == Status.UNBOUNDED) & (statuses == Status.INFEASIBLE).any(), Status.INFEASIBLE, worst)
    system, first, x, mu, sums = gate((system, first, x, mu, sums), status <= Status.INACCURATE)

    # (22) and (23) are the first stage's own terms, with λ = μ/s, plus the sums over scenarios.
    # The slacks are found again behind the gate, which keeps a NaN in the data out of their derivatives.
    slack = placed_at(system, Point(x, one, zero), x).slack
    point = Point(x, slack, jnp.where(system.barrier, mu / slack, 0))
    values = system.evaluate(point)
    values = dataclasses.replace(values, dual_residual=values.dual_residual + sums[1])
    P = sums[2] if first.cost.P is None else sums[2] + as_dense(first.cost.P)
    curved = dataclasses.replace(first, cost=dataclasses.replace(first.cost, P=P))
    model = dataclasses.replace(system, stages=build(Problem(curved)))

    def hessian_times(dx: Float[Array, "n1"]) -> Float[Array, "n1"]:
        return multiply(model, point, values.bends, (dx, point.dual / slack * model.jacobian(values.bends, dx)))[0]

    target = jnp.full_like(slack, mu)
    newton = Direction.of(model, point, target, solve_exactly(model, point, right_side(model, point, values, target)))
    hessian = jax.vmap(hessian_times)(jnp.eye(len(x), dtype=x.dtype))
    value = values.cost + system.constant - mu * jnp.log(slack).sum() + sums[0]
    status = status.astype(jnp.int32)
    return masked(Barrier(value, values.dual_residual, hessian, newton.change.v, newton.proximity(mu), status))

"""One predictor-corrector step of the homogeneous model."""

import os

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._newton.schur import Newton, Pair
from jax.numpy import where, maximum
from .._knobs import E
from .._newton.refinement import refined_solve
from .._newton.schur import multiply
from .._newton.system import Evaluation, Point, Scalar, System
from .._pytree import record, select
from .termination import complementarity, yardsticks



@record
class Goal:
    reduction: Scalar
    products: Array
    kappa: Scalar
    rows: Array
    stationarity: Array


@record
class Direction:
    change: Point
    kappa: Scalar
    tau: Scalar
    length: Scalar


@record
class Step:
    point: Point
    kappa: Scalar
    length: Scalar
    progress: Scalar


def take_step(system, point, kappa, values, sizes, errors, floor, tol, boost) -> Step:
    newton = Newton.at(system, point, values.bends, sizes, boost)
    excess = complementarity(system, point, floor)
    positive = excess if floor is None else maximum(excess, 0)
    total = system.sum_rows(positive) + kappa
    mu = (system.sum_rows(abs(excess)) + kappa) / (system.slack_count + 1)
    r_d, r_p = values.dual_residual, values.primal_residual
    over_dual = where(system.barrier, 1 / where(system.barrier, point.dual, 1), 0)

    probe = newton.solve(system, (r_d, -r_p))

    def response(rhs):
        return system.inner(probe[0], rhs[0]) + (probe[1] * rhs[1]).sum()

    tau_rows = 2 * positive * over_dual - r_p
    resistance = jnp.maximum(total - response((-r_d, tau_rows)), kappa)

    ys = yardsticks(system, values, sizes, tol)
    def norm(error):
        return jnp.maximum(
            (system.magnitude(error[0]) / ys[0]).max() / jnp.maximum(errors[1] * E("RT", 1e-2), tol / 10),
            system.max(abs(error[1]) / ys[1]) / jnp.maximum(errors[0] * E("RT", 1e-2), tol / 10),
        )

    def equations(goal):
        rhs = (goal.stationarity - goal.reduction * r_d, goal.rows - goal.reduction * r_p - goal.products * over_dual)
        drift = goal.products.sum() + goal.kappa + goal.reduction * total if floor is None else 0
        tau = (response(rhs) + drift) / resistance
        tau = E("TAU", 1) * tau
        return (rhs[0] - tau * r_d, rhs[1] + tau * tau_rows), tau

    def complete(goal, tau, solved):
        dv, ddual = solved
        dslack = (goal.products - 2 * tau * positive - point.slack * ddual) * over_dual
        dkappa = goal.kappa - 2 * tau * kappa
        shrink = system.max(maximum(-dslack / point.slack, -ddual * over_dual))
        shrink = jnp.maximum(shrink, -dkappa / kappa)
        length = 1 / jnp.maximum(shrink - tau, 1e-10)
        return Direction(Point(dv, dslack, ddual), dkappa, tau, length)

    def direction(goal):
        rhs, tau = equations(goal)
        return complete(goal, tau, newton.solve(system, rhs))

    def products(d, alpha):
        a = (1 + alpha * d.tau)
        p = (a * point.slack + alpha * d.change.slack) * (a * point.dual + alpha * d.change.dual)
        return where(system.barrier, p if floor is None else p - a * a * floor, 0), a * (a * kappa + alpha * d.kappa)

    zero = Goal(jnp.ones_like(mu), -excess, -kappa, 0 * r_p, 0 * r_d)
    affine = direction(zero)
    alpha = jnp.minimum(affine.length, 1)
    sigma = (1 - alpha) ** E("SP", 3)
    sigma = jnp.clip(sigma, 1e-6, E("SMAX", 1))
    second, second_kappa = products(affine, 1.0)
    damp = jnp.minimum(1, E("DM", 1) * alpha) ** E("DP", 1)
    qdamp = jnp.minimum(1, E("QM", 1) * alpha) ** E("QP", 1) * E("Q", 1)
    bends = system.bends(affine.change.v)
    goal = Goal(
        1 - sigma,
        where(system.barrier, sigma * mu - excess - damp * second, 0),
        sigma * mu - kappa - damp * second_kappa,
        -qdamp * system.row_curvature(bends, affine.change.v) / 2,
        -qdamp * E("QD", 1) * system.dual_curvature(bends, affine.change.dual),
    )
    d = direction(goal)

    def correct(state):
        count, goal, d = state
        trial = jnp.minimum(1, E("GA", 1.5) * d.length + E("GB", 0.1))
        p, pk = products(d, trial)
        target = where(E("GT", 1) > 0, (1 - trial * (1 - sigma)) * mu, sigma * mu)
        def pull(p):
            return jnp.maximum(jnp.clip(p, E("GLO", 0.1) * target, 10 * target) - p, -10 * target) / trial ** E("GS", 1)
        new = Goal(goal.reduction, goal.products + where(system.barrier, pull(p), 0), goal.kappa + pull(pk), goal.rows, goal.stationarity)
        e = direction(new)
        better = e.length > d.length
        goal, kept = select(better, (new, e), (goal, d))
        return jnp.where(e.length > 1.01 * d.length, count + 1, 100), goal, kept

    _, goal, d = jax.lax.while_loop(lambda s: (s[0] < E("G", 0)) & (s[2].length < E("GSTOP", 0.9)), correct, (0, goal, d))

    rhs, tau = equations(goal)
    d = complete(goal, tau, refined_solve(lambda r: newton.solve(system, r), lambda d: multiply(system, point, values.bends, d), rhs, norm, 1.0, 4))
    fraction = jnp.clip(1 - sigma, E("FR", 0.99), E("FRMAX", 0.99))
    alpha = jnp.minimum(1, fraction * jnp.minimum(d.length, 1 / jnp.maximum(-d.tau, 1e-10)))
    beta = alpha / (1 + alpha * d.tau)
    return Step(point.moved(beta, d.change), kappa + beta * d.kappa, alpha, alpha * (1 - sigma))

"""ρ, η and the optimum from their definitions, sharing nothing with the solver but the data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import sqccqp_jax as sq
from bench.families import random_qcqp


@functools.cache
def qcqp(seed=0):
    """Equalities, inequalities, quadratic rows and bounds in both stages, and no complete recourse."""
    problem = random_qcqp(K=4, n1=3, n2=4, eq=1, ineq=2, quad=2, seed=seed)
    boxed = {name: np.tile(getattr(problem.second, name), (4, 1)) for name in ("lower", "upper")}
    second = sq.Stage(**(vars(problem.second) | boxed))
    return jax.tree.map(jnp.asarray, sq.Problem(problem.first, second, problem.probabilities))


SLACKS = 2 + 2 + 6 + 4 * (2 + 2 + 8)
"""ν for `qcqp`."""


def cost(stage, v):
    return v @ stage.cost.P @ v / 2 + stage.cost.q @ v


def room(block, v, x):
    return block.b - block.A @ v - (0 if block.T is None else block.T @ x)


def slacks(stage, v, x):
    curved = room(stage.quad, v, x) - jnp.einsum("jab,a,b->j", stage.quad.P, v, v) / 2
    return jnp.concatenate([room(stage.ineq, v, x), curved, v - stage.lower, stage.upper - v])


def each(function, second, *arguments):
    """Maps over scenarios. Only the constant of the cost is shared."""
    constant = sq.Cost(second.cost.q, second.cost.P, constant=jnp.zeros(len(second.cost.q)))
    return jax.vmap(function)(sq.Stage(**(vars(second) | {"cost": constant})), *arguments)


def extensive(problem):
    """The objective, the slacks and the equalities' residuals, as one function of (x, y) in one vector."""

    @jax.jit
    def functions(z):
        first, x, y = problem.first, z[:3], z[3:].reshape(4, 4)
        costs, left, missed = each(lambda s, y: (cost(s, y), slacks(s, y, x), room(s.eq, y, x)), problem.second, y)
        objective = cost(first, x) + problem.probabilities @ costs
        return objective, jnp.append(slacks(first, x, x), left), jnp.append(room(first.eq, x, x), missed)

    return functions


def _slsqp(objective, inequalities, equalities, start):
    def constraint(kind, function):
        return {"type": kind, "fun": jax.jit(function), "jac": jax.jit(jax.jacfwd(function))}

    constraints = [constraint("ineq", inequalities), constraint("eq", equalities)]
    options = {"ftol": 1e-12, "maxiter": 500}
    result = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(objective)),
        start,
        jac=True,
        method="SLSQP",
        constraints=constraints,
        options=options,
    )
    assert result.success, result.message
    return result


@functools.cache
def optimum(seed=0):
    f = extensive(qcqp(seed))
    return _slsqp(lambda z: f(z)[0], lambda z: f(z)[1], lambda z: f(z)[2], np.zeros(19)).fun


@functools.cache
def interior(seed=0):
    """The x and y whose least slack is largest."""
    f = extensive(qcqp(seed))
    z = _slsqp(lambda z: -z[-1], lambda z: f(z[:-1])[1] - z[-1], lambda z: f(z[:-1])[2], np.zeros(20)).x
    assert z[-1] > 0.05
    return z[:3], z[3:-1].reshape(4, 4)


def rho(problem, x, mu, inside, weights):
    """Each scenario's least weighted cost and barrier, by damped Newton steps from `inside` that JAX can unroll."""

    def minimum(stage, start, weight):
        A = stage.eq.A
        basis = jnp.linalg.svd(A)[2][len(A) :].T
        origin = start + jnp.linalg.pinv(A) @ room(stage.eq, start, x)

        def objective(u):
            y = origin + basis @ u
            return weight * cost(stage, y) - mu * jnp.log(slacks(stage, y, x)).sum()

        def step(u, _):
            gradient = jax.grad(objective)(u)
            change = jnp.linalg.solve(jax.hessian(objective)(u), gradient)
            return u - change / (1 + jnp.sqrt(jax.lax.stop_gradient(gradient @ change) / mu)), None

        return objective(jax.lax.scan(step, jnp.zeros(basis.shape[1]), length=120)[0])

    return each(minimum, problem.second, inside, weights)


def eta(problem, x, mu, inside):
    own = cost(problem.first, x) - mu * jnp.log(slacks(problem.first, x, x)).sum()
    return own + rho(problem, x, mu, inside, problem.probabilities).sum()

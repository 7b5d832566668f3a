import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sqccqp_jax as sq
from tests.paper import unrolled
from tests.paper.unrolled import interior, qcqp

agree = functools.partial(chex.assert_trees_all_close, rtol=1e-8, atol=1e-8)
CASES = [(0, 1.0), (0, 0.01), (1, 0.1)]


@jax.jit
def by_autodiff(problem, x, mu, inside):
    """The value, gradient and Hessian of each ρ and, last, of η."""

    def values(x):
        each = unrolled.rho(problem, x, mu, inside, jnp.ones(4))
        both = jnp.append(each, unrolled.eta(problem, x, mu, inside))
        return both, both

    def gradients(x):
        gradient, value = jax.jacfwd(values, has_aux=True)(x)
        return gradient, (value, gradient)

    hessian, lower_orders = jax.jacfwd(gradients, has_aux=True)(x)
    return *lower_orders, hessian


@pytest.mark.parametrize(("seed", "mu"), CASES)
def test_recourse_matches_autodiff_through_an_unrolled_solve(seed, mu):
    x, inside = interior(seed)
    result = sq.recourse(qcqp(seed), x, mu)
    assert (result.status == sq.Status.SOLVED).all()
    expected = tuple(part[:-1] for part in by_autodiff(qcqp(seed), x, mu, inside))
    agree((result.value, result.gradient, result.hessian), expected)
    slacks = unrolled.each(lambda stage, y: unrolled.slacks(stage, y, x), qcqp(seed).second, result.y)
    duals = result.duals
    agree(jnp.hstack([duals.ineq, duals.quad, duals.lower, duals.upper]) * slacks, jnp.full_like(slacks, mu))


@pytest.mark.parametrize(("seed", "mu"), CASES)
def test_barrier_matches_autodiff_through_an_unrolled_solve(seed, mu):
    x, inside = interior(seed)
    result = sq.barrier(qcqp(seed), x, mu)
    assert result.status == sq.Status.SOLVED
    value, gradient, hessian = (part[-1] for part in by_autodiff(qcqp(seed), x, mu, inside))
    agree((result.value, result.gradient, result.hessian), (value, gradient, hessian))
    basis = scipy.linalg.null_space(qcqp(seed).first.eq.A)
    direction = -basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ gradient)
    agree((result.direction, result.proximity), (direction, np.sqrt(direction @ hessian @ direction / mu)))


def test_the_direction_restores_the_equalities():
    problem, x = qcqp(), interior()[0] + 0.01
    agree(problem.first.eq.A @ (x + sq.barrier(problem, x, 1.0).direction), problem.first.eq.b)


@pytest.mark.parametrize("stage", ["first", "second"])
def test_barrier_is_infinite_outside_either_stage(stage):
    problem, x = qcqp(), interior()[0]
    block = getattr(problem, stage).ineq
    cut = dataclasses.replace(getattr(problem, stage), ineq=dataclasses.replace(block, b=block.b.at[0].add(-100)))
    result = sq.barrier(dataclasses.replace(problem, **{stage: cut}), x, 1.0)
    assert (result.status, result.value) == (sq.Status.INFEASIBLE, np.inf)
    assert np.isnan(result.direction).all()


def sales(demand, price=3.0, stock=1.0):
    """Sell 0 ≤ y ≤ min(stock·x, demand), with everything by scenario."""
    demand, price, stock = (jnp.broadcast_to(jnp.asarray(a, float), (6,))[:, None] for a in (demand, price, stock))
    limit = sq.Linear(jnp.ones((1, 1)), jnp.where(stock == 0, jnp.inf, 0), -stock[:, :, None])
    return sq.Problem(sq.Stage(sq.Cost(jnp.ones(1))), sq.Stage(sq.Cost(-price), ineq=limit, lower=0.0, upper=demand))


@jax.jit
def with_derivatives(problem, x, mu):
    def total(x, mu):
        value = sq.recourse(problem, x, mu).value
        return jnp.where(jnp.isfinite(value), value, 0).sum()

    def slopes(x):
        return (jax.grad(total, (0, 1))(x, mu),) * 2

    (hessian, _), gradients = jax.jacfwd(slopes, has_aux=True)(x)
    return sq.recourse(problem, x, mu), *gradients, hessian


def test_the_value_is_differentiable_in_x_and_mu():
    demand, x = np.arange(1.0, 7), np.array([3.0])
    result, by_x, by_mu, hessian = with_derivatives(sales(demand), x, 0.1)
    y = result.y[:, 0]
    agree((by_x, hessian), (result.gradient.sum(0), result.hessian.sum(0)))
    agree(by_mu, -jnp.log(y * (x - y) * (demand - y)).sum())


def test_a_failed_scenario_has_its_own_status_and_touches_no_other():
    # Sound; infeasible; feasible with no interior; unbounded; with an unbounded barrier; NaN.
    problem = sales([2, -1, 2, np.inf, np.inf, 2], price=[3, 3, 3, 3, 0, 3], stock=[1, 1, 1e-300, 0, 0, np.nan])
    result, by_x, by_mu, hessian = with_derivatives(problem, np.array([3.0]), 0.1)
    names = [sq.Status(int(status)).name for status in result.status]
    assert names == ["SOLVED", "INFEASIBLE", "INFEASIBLE", "UNBOUNDED", "UNBOUNDED", "INVALID_DATA"]
    np.testing.assert_array_equal(result.value[1:], [np.inf, np.inf, -np.inf, -np.inf, np.nan])
    assert np.isnan(result.gradient[1:]).all()
    alone, *derivatives = with_derivatives(sales(2.0), np.array([3.0]), 0.1)
    agree(*(jax.tree.map(lambda leaf: leaf[0], each) for each in (result, alone)))
    agree([6 * by_x, 6 * by_mu, 6 * hessian], derivatives)


def test_the_edge_of_the_domain():
    status = {x: with_derivatives(sales(2.0), np.array([x]), 0.1)[0].status[0] for x in (-1e-6, 0.0, 1e-6)}
    assert status == {-1e-6: sq.Status.INFEASIBLE, 0.0: sq.Status.INFEASIBLE, 1e-6: sq.Status.SOLVED}


@pytest.mark.parametrize(("x", "mu"), [(3.0, 0.0), (3.0, -1.0), (3.0, np.nan), (np.nan, 0.1), (np.inf, 0.1)])
def test_bad_traced_values_give_a_status(x, mu):
    assert (with_derivatives(sales(2.0), np.array([x]), mu)[0].status == sq.Status.INVALID_DATA).all()


def test_sparse_matrices_give_the_same_recourse():
    def sparse(block):
        fields = {name: value for name, value in vars(block).items() if np.ndim(value) == 3}
        return dataclasses.replace(block, **{n: [scipy.sparse.coo_array(m) for m in v] for n, v in fields.items()})

    problem, x = qcqp(), interior()[0]
    blocks = {name: sparse(getattr(problem.second, name)) for name in ("cost", "eq", "ineq", "quad")}
    assert isinstance(blocks["eq"].T, sq.Sparse)
    result = sq.recourse(dataclasses.replace(problem, second=dataclasses.replace(problem.second, **blocks)), x, 0.1)
    agree(result, sq.recourse(problem, x, 0.1))


def test_float32_stays_float32():
    problem, x = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), (qcqp(), interior()[0]))
    *single, status = vars(sq.barrier(problem, x, 0.1)).values()
    assert status == sq.Status.SOLVED
    chex.assert_type(single, np.float32)
    expected = list(vars(sq.barrier(qcqp(), interior()[0], 0.1)).values())[:-1]
    chex.assert_trees_all_close(single, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("function", [sq.recourse, sq.barrier])
def test_bad_arguments_are_named(function):
    with pytest.raises(ValueError, match=r"x has shape \(2,\), but should have shape \(3,\)"):
        function(qcqp(), np.zeros(2), 1.0)
    with pytest.raises(ValueError, match="mu has shape"):
        function(qcqp(), np.zeros(3), np.ones(4))
    with pytest.raises(ValueError, match="mu must be positive"):
        function(qcqp(), np.zeros(3), 0)


def test_recourse_needs_a_second_stage():
    with pytest.raises(ValueError, match="second stage"):
        sq.recourse(sq.Problem(qcqp().first), np.zeros(3), 1.0)

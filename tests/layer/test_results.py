"""Solves, read back in the user's terms."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import Case

import sqccqp_jax as sq
from sqccqp_jax.cvxpy import Layer

K = 4


def planning(x, y, cap, demand):
    """A constraint of each placement, and each of them binds."""
    cost = cp.sum_squares(x - 2) + cp.sum_squares(y - demand) + 0.3 * cp.norm(y - x) - 0.2 * demand @ x
    constraints = [
        2 * x[0] <= cap,
        cp.sum(y) == demand[0] + 2,
        cp.hstack([x[1], y[0]]) <= np.array([0.9, 1.1]),  # The first row goes to the first stage.
        cp.norm(x) <= 3,
    ]
    return cost, constraints, y[1] - 0.3 * demand[1], demand[2] * x[2] - 2


def test_variables_duals_and_derivatives_are_those_of_the_extensive_form():
    rng = np.random.default_rng(0)
    values, probabilities = [np.array(1.2), rng.uniform(1, 3, (K, 3))], rng.uniform(0.2, 0.5, K)
    case = Case(planning, values, [False, True])
    layer = case.layer()

    def loss(values, probabilities):
        result = layer(*values, probabilities=probabilities)
        return result.objective + sum(jnp.sin(each).sum() for each in result.variables) + result.duals[0], result

    gradient, result = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(values, probabilities)
    whole, x, ys, constraints, averaged = case.extensive(probabilities)
    duals = [np.array([own[i].dual_value for own in constraints]) for i in range(4)]
    assert result.status == sq.Status.SOLVED
    np.testing.assert_allclose(result.objective, whole.value, rtol=1e-8)
    chex.assert_trees_all_close(result.variables, (x.value, np.stack([y.value for y in ys])), atol=2e-5)
    # Copies of a first-stage row may share its multiplier in any way.
    duals[0], duals[3] = duals[0].sum(), duals[3].sum()
    duals[2][:, 0] = duals[2][:, 0].sum() * probabilities / probabilities.sum()
    expected = tuple(map(np.asarray, (*duals, *(np.squeeze(each.dual_value) for each in averaged))))
    chex.assert_trees_all_equal_shapes(result.duals, expected)
    chex.assert_trees_all_close(result.duals, expected, atol=1e-4)
    assert min(np.abs(expected[i]).max() for i in (0, 1, 2, 4, 5)) > 0.01

    def by_cvxpy(values, probabilities):
        whole, x, ys, constraints, _ = case._replace(values=values).extensive(probabilities)
        dual = sum(own[0].dual_value for own in constraints)
        return whole.value + sum(np.sin(each.value).sum() for each in (x, *ys)) + dual

    point = values, probabilities
    step = jax.tree.map(lambda value: 0.01 * value * rng.normal(size=value.shape), point)
    up, down = (by_cvxpy(*jax.tree.map(lambda a, b, t=t: np.array(a + t * b), point, step)) for t in (1, -1))
    slope = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(step)))
    np.testing.assert_allclose(slope, (up - down) / 2, rtol=5e-3)


def test_a_batch_of_newsvendors_has_the_closed_form_and_exports():
    order, price, demand = cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(price * order + cp.square(cp.pos(demand - order))))
    layer, demands = Layer(problem, [price, demand], [order], [order]), np.array([1.0, 2.0, 4.0, 8.0])
    batch = jax.jit(jax.vmap(jax.value_and_grad(lambda price: layer(price, demands).variables[0])))

    # The mean shortfall is half the price. One scenario falls short at the first price, and two at the second.
    prices = np.array([1.0, 3.0])
    exported = jax.export.deserialize(jax.export.export(batch)(prices).serialize())
    chex.assert_trees_all_close(exported.call(prices), (np.array([6.0, 3.0]), np.array([-2.0, -1.0])), atol=1e-7)


def test_one_stage_without_parameters():
    target = np.random.default_rng(0).normal(size=(2, 3))
    X, t = cp.Variable((2, 3), bounds=[-0.4, None]), cp.Variable(2)
    S, D = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), diag=True)
    gain = -cp.sum_squares(X - 3 * target) - cp.sum_squares(S - target[:, 1:]) - cp.sum_squares(D - 1) - cp.sum(t)
    constraints = [cp.SOC(t, X, axis=1), X[:, :2] <= S + target[:, :2] / 2, cp.trace(D + S) == 1]
    problem = cp.Problem(cp.Maximize(gain), constraints)
    result = pickle.loads(pickle.dumps(Layer(problem, variables=[X, S, D])))()

    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    np.testing.assert_allclose(result.objective, problem.value, rtol=1e-8)
    chex.assert_trees_all_close(result.variables, (X.value, S.value, D.value.toarray()), atol=1e-5)
    cone, *others = (each.dual_value for each in constraints)
    chex.assert_trees_all_close(result.duals, (tuple(cone), *others), atol=1e-5)


def test_a_conflict_names_its_constraints_and_scenarios():
    stock, bought = cp.Variable(name="stock"), cp.Variable(name="bought", nonneg=True)
    demand = cp.Parameter(name="demand", nonneg=True)
    constraints = [stock >= 0, stock <= 3, bought <= 4, stock + bought >= demand]
    layer = Layer(cp.Problem(cp.Minimize(stock + 2 * bought), constraints), [demand], [stock], [stock])
    with pytest.warns(sq.SolverWarning) as caught:
        result = layer(np.array([1.0, 2.0, 9.0]))
    assert result.status == sq.Status.INFEASIBLE and result.objective == np.inf
    assert [str(each.message).splitlines()[1:] for each in caught] == [
        [
            "  constraints[1], stock <= 3.0",
            "  constraints[2], bought <= 4.0, in scenario 2",
            "  constraints[3], demand <= stock + bought, in scenario 2",
        ]
    ]
    # The shortfall of 2 is shared out so as to minimise e₁² + (e₂² + e₃²)/3.
    expected = np.array(0.0), np.array(2 / 7), np.array([0, 0, 6 / 7]), np.array([0, 0, 6 / 7])
    chex.assert_trees_all_close(layer.conflicts(np.array([1.0, 2.0, 9.0])), expected, atol=1e-7)

    # A traced value cannot raise, so a wrong sign becomes a status.
    with pytest.warns(sq.SolverWarning, match="INVALID_DATA"):
        sq.solve(jax.jit(layer.problem)(np.array([1.0, -2.0, 5.0])))


def test_one_stage_takes_a_leading_axis_as_a_batch():
    x, point, cap = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0, x <= cap]), [point, cap], [x])
    points = np.array([[1.0, -2], [3, 0.5], [-1, 4]])
    cold = layer(points, 2.0)
    np.testing.assert_allclose(cold.variables[0], points.clip(0, 2), atol=1e-7)
    np.testing.assert_allclose(cold.duals[1], 2 * (points - 2).clip(0), atol=1e-6)
    assert np.all(layer(points, 2.0, warm_start=cold.solution).solution.iterations < cold.solution.iterations)
    np.testing.assert_allclose(jax.grad(lambda cap: layer(points, cap).variables[0].sum())(2.0), 2, rtol=1e-6)

    caps = np.array([2.0, -1, 2])
    with pytest.warns(sq.SolverWarning, match="INFEASIBLE in problem 1 of the batch"):
        np.testing.assert_allclose(layer(points, caps).variables[0][::2], cold.variables[0][::2], atol=1e-7)
    np.testing.assert_allclose(layer.conflicts(points, caps)[0], np.outer(caps < 0, [0.5, 0.5]), atol=1e-4)
    with pytest.raises(ValueError, match=r"warm_start has a batch of shape \(3,\), but the values have 2"):
        layer(points[:2], 2.0, warm_start=cold.solution)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        layer.problem(points, 2.0)


def test_calls_from_threads_leave_the_warnings_alone():
    x, low = cp.Variable(), cp.Parameter()
    layer, before = Layer(cp.Problem(cp.Minimize(x), [x >= low, x <= 1]), [low], [x]), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(layer, np.zeros(400)))
    assert warnings.filters == before
    with pytest.warns(sq.SolverWarning, match="INFEASIBLE"):
        layer(2.0)


@pytest.mark.parametrize(
    ("steps", "sparse", "expected"), [(60, None, True), (3, None, False), (60, False, False), (3, True, True)]
)
def test_a_banded_model_is_sparse_unless_it_is_tiny_or_told(steps, sparse, expected):
    level, inflow, wish = cp.Variable(steps), cp.Variable(steps), cp.Parameter(steps)
    rows = [level[1:] == level[:-1] + inflow[1:], cp.abs(cp.diff(inflow)) <= 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(level) + cp.sum_squares(inflow) - wish @ level), rows)
    layer = Layer(problem, [wish], [level], sparse=sparse)
    assert isinstance(layer.problem(np.ones(steps)).first.eq.A, sq.Sparse) == expected
    np.testing.assert_allclose(layer(np.ones(steps)).variables[0], 0.5, atol=1e-7)

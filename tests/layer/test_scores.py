"""Scores of a given decision, EVPI and VSS, against CVXPY on each scenario."""

import chex
import cvxpy as cp
import jax
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax.cvxpy import Layer

RNG = np.random.default_rng(0)
PRICES, DEMANDS = RNG.uniform(0.2, 1.5, (4, 2)), RNG.uniform(1, 4, (4, 2))
PROBABILITIES = np.array([0.2, 0.5, 0.3, 0.4])
ORDER = np.array([1.0, 1.5])


def shop(order, sold, price, demand):
    """The first stage has a random cost, and atoms that need auxiliary variables."""
    profit = 3 * cp.sum(sold) - 0.2 * cp.sum_squares(sold) - price @ order - 0.3 * cp.norm1(order - 1)
    return profit - 0.05 * cp.sum_squares(order), [
        sold <= order,
        sold <= demand,
        sold[0] >= demand[0] / 8,
        cp.norm(order) <= 3,
        order[1] <= 2.5,
    ]


order, sold, price, demand = cp.Variable(2, name="order"), cp.Variable(2, name="sold"), cp.Parameter(2), cp.Parameter(2)
profit, constraints = shop(order, sold, price, demand)
PROBLEM = cp.Problem(cp.Maximize(profit), constraints)
LAYER = Layer(PROBLEM, [price, demand], [order, sold], [order])


def by_cvxpy(prices, demands, weights, fixed=None):
    """The optimum, the order and the sales."""
    x, y = cp.Variable(2) if fixed is None else cp.Constant(fixed), cp.Variable((len(weights), 2))
    scenarios = [shop(x, y[k], prices[k], demands[k]) for k in range(len(weights))]
    rows = [each for _, own in scenarios for each in own if each.variables()]
    whole = cp.Problem(cp.Maximize(weights @ cp.hstack([each for each, _ in scenarios])), rows)
    return whole.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10), x.value, y.value


def alone(fixed=None):
    return np.array([by_cvxpy(PRICES[[k]], DEMANDS[[k]], np.ones(1), fixed)[0] for k in range(4)])


def score(decision):
    return LAYER.evaluate({order: decision}, PRICES, DEMANDS, probabilities=PROBABILITIES)


def test_a_decision_and_its_derivative():
    found, (objective, _, sales) = score(ORDER), by_cvxpy(PRICES, DEMANDS, PROBABILITIES, ORDER)
    assert found.status.tolist() == [sq.Status.SOLVED] * 4
    chex.assert_trees_all_close((found.objective, found.outcomes), (objective, alone(ORDER)), rtol=1e-7)
    chex.assert_trees_all_close(found.variables, (ORDER, sales), atol=1e-6)
    at, step = ORDER + 0.1, np.array([1e-3, -2e-3])
    change = PROBABILITIES @ (alone(at + step) - alone(at - step)) / 2
    np.testing.assert_allclose(jax.grad(lambda x: score(x).objective)(at) @ step, change, rtol=1e-4)


def test_the_best_decision_scores_the_optimum_though_it_is_on_a_cone():
    best = LAYER(PRICES, DEMANDS, probabilities=PROBABILITIES)
    np.testing.assert_allclose(np.linalg.norm(best.variables[0]), 3, rtol=1e-7)
    for scale in (1 - 1e-9, 1, 1 + 1e-9):
        np.testing.assert_allclose(score(scale * best.variables[0]).objective, best.objective, rtol=1e-7)


@pytest.mark.parametrize(
    ("decision", "infeasible"),
    [([0.3, 1], DEMANDS[:, 0] / 8 > 0.3), ([2.4, 2.4], [True] * 4), ([1, 2.6], [True] * 4)],
)
def test_a_decision_that_is_not_feasible(decision, infeasible):
    found = score(np.array(decision))
    assert found.objective == -np.inf
    np.testing.assert_array_equal(found.status, np.where(infeasible, sq.Status.INFEASIBLE, sq.Status.SOLVED))
    np.testing.assert_array_equal(np.isneginf(found.outcomes), infeasible)


def test_a_decision_that_is_not_a_number():
    found = score(np.array([1, np.nan]))
    assert np.isnan(found.objective) and found.status.tolist() == [sq.Status.INVALID_DATA] * 4


def test_evpi_and_vss_see_the_random_cost_of_the_first_stage():
    optimum, *_ = by_cvxpy(PRICES, DEMANDS, PROBABILITIES)
    means = (np.average(each, 0, PROBABILITIES)[None] for each in (PRICES, DEMANDS))
    _, for_the_mean, _ = by_cvxpy(*means, np.ones(1))
    expected = PROBABILITIES @ alone() - optimum, optimum - PROBABILITIES @ alone(for_the_mean)
    found = tuple(each(PRICES, DEMANDS, probabilities=PROBABILITIES) for each in (LAYER.evpi, LAYER.vss))
    assert min(expected) > 0.01
    chex.assert_trees_all_close(found, expected, atol=2e-5)


def test_a_decision_keeps_the_structure_of_its_variables():
    S, D, target = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), diag=True), cp.Parameter((2, 2))
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(S + D - target))), [target], [S], [S, D])
    targets, symmetric, diagonal = RNG.normal(size=(3, 2, 2)), np.array([[1.0, 2], [2, 3]]), np.diag([4.0, 5])
    found = layer.evaluate({D: diagonal, S: symmetric}, targets)
    np.testing.assert_allclose(found.outcomes, ((symmetric + diagonal - targets) ** 2).sum(axis=(1, 2)), rtol=1e-7)
    assert layer.evaluate({D: diagonal, S: np.triu(symmetric)}, targets).objective == np.inf
    assert layer.evaluate({D: symmetric, S: symmetric}, targets).objective == np.inf


@pytest.mark.parametrize(
    ("roles", "decision", "error", "message"),
    [
        ({"first_stage": [order]}, ORDER, TypeError, "must be a dict"),
        ({"first_stage": [order]}, {}, ValueError, "no value for order"),
        ({"first_stage": [order]}, {order: ORDER, sold: ORDER}, ValueError, "sold, which is not .* first stage"),
        ({"first_stage": [order]}, {order: np.ones(3)}, ValueError, r"order has a value of shape \(3,\)"),
        ({"first_stage": [order], "in_expectation": constraints[:1]}, {order: ORDER}, ValueError, "in_expectation"),
        ({}, {}, ValueError, "evaluate needs two stages, but the layer has 1"),
        ({"stages": [[order], [], []], "parents": (2, 2)}, {order: ORDER}, ValueError, "but the layer has 3"),
    ],
)
def test_refusals(roles, decision, error, message):
    with pytest.raises(error, match=message):
        Layer(PROBLEM, [price, demand], **roles).evaluate(decision, PRICES[0], DEMANDS[0])

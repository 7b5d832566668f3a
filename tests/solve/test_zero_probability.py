"""A scenario of probability 0 gets its best response, and derivatives in that probability are from above."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import sqccqp_jax as sq
from tests.checks import METHODS, all_sparse, shortfall, status

DEMAND, WEIGHTS = (2.0, 7.0), (1.0, 0.0)


@pytest.mark.parametrize("method", METHODS)
def test_the_best_response(method):
    solution = sq.solve(shortfall(DEMAND, WEIGHTS), method())
    # Path following weights all barriers alike, so it leaves a rare scenario's slack at up to √tol.
    slack = 1e-6 if method is sq.PrimalDual else 1e-4
    chex.assert_trees_all_close((solution.x, solution.y[:, 0]), (np.ones(1), np.array([1.0, 6])), atol=slack)


@pytest.mark.parametrize("form", [lambda problem: problem, all_sparse], ids=["dense", "sparse"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-3)])
def test_slopes_from_above(form, dtype, tolerance):
    """x = Σ p·demand / (1 + Σ p), and the objective's slope in a probability is that scenario's cost."""

    def found(weights):
        solution = sq.solve(jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, dtype), form(shortfall(DEMAND, weights))))
        return solution.x[0], solution.objective

    slopes = jax.jacobian(found)(np.array(WEIGHTS))
    chex.assert_trees_all_close(slopes, (np.array([0.5, 3]), np.array([0.5, 18])), rtol=tolerance)


def test_its_constraints_still_hold():
    np.testing.assert_allclose(sq.solve(shortfall(DEMAND, WEIGHTS, y_max=3.0)).x, 4, atol=1e-6)


def test_without_a_best_response_it_does_not_make_the_problem_unbounded():
    problem = shortfall(DEMAND, WEIGHTS)
    cost = sq.Cost(np.array([[0.0], [-1]]), P=np.array([1.0, 0])[:, None, None])
    solution = sq.solve(dataclasses.replace(problem, second=dataclasses.replace(problem.second, cost=cost)))
    assert status(solution) == "SOLVED"
    assert solution.y[1, 0] >= 6 - 1e-6
    np.testing.assert_allclose([solution.x[0], solution.objective], 1, atol=1e-6)


def test_it_responds_to_the_price_of_a_row_in_expectation():
    """With E y = 3 and y = wish + price, the price is 2."""
    second = sq.Stage(sq.Cost(-np.array([[1.0], [5]]), P=np.eye(1)))
    at_least = sq.Linear(-np.ones((1, 1)), -np.array([3.0]))
    solution = sq.solve(sq.Problem(sq.Stage(sq.Cost(P=np.eye(1))), second, np.array(WEIGHTS), at_least))
    np.testing.assert_allclose(solution.y[:, 0], [3, 7], atol=1e-6)

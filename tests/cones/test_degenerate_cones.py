"""Cones at whose tip both the slack and the multiplier vanish, and cones that rounding swallows."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax.cvxpy import Layer


@pytest.mark.parametrize("power", [1.5, 3], ids=["a power cone", "a tower of second-order cones"])
def test_a_power_of_trades_that_are_zero(power):
    """With a fee and a cost of |x|^p / p, a trade is 0 or solves x + x^(p−1) = |wish| − fee."""
    x, wish = cp.Variable(12), cp.Parameter(12)
    cost = cp.sum_squares(x - wish) / 2 + 0.8 * cp.norm1(x) + cp.sum(cp.power(cp.abs(x), power)) / power
    wishes = np.random.default_rng(7).normal(size=(64, 12))
    result = jax.vmap(Layer(cp.Problem(cp.Minimize(cost)), [wish], [x]))(wishes)
    assert not result.status.any()
    assert result.solution.iterations.max() <= 40
    root = np.sqrt(0.25 + np.maximum(abs(wishes) - 0.8, 0)) - 0.5
    np.testing.assert_allclose(result.variables[0], np.sign(wishes) * root ** (2 if power == 1.5 else 1), atol=1e-6)


@pytest.mark.parametrize(("dtype", "decades", "tolerance"), [("float32", 5, 1e-3), ("float64", 9, 1e-6)])
def test_a_ball_as_a_rotated_cone_is_right_or_not_solved(dtype, decades, tolerance):
    """|(1 − t, 2x)| ≤ 1 + t with t ≤ r² means |x| ≤ r."""
    A = -np.array([[0, 0, 1], [0, 0, -1], [2, 0, 0], [0, 2, 0]], dtype)
    cone, cost = sq.Cones(A, np.array([1, 1, 0, 0], dtype), (4,)), sq.Cost(np.array([3, 4, 0], dtype))
    radii = np.logspace(-decades, decades, 8 * decades + 1)
    uppers = np.c_[np.full((radii.size, 2), np.inf), radii**2].astype(dtype)
    found = jax.vmap(lambda upper: sq.solve(sq.Problem(sq.Stage(cost, cones=cone, upper=upper))))(uppers)
    solved = np.asarray(found.status == sq.Status.SOLVED)
    assert solved[(radii > 0.2) & (radii < 5)].all()
    np.testing.assert_allclose(found.objective[solved], -5 * radii[solved], rtol=tolerance)

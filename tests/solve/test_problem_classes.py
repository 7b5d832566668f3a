import chex
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.families import dispatch, portfolio, random_qcqp
from tests.checks import assert_optimal, changed, qcqp, shortfall, solve, status

FAMILIES = {
    "qcqp": qcqp,
    "many tiny scenarios": lambda seed: random_qcqp(700, 4, 8, 1, 3, 2, seed),
    "shared matrices": lambda seed: portfolio(120, seed=seed),
    "diagonal cost": lambda seed: dispatch(6, seed),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_agrees_with_clarabel(name):
    for seed in range(3):
        problem = FAMILIES[name](seed)
        assert_optimal(problem, solve(problem))


def test_closed_form():
    solution = solve(shortfall())
    found = solution.x, solution.y, solution.objective, solution.duals.second.ineq
    expected = np.array([1.5]), np.array([[0.5], [2.5]]), 2.75, np.array([[0.25], [1.25]])
    chex.assert_trees_all_close(found, expected, atol=1e-7)


def test_a_scenario_without_probability_still_constrains_x():
    np.testing.assert_allclose(solve(shortfall(probabilities=(1.0, 0.0))).x, [1], atol=1e-6)
    np.testing.assert_allclose(solve(shortfall(probabilities=(1.0, 0.0), y_max=1.0)).x, [3], atol=1e-6)


def test_probabilities_are_used_as_given():
    np.testing.assert_allclose(solve(shortfall(probabilities=(0.25, 0.25))).x, [1], atol=1e-6)


@pytest.mark.parametrize("limit", [1e9, 1e19, 1e20, np.inf])
def test_a_far_bound_changes_nothing(limit):
    np.testing.assert_allclose(solve(shortfall(x_max=limit, x_min=-limit, y_max=limit)).x, [1.5], atol=1e-6)


@pytest.mark.parametrize(("value", "lower", "upper"), [(1.0, 0, 1), (2.0, 1, 0)])
def test_a_fixed_variable_reports_the_bound_that_binds(value, lower, upper):
    duals = solve(shortfall(x_min=value, x_max=value)).duals.first
    np.testing.assert_allclose([duals.lower[0], duals.upper[0]], [lower, upper], atol=1e-3)


def disc(centre, radius, q=(-3.0, -4.0), P=((0.0, 0.0), (0.0, 0.0))):
    centre = np.array([centre], float)
    rim = sq.Quadratic(np.eye(2)[None], -centre, (radius**2 - (centre**2).sum(axis=1)) / 2)
    return sq.Problem(sq.Stage(sq.Cost(np.array(q), np.array(P)), quad=rim))


@pytest.mark.parametrize(("centre", "radius"), [((0, 0), 1.0), ((200, -50), 0.25), ((0, 0), 1e4)])
def test_one_stage(centre, radius):
    solution = solve(disc(centre, radius))
    np.testing.assert_allclose(solution.x, centre + radius * np.array([0.6, 0.8]), rtol=1e-5)
    chex.assert_shape(solution.y, (0, 0))


def test_P_means_its_symmetric_part():
    np.testing.assert_allclose(solve(disc((0, 0), 10.0, (-3.0, 0.0), ((2.0, 2.0), (0.0, 2.0)))).x, [2, -1], atol=1e-6)


def test_constants_are_weighted_into_the_objective():
    problem = changed(changed(shortfall(), "first.cost.constant", 1.0), "second.cost.constant", 10.0)
    np.testing.assert_allclose(solve(problem).objective, 13.75, rtol=1e-8)


def test_a_feasible_set_of_one_point_is_never_called_infeasible():
    solution = solve(disc((1, 1), 0.0))
    assert status(solution) in ("SOLVED", "INACCURATE", "NUMERICAL_ERROR")
    np.testing.assert_allclose(solution.x, [1, 1], atol=1e-2)


def test_a_cost_that_falls_along_no_ray_ends_without_a_false_promise():
    # Minimise −x above the parabola y ≥ ½x².
    parabola = sq.Quadratic(np.diag([1.0, 0.0])[None], np.array([[0.0, -1.0]]), np.zeros(1))
    solution = solve(changed(disc((0, 0), 1.0, q=(-1.0, 0.0)), "first.quad", parabola))
    assert status(solution) in ("UNBOUNDED", "NUMERICAL_ERROR", "MAX_ITERATIONS")

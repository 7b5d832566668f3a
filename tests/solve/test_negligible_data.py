"""Data with entries that are all but zero, from which the solver must not take its units."""

import numpy as np
import pytest
import scipy.linalg

import sqccqp_jax as sq
from tests.checks import assert_optimal, shortfall, solve, status

N, K = 24, 4
DISTANCE = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
LAPLACIAN = 2.5 * np.eye(N) - (DISTANCE == 1)
MATRICES = {
    "kernel": np.exp(-(DISTANCE**2) / 2),
    "decay": np.exp(-1.5 * DISTANCE),
    "flow": scipy.linalg.expm(-1e-3 * LAPLACIAN),
    "causal": np.tril(0.1**DISTANCE),
    "rounding": np.eye(N) + 1e-17 * np.cos(DISTANCE),
    "powers": np.vander(np.linspace(0.01, 1, N), increasing=True),
}
PROFILES = {"bump": np.exp(-(DISTANCE[9] ** 2) / 2), "rounding": np.where(DISTANCE[9] == 0, 1, 1e-17)}


def linked(rng, matrix, targets, limits, reach, costs=1.0):
    """Every third row of matrix (x + y) meets its target, and all stay under their limits."""
    box = {"lower": np.full(N, -reach), "upper": np.full(N, reach)}
    first = sq.Stage(sq.Cost(costs * rng.standard_normal(N), P_diag=np.ones(N)), **box)
    eq, ineq = sq.Linear(matrix[::3], targets[:, ::3], matrix[::3]), sq.Linear(matrix, limits, matrix)
    cost = sq.Cost(costs * rng.standard_normal((K, N)), P_diag=np.ones(N))
    return sq.Problem(first, sq.Stage(cost, eq=eq, ineq=ineq, **box))


@pytest.mark.parametrize("reach", [1.0, np.inf])
@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_whose_entries_fade_away(name, reach):
    rng = np.random.default_rng(0)
    targets = rng.uniform(0.2, 0.8, (K, N)) @ MATRICES[name].T
    problem = linked(rng, MATRICES[name], targets, targets + rng.uniform(0, 0.3, (K, N)), reach)
    solution = solve(problem)
    assert_optimal(problem, solution)
    assert solution.iterations <= 20


@pytest.mark.parametrize("faint_costs", [False, True])
@pytest.mark.parametrize("name", PROFILES)
def test_right_hand_sides_and_costs_that_fade_away(name, faint_costs):
    rng, profile = np.random.default_rng(0), PROFILES[name]
    targets = -rng.uniform(0.5, 1, (K, N)) * profile
    problem = linked(rng, -LAPLACIAN, targets, targets / 2, 3.0, profile if faint_costs else 1.0)
    assert_optimal(problem, solve(problem))


@pytest.mark.parametrize("slip", [1e-8, 1e-11, 1e-12, 1e-14])
def test_an_optimum_far_beyond_the_right_hand_sides_is_not_a_ray(slip):
    bowl = sq.Quadratic(np.array([[[4.0, 2], [2, 1]]]), np.array([[0.0, 2]]), np.array([3.0]))
    wall = sq.Linear(np.array([[1.0, 0]]), np.array([-slip]))
    solution = solve(sq.Problem(sq.Stage(sq.Cost(np.array([0.0, 1])), ineq=wall, quad=bowl)))
    assert status(solution) in ("SOLVED", "INACCURATE")
    assert solution.objective == pytest.approx(-2 - 10**0.5, abs=1e-6)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-6])
def test_a_slight_conflict_is_still_proved(gap):
    assert status(solve(shortfall(x_max=1.0, y_max=3.0 - gap))) == "INFEASIBLE"

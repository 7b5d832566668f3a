"""Changes that leave a solution and its Jacobian alone do so, and each status keeps its promise in NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sqccqp_jax as sq
from bench.extensive import extensive_form, variables
from bench.judge import infeasibility_error, promised_error, ray_error
from bench.planted import CHANGES, errors_of, planted_case
from tests.checks import all_sparse, solve, status
from tests.solve.applications import MODELS


def solve_sparse(problem):
    return sq.solve(all_sparse(problem))


def solve_by_long_steps(problem):
    return sq.solve(problem, sq.LongStep())


def assert_unchanged(case, dtype, allowed, solver=sq.solve):
    solution, in_solution, in_gradient = errors_of(case, dtype, solver)
    assert status(solution) == "SOLVED"
    assert in_solution <= allowed
    assert in_gradient <= allowed
    problem = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), case.problem)
    tol = 1e-8 if dtype == "float64" else 1e-5
    assert promised_error(problem, extensive_form(problem), solution, np.finfo(dtype).eps) <= tol


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sets(st.sampled_from(list(CHANGES)), max_size=3))
def test_changes_that_leave_the_solution_and_its_jacobian_alone(seed, chosen):
    # Together, a penalty and a shift put the large price into the data's rounding.
    changes = [
        name for name in CHANGES if name in chosen and not (name == "shifted origin" and "penalty slacks" in chosen)
    ]
    assert_unchanged(planted_case(seed, changes, strength=0.8), "float64", 1e-5)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    ("dtype", "strength", "allowed", "solver"),
    [("float64", 1, 1e-5, solve_sparse), ("float32", 0.3, 1e-2, sq.solve)],
    ids=["sparse", "float32"],
)
def test_each_change(change, dtype, strength, allowed, solver):
    for seed in range(1, 9):
        assert_unchanged(planted_case(seed, [change], strength), dtype, allowed, solver)


def test_path_following_polishes_too():
    for seed in range(8):
        assert_unchanged(planted_case(seed), "float64", 1e-4, solve_by_long_steps)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_statuses_keep_their_promises(model):
    for seed, expected in enumerate(3 * MODELS[model]):
        problem = model(np.random.default_rng(seed), expected, 4)
        solution, form = solve(problem), extensive_form(problem)
        assert status(solution) == expected
        if expected == "SOLVED":
            assert promised_error(problem, form, solution) <= 1e-8
        elif expected == "INFEASIBLE":
            assert infeasibility_error(form, solution.certificate) <= 1e-5
        else:
            assert ray_error(form, variables(solution.certificate)) <= 1e-5


def test_the_judge_finds_a_wrong_response_in_a_rare_scenario():
    case = planted_case(0, ["rare scenarios"])
    solution = errors_of(case, "float64")[0]
    spoiled = jax.tree_util.tree_map_with_path(
        lambda path, leaf: leaf.at[-1].multiply(0.99) if path[-1].name == "eq" and leaf.ndim == 2 else leaf, solution
    )
    assert promised_error(case.problem, extensive_form(case.problem), spoiled) > 1e-4

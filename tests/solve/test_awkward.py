import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sqccqp_jax as sq
from bench.awkward import SHAPES, SOLVABLE, STATUSES, Shape, awkward_case
from bench.extensive import extensive_form, variables
from bench.families import random_qcqp
from bench.judge import infeasibility_error, ray_error, solution_error
from tests.checks import all_sparse, assert_optimal, changed, shortfall, solve, status


def assert_right(case, solution):
    assert status(solution) == case.status
    form, original = extensive_form(case.problem), extensive_form(case.original)
    if case.status == "SOLVED":
        np.testing.assert_allclose(solution.objective, case.objective, rtol=1e-6, atol=1e-6)
        assert solution_error(form, solution) <= 1e-6
        assert original.violation(case.scale * variables(solution)) <= 1e-6
        return
    assert np.isnan(variables(solution)).all()
    assert solution.objective == (np.inf if case.status == "INFEASIBLE" else -np.inf)
    if case.status == "INFEASIBLE":
        assert infeasibility_error(form, solution.certificate, case.scale) <= 1e-4
    else:
        assert ray_error(original, case.scale * variables(solution.certificate)) <= 1e-4


@pytest.mark.parametrize("kind", STATUSES)
@pytest.mark.parametrize(("shape", "form"), [*((name, "dense") for name in SHAPES), ("mixed", "sparse")])
def test_known_answers_in_any_units(shape, form, kind):
    for seed, decades in enumerate((0, 4, 0, 4)):
        case = awkward_case(SHAPES[shape], kind, seed, decades)
        assert_right(case, solve(all_sparse(case.problem) if form == "sparse" else case.problem))


@pytest.mark.parametrize("decades", [0, 4])
def test_rounding_far_along_a_ray_is_not_a_conflict(decades):
    case = awkward_case(SHAPES["many rows"], "ray", 22, decades)
    assert_right(case, solve(case.problem))


@settings(max_examples=60)
@given(st.sampled_from(list(SHAPES.values())), st.sampled_from(SOLVABLE), st.integers(0, 2**32), st.floats(0, 4))
def test_any_values_and_units(shape, kind, seed, decades):
    case = awkward_case(shape, kind, seed, decades)
    assert_right(case, solve(case.problem))


@settings(max_examples=4)
@given(st.builds(Shape, *[st.integers(1, 5)] * 3, *[st.integers(0, 3)] * 3), st.randoms(use_true_random=False))
def test_any_shape_with_blocks_absent_or_shared(shape, random):
    problem = random_qcqp(*shape._replace(eq=min(shape.eq, shape.n2)), seed=random.randrange(100))
    second = problem.second
    if random.random() < 0.5:
        second = changed(second, "cost.q", second.cost.q[0])
    second = changed(second, "cost.P", random.choice([None, second.cost.P, second.cost.P[0]]))
    if second.ineq is not None and random.random() < 0.5:
        second = changed(second, "ineq", sq.Linear(second.ineq.A[0], np.abs(second.ineq.b) + 3))
    problem = dataclasses.replace(problem, second=second)
    assert_optimal(problem, solve(problem))


def test_a_certificate_points_at_the_scenario_and_rows_in_conflict():
    duals = solve(shortfall(x_max=1.0, y_max=2.9)).certificate.duals
    assert duals.second.ineq[1, 0] > 10 * duals.second.ineq[0, 0]
    np.testing.assert_allclose(duals.second.upper, duals.second.ineq, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(duals.first.upper[0], duals.second.ineq.sum(), rtol=1e-5)


@pytest.mark.parametrize("bounds", [{"x_min": 2.0, "x_max": 1.0}, {"x_min": np.inf}, {"y_max": -1e20}])
def test_bounds_that_nothing_meets(bounds):
    assert status(solve(shortfall(**bounds))) == "INFEASIBLE"


def test_float32():
    for kind in ("plain", "degenerate", "repeated rows", "fixed and free", "no interior"):
        case = awkward_case(SHAPES["mixed"], kind, 0, 2)
        with jax.numpy_dtype_promotion("strict"):
            solution = solve(jax.tree.map(np.float32, case.problem))
        assert status(solution) == "SOLVED"
        assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}
        np.testing.assert_allclose(solution.objective, case.objective, rtol=1e-3, atol=1e-4)

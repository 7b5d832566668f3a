import re

import jax
import numpy as np
import pytest
import scipy.sparse

import sqccqp_jax as sq
from tests.checks import all_sparse, changed, qcqp, shortfall, solve, status


@pytest.mark.parametrize(
    ("path", "shape", "expected"),
    [
        ("second.ineq.T", (4, 2, 4), "(2, 4) or (5, 2, 4)"),
        ("second.quad.P", (5, 5), "(2, 5, 5) or (5, 2, 5, 5)"),
        ("second.cost.q", (6, 5), "(5,) or (5, 5)"),
        ("first.ineq.b", (3,), "(2,)"),
        ("first.lower", (5, 4), "(4,)"),
        ("probabilities", (4,), "(5,)"),
    ],
)
def test_a_wrong_shape_names_the_field_and_both_shapes(path, shape, expected):
    with pytest.raises(ValueError, match=re.escape(f"{path} has shape {shape}, but should have shape {expected}")):
        sq.solve(changed(qcqp(), path, np.ones(shape)))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("first.ineq.T", np.ones((2, 4)), "only the second stage has T"),
        ("first.ineq", (np.ones((2, 4)), np.ones(2)), "first.ineq must be a Linear"),
        ("first.ineq.b", None, "first.ineq.b is required"),
        ("first.cost.q", np.ones(4, complex), "first.cost.q has dtype complex128"),
        ("first.cost.q", [[1, 2], [3]], "first.cost.q is not an array"),
        ("second", None, "no second stage"),
    ],
)
def test_a_malformed_problem_names_the_field(path, value, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sq.solve(changed(qcqp(), path, value))


@pytest.mark.parametrize(
    "option",
    [
        {"tol": 0.0},
        {"max_iter": -1},
        {"max_iter": 1e3},
        {"smoothing": -1.0},
        {"method": "fast"},
        {"mesh": 2},
        {"warm_start": np.ones(4)},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        sq.solve(qcqp(), **option)


def test_a_warm_start_of_another_shape():
    with pytest.raises(ValueError, match=r"warm_start\.x has shape \(1,\), but should have shape \(4,\)"):
        sq.solve(
            qcqp(), warm_start=jax.tree.map(lambda leaf: np.zeros(leaf.shape), jax.eval_shape(sq.solve, shortfall()))
        )


def spoiled(path, index, value):
    problem = array = qcqp()
    for name in path.split("."):
        array = getattr(array, name)
    array[index] = value
    return problem


FAULTS = [
    ("second.ineq.T", (3, 0, 0), np.nan, "second.ineq.T holds a NaN in scenario 3"),
    ("second.ineq.b", (1, 0), np.nan, "second.ineq.b holds a NaN in scenario 1"),
    ("second.upper", 0, np.nan, "second.upper holds a NaN."),
    ("second.eq.b", (2, 0), np.inf, "second.eq.b is infinite in scenario 2"),
    ("first.cost.q", 0, -np.inf, "first.cost.q is infinite"),
    ("first.cost.P", (0, 1), np.nan, "first.cost.P holds a NaN"),
    ("second.cost.P", (2, 1, 1), np.inf, "second.cost.P is infinite in scenario 2"),
    ("probabilities", 4, -0.1, "probabilities is negative, NaN or infinite in scenario 4"),
    ("first.cost.P", ..., np.diag([1, 1, 1, -1e-6]), "first.cost.P is not semidefinite"),
    ("second.quad.P", (2, 1, 0, 3), 10.0, "second.quad.P is not semidefinite in scenario 2"),
]


@pytest.mark.parametrize(("path", "index", "value", "cause"), FAULTS)
def test_invalid_values_are_a_status_and_a_warning(path, index, value, cause):
    with pytest.warns(sq.SolverWarning, match=re.escape(cause)):
        solution = sq.solve(spoiled(path, index, value))
    assert status(solution) == "INVALID_DATA"
    assert np.isnan(solution.objective)
    assert np.isnan(solution.x).all()


def test_invalid_sparse_values():
    assert {status(solve(all_sparse(spoiled(*fault[:3])))) for fault in FAULTS} == {"INVALID_DATA"}


def test_rounding_in_a_singular_matrix_is_not_a_fault():
    assert status(sq.solve(spoiled("first.cost.P", ..., np.diag([1, 1, 0, -1e-16])))) == "SOLVED"


def test_other_failures_warn_with_a_remedy():
    with pytest.warns(sq.SolverWarning, match="INFEASIBLE.*certificate.duals"):
        sq.solve(spoiled("first.lower", 0, 3.0))


def test_truncation_to_float32_warns_with_the_fix():
    with jax.enable_x64(False), pytest.warns(sq.SolverWarning, match='update\\("jax_enable_x64", True\\)'):
        jax.eval_shape(lambda: sq.solve(qcqp()))


@pytest.mark.parametrize(
    ("q", "P", "dtype"),
    [
        ([1, 2], [[1, 0], [0, 1]], "float64"),
        (np.ones(2, np.float32), np.eye(2, dtype=int), "float32"),
        (np.ones(2, np.float32), scipy.sparse.eye_array(2), "float64"),
        (np.ones(2, np.float16), None, "float32"),
    ],
)
def test_types_promote_as_in_jax(q, P, dtype):
    assert jax.eval_shape(lambda: sq.solve(sq.Problem(sq.Stage(sq.Cost(q, P), lower=0)))).x.dtype == dtype

"""Second-order cones and rows in expectation, against planted solutions, closed forms and Clarabel."""

import contextlib
import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import sqccqp_jax as sq
from bench.extensive import extensive_form, variables
from bench.families import random_qcqp
from bench.judge import infeasibility_error, promised_error, ray_error
from bench.planted_cones import CHANGES, N, gradient_of, planted_cones, with_cost
from bench.planted_cones import jitted_gradient as planted
from sqccqp_jax import analysis
from sqccqp_jax._driver.validation import as_arrays
from sqccqp_jax._jax.targets import Target
from tests.checks import all_sparse, assert_optimal, changed, solve, status
from tests.platforms.targets import tracing_for


def assert_planted(case, run, dtype=np.float64, tol=1e-8, error=1e-4):
    problem, direction = jax.tree.map(
        lambda leaf: np.asarray(leaf, dtype), (case.problem, case.direction / case.unit[:N])
    )
    gradient, solution = run(problem, direction)
    assert status(solution) == "SOLVED"
    assert promised_error(problem, extensive_form(problem), solution, np.finfo(dtype).eps) <= tol
    np.testing.assert_allclose(solution.objective, case.objective, rtol=100 * tol, atol=100 * tol)
    if case.gradient is not None:
        np.testing.assert_allclose((variables(solution) - case.v) / case.unit, 0, atol=error)
        np.testing.assert_allclose(gradient / case.unit[:N], case.gradient, atol=error)


@pytest.mark.parametrize("changes", [(), *((name,) for name in CHANGES), CHANGES[2:]], ids=str)
def test_planted_solutions_and_gradients(changes):
    for seed in range(12):
        assert_planted(planted_cones(seed, changes), planted)


def test_float32():
    for seed in range(8):
        assert_planted(planted_cones(seed, ["units"], strength=0.35), planted, np.float32, tol=1e-5, error=1e-2)


@pytest.mark.parametrize("way", ["sparse on a mesh", "accelerator"])
def test_other_ways_to_the_same_solution(way):
    mesh = jax.sharding.Mesh(jax.devices()[:3], ("scenarios",)) if "mesh" in way else None
    run = jax.jit(
        lambda problem, direction: gradient_of(all_sparse(problem) if mesh else problem, direction, mesh=mesh)
    )
    with contextlib.nullcontext() if mesh else tracing_for(Target("gpu")):
        for seed in range(4):
            assert_planted(planted_cones(seed), run)


@pytest.mark.parametrize("seed", range(6))
def test_certificates(seed):
    for verdict in ("INFEASIBLE", "UNBOUNDED"):
        problem = planted_cones(seed, status=verdict).problem
        solution, form = planted(problem, np.ones(N))[1], extensive_form(problem)
        assert status(solution) == verdict
        proof = solution.certificate
        assert (
            infeasibility_error(form, proof) if verdict == "INFEASIBLE" else ray_error(form, variables(proof))
        ) < 1e-5


def test_a_cap_in_expectation_that_cannot_be_met():
    problem = planted_cones(0).problem
    A, T, b = (
        np.repeat(part[..., :1, :], 2, -2) * [[1], [-1]]
        for part in (problem.expectation.A, problem.expectation.T, np.ones((1, 1)))
    )
    problem = changed(problem, "expectation", sq.Linear(A, b[:, 0] - 0.1, T))
    solution = planted(problem, np.ones(N))[1]
    assert status(solution) == "INFEASIBLE"
    assert infeasibility_error(extensive_form(problem), solution.certificate) < 1e-5


def test_infinite_right_hand_sides_switch_off_a_cone_and_a_row_in_expectation():
    problem = planted_cones(1).problem
    off, far = (
        changed(
            changed(problem, "second.cones.b", problem.second.cones.b + limit), "expectation.b", np.full(2, limit.max())
        )
        for limit in (np.where(np.arange(10) == 6, size, 0)[None] for size in (np.inf, 1e4))
    )
    (gradient, solution), (expected, relaxed) = (planted(each, np.ones(N)) for each in (off, far))
    assert status(solution) == "SOLVED"
    chex.assert_trees_all_close((gradient, solution.x, solution.duals), (expected, relaxed.x, relaxed.duals), atol=1e-6)


def test_duals_are_slopes_and_a_warm_start_helps():
    problem = planted_cones(2).problem
    slopes = jax.grad(lambda problem: sq.solve(problem).objective)(problem)
    cold = sq.solve(problem)
    found = slopes.first.cones.b, slopes.second.cones.b, slopes.expectation.b
    duals = cold.duals.first.cones, cold.duals.second.cones, cold.duals.expectation
    chex.assert_trees_all_close(found, jax.tree.map(jnp.negative, duals), atol=1e-7)
    nearby = with_cost(problem, problem.first.cost.q + 1e-4)
    warm = sq.solve(nearby, warm_start=pickle.loads(pickle.dumps(cold)))
    assert_optimal(nearby, warm)
    assert warm.iterations <= 0.7 * cold.iterations


def projection(point, smoothing):
    cone = sq.Cones(-jnp.eye(3), 0.0, (3,))
    return sq.solve(sq.Problem(sq.Stage(sq.Cost(-point, P_diag=1.0), cones=cone)), smoothing=smoothing).x


def in_closed_form(point, mu):
    """x − point = 2μ J x / det x, so that x = (point + √(point² + 8μ e)) / 2 in the Jordan algebra."""
    t, u = point[0], point[1:]
    square = jnp.append(point @ point + 8 * mu, 2 * t * u)
    head = jnp.sqrt((square[0] + jnp.sqrt(square[0] ** 2 - square[1:] @ square[1:])) / 2)
    return (point + jnp.append(head, square[1:] / (2 * head))) / 2


def test_two_orders_of_derivatives_in_every_state():
    def orders(function):
        def first(point, mu):
            return jax.jacrev(function, (0, 1))(point, mu), function(point, mu)

        return jax.jit(lambda point, mu: (first(point, mu), jax.jacfwd(lambda at: first(at, mu)[0][0])(point)))

    found, expected = orders(projection), orders(in_closed_form)
    for point in ([1.0, 3, 4], [6.0, 3, 4], [-6.0, 3, 4], [2.0, 0, 0], [-2.0, 0, 0]):
        for mu in (0.0, 0.1):
            chex.assert_trees_all_close(found(jnp.array(point), mu), expected(jnp.array(point), mu), atol=1e-6)


@pytest.mark.parametrize("second", ["dense", "sparse"])
def test_long_sparse_cones_beside_every_other_kind_of_row(second):
    """A long cone on a sparse stage is factored with a variable of its own, so as not to fill its rows."""

    def with_ball(stage):
        ball = sq.Cones(-sp.eye_array(31, 30, k=-1), 3 * np.eye(31)[0], (31,))
        return dataclasses.replace(stage, cones=[stage.cones, ball])

    for seed in range(3):
        given = random_qcqp(5, 30, 30, 1, 2, 1, seed, cones=(1, 3))
        problem = sq.Problem(with_ball(given.first), with_ball(given.second) if second == "sparse" else given.second)
        solution = solve(problem)
        assert_optimal(as_arrays(problem), solution)
        np.testing.assert_allclose(np.linalg.norm(solution.x), 3, rtol=1e-8)
        assert solution.iterations <= 20


def test_sparsify_keeps_cones_and_rows_in_expectation():
    ball = sq.Cones(-np.eye(401, 400, k=-1), np.eye(401)[0], (401,))
    second = sq.Stage(sq.Cost(np.ones((3, 400))), cones=ball)
    problem = sq.sparsify(sq.Problem(sq.Stage(sq.Cost(P=np.eye(1))), second, None, sq.Linear(np.ones((1, 400)), 1.0)))
    assert isinstance(problem.second.cones.A, sq.Sparse)
    assert problem.second.cones.sizes == (401,) and problem.expectation.A.shape == (1, 400)


def median(points, probabilities):
    """Minimise E t with |x − point| ≤ t, for an x in a disc."""
    reach = sq.Cones(-np.eye(3, 1), np.c_[np.zeros(len(points)), -points], (3,), T=-np.eye(3, 2, -1))
    disc = sq.Cones(-np.eye(3, 2, -1), np.array([9.0, 0, 0]), (3,))
    return sq.Problem(sq.Stage(sq.Cost(), cones=disc), sq.Stage(sq.Cost(1.0), cones=reach), np.array(probabilities))


def test_analysis():
    points = np.array([[0.0, 0], [4, 0], [0, 3]])
    problem = median(points, [0.6, 0.2, 0.2])
    np.testing.assert_allclose(analysis.evaluate(problem, np.array([4.0, 3])).costs, [5, 3, 4], rtol=1e-7)
    assert not analysis.evaluate(problem, np.array([7.0, 7])).first_feasible
    worst = analysis.with_cvar(problem, 0.9, 1.0)
    np.testing.assert_allclose(solve(worst).objective, 2.5, rtol=1e-7)

    capped = dataclasses.replace(problem, expectation=sq.Linear(np.ones((1, 1)), 5.0))
    assert analysis.with_cvar(capped, 0.9, 1.0).expectation.A.tolist() == [[1, 0]]
    for question in (analysis.evpi, analysis.vss, lambda problem: analysis.evaluate(problem, np.zeros(2))):
        with pytest.raises(ValueError, match="no meaning with rows in `expectation`"):
            question(capped)


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: sq.solve(problem, sq.LongStep()),
        lambda problem: sq.solve(problem, sq.ShortStep()),
        lambda problem: sq.recourse(problem, np.zeros(N), 1.0),
        lambda problem: sq.barrier(problem, np.zeros(N), 1.0),
    ],
)
def test_the_papers_methods_point_to_the_default(call):
    problem = planted_cones(0).problem
    for each in (
        changed(problem, "expectation", None),
        changed(changed(problem, "first.cones", None), "second.cones", None),
    ):
        with pytest.raises(ValueError, match="PrimalDual"):
            call(each)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("second.cones.sizes", (3, 3), r"second\.cones\.sizes adds up to 6, but second\.cones\.A has 10 rows"),
        ("first.cones.sizes", [10, 0], r"first\.cones\.sizes holds 0"),
        ("first.cones.sizes", (5.0, 5.0), r"first\.cones\.sizes must be a tuple of integers"),
        ("first.cones.sizes", None, r"first\.cones\.sizes must be"),
        ("first.cones.T", np.ones((10, N)), r"first\.cones\.T was given"),
        ("expectation.b", np.ones((4, 2)), r"expectation\.b has shape \(4, 2\), but should have shape \(2,\)$"),
        ("expectation.A", np.ones((2, 3)), r"expectation\.A has shape \(2, 3\)"),
        ("second", None, "expectation was given, but there is no second stage"),
    ],
)
def test_errors_name_the_field(path, value, message):
    with pytest.raises(ValueError, match=message):
        sq.solve(changed(planted_cones(0).problem, path, value))


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("first.cones.b", np.where(np.arange(10) == 1, np.inf, 1), r"first\.cones\.b is infinite in a row that is not"),
        ("expectation.A", np.full((4, 2, N), np.nan), r"expectation\.A holds a NaN in scenario 0"),
    ],
)
def test_invalid_data_is_named(path, value, message):
    with pytest.warns(sq.SolverWarning, match=message):
        assert status(sq.solve(changed(planted_cones(2).problem, path, value))) == "INVALID_DATA"


def test_a_cone_written_as_a_quadratic_row_points_to_cones():
    row = sq.Quadratic(np.diag([-2.0, 2, 2])[None], b=0.0)
    with pytest.warns(sq.SolverWarning, match="`Cones`"):
        sq.solve(sq.Problem(sq.Stage(sq.Cost(1.0), quad=row)))


def test_cones_can_be_serialised():
    cones = planted_cones(0).problem.first.cones
    stored = jax.export.export(jax.jit(lambda cones: cones))(cones).serialize()
    assert jax.export.deserialize(stored).call(cones).sizes == cones.sizes

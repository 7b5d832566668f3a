"""Inputs on which guessed units or a fixed regularisation would mislead, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.models import MODELS
from sqccqp_jax import analysis
from tests.checks import all_sparse, changed, shortfall, solve, status


def cast(tree, dtype):
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


@jax.jit
@jax.jacfwd
def sparsemax_jacobian(scores):
    simplex = sq.Linear(jnp.ones((1, 4), scores.dtype), jnp.ones(1, scores.dtype))
    solution = sq.solve(sq.Problem(sq.Stage(sq.Cost(-scores, P_diag=jnp.ones_like(scores)), eq=simplex, lower=0.0)))
    return jnp.where(solution.status == sq.Status.SOLVED, solution.x, jnp.nan * scores)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mask", [-1e4, -1e9, -1e15])
def test_a_masked_score_changes_no_other_slope(dtype, mask):
    kept = np.array([1.0, 0, 1, 1])
    found = sparsemax_jacobian(np.array([0.4, mask, 0.1, 0.3], dtype))
    np.testing.assert_allclose(found, np.diag(kept) - np.outer(kept, kept) / 3, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("penalty", [1e4, 1e12])
def test_a_penalty_that_is_never_paid(dtype, penalty):
    """Stock costs 2 now and 5 later, so it covers four demands of six."""
    cover = sq.Linear(-np.ones((1, 2)), -np.arange(1.0, 7)[:, None] * 1.5, -np.ones((1, 1)))
    later = sq.Stage(sq.Cost(np.array([5, penalty])), ineq=cover, lower=0.0)
    solution = solve(cast(sq.Problem(sq.Stage(sq.Cost(np.array([2.0])), lower=0.0), later), dtype))
    assert status(solution) == "SOLVED"
    np.testing.assert_allclose([solution.x[0], solution.objective], [6, 15.75], rtol=1e-5)


@jax.jit
def minimiser_and_slopes(q, P):
    def minimiser(q):
        solution = sq.solve(sq.Problem(sq.Stage(sq.Cost(q, P))))
        return solution.x, solution

    return jax.jacrev(minimiser, has_aux=True)(q)


@pytest.mark.parametrize(("decades", "seed"), [(8, 8), (10, 10), (12, 12), *itertools.product(range(9, 13), range(4))])
def test_an_ill_conditioned_cost(decades, seed):
    rng = np.random.default_rng(seed)
    basis, curvatures, x = np.linalg.qr(rng.normal(size=(8, 8)))[0], np.logspace(0, -decades, 8), rng.normal(size=8)
    P, inverse = basis * curvatures @ basis.T, basis / curvatures @ basis.T
    slopes, solution = minimiser_and_slopes(-P @ x, P)
    assert status(solution) == "SOLVED"
    np.testing.assert_allclose(solution.x, x, atol=10.0 ** (decades - 14))
    assert np.linalg.norm(slopes + inverse) <= 1e-3 * np.linalg.norm(inverse)


def ball(centre, radius):
    rim = sq.Quadratic(np.eye(3)[None], -centre[None], np.array([(radius**2 - centre @ centre) / 2]))
    return sq.Problem(sq.Stage(sq.Cost(np.array([2.0, -1, 2])), quad=rim))


@pytest.mark.parametrize("radius", [10.0, 1e3])
def test_a_small_ball_far_from_the_origin(radius):
    centre = np.array([3e6, -2e6, 5e5])
    solution = solve(ball(centre, radius))
    assert status(solution) == "SOLVED"
    np.testing.assert_allclose((solution.x - centre) / radius, np.array([-2, 1, -2]) / 3, atol=1e-4)


def runs(solution):
    """Each begins with an entry that has no step."""
    return int(np.isnan(solution.history.step[: solution.iterations + 1]).sum())


def test_a_ball_of_no_radius_is_inaccurate_after_a_cautious_run_and_phase_one():
    centre = np.array([1.0, 2, 3])
    with pytest.warns(sq.SolverWarning, match="INACCURATE"):
        solution = sq.solve(ball(centre, 0.0))
    assert runs(solution) == 3
    np.testing.assert_allclose(solution.x, centre, atol=1e-4)


def test_a_ray_leads_to_phase_one():
    solution = solve(sq.Problem(sq.Stage(sq.Cost(np.array([1.0, -1])), lower=0.0)))
    assert (status(solution), runs(solution)) == ("UNBOUNDED", 2)


def test_a_ray_without_time_for_phase_one_leaves_the_best_iterate():
    problem = sq.Problem(sq.Stage(sq.Cost(np.array([1.0, -1])), lower=0.0))
    found_at = int(np.flatnonzero(np.isnan(solve(problem).history.step))[1]) - 1
    solution = jax.jit(lambda problem: sq.solve(problem, max_iter=found_at))(problem)
    assert status(solution) == "MAX_ITERATIONS"
    assert solution.objective == pytest.approx(solution.x[0] - solution.x[1])
    assert solution.objective in solution.history.objective


def scaled(tree, factor):
    return jax.tree.map(lambda leaf: factor * leaf if leaf.dtype == float else leaf, tree)


def test_a_failed_warm_start_is_followed_by_a_cold_one():
    cold = solve(shortfall())
    guesses = [changed(scaled(cold, 0), "duals", scaled(cold.duals, factor)) for factor in (1e10, 1e20, 1e150)]
    guesses.append(changed(cold, "x", -300 * cold.x))  # The others fail or not by their rounding.
    solutions = [sq.solve(shortfall(), warm_start=guess) for guess in guesses]
    assert max(map(runs, solutions)) == 2
    for solution in solutions:
        assert status(solution) == "SOLVED"
        np.testing.assert_allclose(solution.x, cold.x)


@pytest.mark.parametrize("factor", [1e10, 1e100, 1e150])
def test_a_guess_from_far_off_costs_no_iterations(factor):
    cold = solve(shortfall())
    solution = sq.solve(shortfall(), warm_start=scaled(cold, factor))
    assert (status(solution), solution.iterations) == ("SOLVED", cold.iterations)


def test_polishing_that_is_cut_short_is_not_solved():
    history = solve(shortfall()).history
    met_at = int(np.argmax(np.max([history.primal_residual, history.dual_residual, history.gap], axis=0) <= 1e-8))
    assert status(jax.jit(lambda problem: sq.solve(problem, max_iter=met_at))(shortfall())) == "INACCURATE"


@jax.jit
def responses(demand, probabilities, smoothing=None):
    def y(demand):
        solution = sq.solve(shortfall(demand, probabilities), smoothing=smoothing)
        return solution.y[:, 0], solution

    return jax.jacfwd(y, has_aux=True)(demand)


@pytest.mark.parametrize("smoothing", [None, 0.0])
@pytest.mark.parametrize("rare", [1e-9, 1e-20, 1e-200])
def test_a_rare_scenario_has_its_own_best_response_and_slopes(rare, smoothing):
    slopes, solution = responses(np.array([4.0, 7, 1]), np.array([1, rare, rare]), smoothing)
    assert status(solution) == "SOLVED"
    np.testing.assert_allclose(solution.y[:, 0], [2, 5, 0], atol=1e-7)
    np.testing.assert_allclose(slopes, [[0.5, 0, 0], [-0.5, 1, 0], [0, 0, 0]], atol=1e-7)


@pytest.mark.parametrize("rare", [1e-9, 1e-20, 1e-200])
def test_a_rare_scenario_that_binds(rare):
    solution = solve(shortfall(probabilities=(1, rare), y_max=1.0))
    assert status(solution) == "SOLVED"
    np.testing.assert_allclose(solution.x, [3], atol=1e-7)


def test_the_slope_in_a_smoothing_of_zero():
    def position(mu):
        """It is μ/2 + O(μ²) at the lower bound, and the upper bound's multiplier is μ + O(μ²)."""
        solution = sq.solve(sq.Problem(sq.Stage(sq.Cost(np.array([2.0])), lower=0.0, upper=1.0)), smoothing=mu)
        return jnp.append(solution.x, solution.duals.first.upper)

    np.testing.assert_allclose(jax.jit(jax.jacrev(position))(0.0), [0.5, 1], rtol=1e-6)


@pytest.mark.parametrize("form", [lambda problem: problem, all_sparse], ids=["dense", "sparse"])
def test_a_float32_matrix_is_judged_at_its_own_precision(form):
    factors = np.random.default_rng(1).normal(size=(9, 2))
    risk = (factors @ factors.T).astype(np.float32)
    assert np.linalg.eigvalsh(risk.astype(float))[0] < -1e-8

    def problem(matrix):
        cap = sq.Quadratic(matrix[None], np.zeros((1, 9)), np.ones(1))
        stage = sq.Stage(sq.Cost(np.linspace(-1, 1, 9), matrix), quad=cap, lower=-1.0, upper=1.0)
        return form(sq.Problem(stage, stage))

    solution = solve(problem(risk))
    assert (status(solution), solution.x.dtype) == ("SOLVED", np.float64)
    np.testing.assert_allclose(analysis.evaluate(problem(risk), solution.x).objective, solution.objective, rtol=1e-6)
    assert status(solve(problem(risk - np.float32(0.01) * np.eye(9, dtype=np.float32)))) == "INVALID_DATA"


def test_a_flat_scenario_does_not_hide_the_curvature_of_a_rare_one():
    P, q = np.array([[[1.0, -1], [-1, 1]], np.eye(2)]), np.array([[0, 0], [-1e6, -1e6]])
    second = sq.Stage(sq.Cost(q, P), ineq=sq.Linear(-np.ones((1, 2)), -np.ones(1)), lower=0.0)
    solution = solve(sq.Problem(sq.Stage(sq.Cost(np.zeros(1), P_diag=np.ones(1))), second, np.array([1, 1e-14])))
    assert status(solution) == "SOLVED"
    np.testing.assert_allclose(solution.y[1], 1e6, rtol=1e-6)


@pytest.mark.parametrize("angle", [1e-4, 1e-6])
def test_nearly_parallel_rows_that_meet_far_away_are_feasible(angle):
    wedge = sq.Linear(np.array([[-1, 1], [1, -1 - angle]]), np.array([-1.0, 0]))
    solution = solve(sq.Problem(sq.Stage(sq.Cost(np.array([0.0, 1])), ineq=wedge)))
    assert status(solution) == "SOLVED"
    assert solution.objective == pytest.approx(1 / angle, rel=1e-5)


def test_a_derivative_whose_solve_fails_is_nan(monkeypatch):
    from sqccqp_jax._kkt import exact

    class Broken(exact.KKT):
        def solve(self, rhs):
            return jax.tree.map(jnp.zeros_like, rhs)

    monkeypatch.setattr(exact, "KKT", Broken)
    problem = sq.Problem(sq.Stage(sq.Cost(jnp.ones(7), P_diag=np.ones(7))))
    assert np.isnan(jax.grad(lambda problem: sq.solve(problem).x.sum())(problem).first.cost.q).all()


def test_a_quadratic_row_without_an_interior_holds_its_variables():
    """|y|² ≤ 0 has no multiplier. With y = x − target, x is the target."""
    target, square = np.linspace(-1, 2, 6), np.diag(np.geomspace(1e-4, 1, 6))
    rows = {"eq": sq.Linear(np.eye(6), -target, -np.eye(6)), "quad": sq.Quadratic(square[None], b=0.0)}
    solution = solve(sq.Problem(sq.Stage(sq.Cost(np.ones(6))), sq.Stage(sq.Cost(np.zeros((3, 6))), **rows)))
    assert status(solution) in ("SOLVED", "INACCURATE")
    np.testing.assert_allclose(solution.x, target, atol=1e-2)


@pytest.mark.parametrize("seed", [[0, 0, 30], [3, 0, 6]])
def test_a_step_that_rounding_nearly_blocks_raises_the_regularisation(seed):
    """Dependent equalities make the direction huge once a bias has cut the regularisation."""
    model, statuses = next(iter(MODELS.items()))
    expected = statuses[seed[2] % len(statuses)]
    assert status(solve(model(np.random.default_rng(seed), expected, 6))) == expected

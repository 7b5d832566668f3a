import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.families import random_qcqp
from tests.checks import all_sparse
from tests.paper.unrolled import extensive, interior, optimum, qcqp

OUTSIDE = np.full(3, 50.0)


def long_step(gamma=0.1, beta=1 / 6, theta=1.0, mu0=1.0, x0=OUTSIDE):
    """Every setting is given, so that all of these share one compiled program."""
    return sq.LongStep(gamma, beta, theta, mu0, x0)


def assert_optimal(solution, seed=0, tol=1e-7):
    assert solution.status == sq.Status.SOLVED
    objective, slacks, residuals = extensive(qcqp(seed))(jnp.append(solution.x, solution.y))
    assert max(-slacks.min(), abs(residuals).max()) <= tol
    np.testing.assert_allclose([objective, solution.objective], optimum(seed), rtol=tol, atol=tol)


@pytest.mark.parametrize("seed", range(3))
def test_long_step_finds_its_own_centred_start(seed):
    solution = sq.solve(qcqp(seed), sq.LongStep())
    assert_optimal(solution, seed)
    assert solution.history.newton_steps[0] == 0
    assert np.nanmax(solution.history.proximity) <= 1 / 6
    assert np.isnan(solution.history.mu[solution.iterations + 1 :]).all()


@pytest.mark.parametrize(
    "setting", [{"gamma": 0.5}, {"gamma": 1e-3}, {"beta": 1e-3}, {"beta": 0.9}, {"theta": 0.3}, {"mu0": 1e4}], ids=str
)
def test_settings_are_honoured_without_recompiling(setting):
    sq.solve(qcqp(), long_step())
    method = long_step(**setting)
    with jax.no_tracing():
        solution = sq.solve(qcqp(), method)
    assert_optimal(solution)
    history = solution.history
    np.testing.assert_allclose(history.mu[:3], method.mu0 * method.gamma ** np.arange(3))
    assert np.nanmax(history.proximity) <= method.beta
    assert np.nanmax(history.step) == method.theta


def test_strict_type_promotion_is_no_obstacle():
    def values(problem):
        return sq.solve(problem, sq.LongStep()).objective, sq.barrier(problem, OUTSIDE, 1.0).value

    with jax.numpy_dtype_promotion("strict"):
        chex.assert_type(list(jax.eval_shape(values, qcqp())), jnp.float64)


def test_a_strictly_feasible_x0_is_the_start():
    far = interior()[0]
    x0 = far + 0.6 * np.asarray(sq.barrier(qcqp(), far, 1.0).direction)
    at_start = float(sq.barrier(qcqp(), x0, 1.0).proximity)
    assert 0.01 < at_start < 0.95
    solution = sq.solve(qcqp(), long_step(x0=x0, beta=0.95))
    assert solution.history.newton_steps[0] == 0
    np.testing.assert_allclose(solution.history.proximity[0], at_start, rtol=1e-3)
    off_centre = sq.solve(qcqp(), long_step(x0=far, mu0=1e-3))
    assert off_centre.history.newton_steps[0] > 2
    assert_optimal(off_centre)


@pytest.mark.parametrize("x0", [OUTSIDE, np.full(3, np.nan)], ids=["outside", "nan"])
def test_any_other_x0_gives_way_to_the_central_point(x0):
    solution = sq.solve(qcqp(), long_step(x0=x0))
    assert solution.history.proximity[0] < 1e-6
    assert_optimal(solution)


def test_a_warm_start_begins_further_along_the_path():
    cold = sq.solve(qcqp(), sq.LongStep())
    warm = sq.solve(qcqp(), sq.LongStep(), warm_start=cold)
    assert_optimal(warm)
    assert warm.iterations <= cold.iterations / 2


def test_max_iter_and_verbose():
    lines = []
    with pytest.warns(sq.SolverWarning, match="MAX_ITERATIONS"):
        solution = sq.solve(qcqp(), sq.ShortStep(), max_iter=5, verbose=lambda line: lines.append(line))
    jax.effects_barrier()
    assert solution.iterations == 5
    assert extensive(qcqp())(jnp.append(solution.x, solution.y))[1].min() > 0
    assert lines[0].split()[-4:] == ["mu", "step", "proximity", "newton"]
    assert len(lines) == 7


def test_float32():
    solution = sq.solve(jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), qcqp()), sq.LongStep())
    chex.assert_type([solution.x, solution.objective, solution.history.mu], np.float32)
    assert_optimal(solution, tol=1e-4)


def vendor(demand=(1.0, 2.0, 4.0), cost=1.0, most=10.0, least_sale=0.0, probabilities=(0.3, 0.3, 0.4)):
    """Buy 0 ≤ x ≤ most, and sell at 3 no more than x or the demand. As given, x = 4 and the objective is −3.5."""
    buy = sq.Stage(sq.Cost(jnp.full(1, cost)), lower=0.0, upper=most)
    stock = sq.Linear(np.ones((1, 1)), np.zeros(1), -np.ones((1, 1)))
    sell = sq.Stage(sq.Cost(np.full(1, -3.0)), ineq=stock, lower=least_sale, upper=jnp.asarray(demand)[:, None])
    return sq.Problem(buy, sell, np.asarray(probabilities))


@jax.jit
def solve_all(problems, gamma):
    return jax.vmap(lambda problem, gamma: sq.solve(problem, sq.LongStep(gamma)))(problems, gamma)


def test_each_member_of_a_batch_gets_its_own_verdict():
    no_interior = dataclasses.replace(vendor().second, lower=1.0, upper=jnp.full((3, 1), 4.0))
    members = [
        (vendor(), 0.1, "SOLVED", -3.5),
        (vendor(probabilities=(0.5, 0.5, 0.0)), 0.1, "SOLVED", -2.5),
        (vendor(cost=0.0, most=np.inf), 0.1, "SOLVED", -7.5),
        (vendor(most=0.5, least_sale=0.75), 0.1, "INFEASIBLE", np.inf),
        (vendor(cost=-1.0, most=np.inf), 0.1, "UNBOUNDED", -np.inf),
        (vendor(cost=np.nan), 0.1, "INVALID_DATA", np.nan),
        (vendor(), 1.5, "INVALID_DATA", np.nan),
        (dataclasses.replace(vendor(most=1.0), second=no_interior), 0.1, "NUMERICAL_ERROR", None),
    ]
    problems, gammas, statuses, objectives = zip(*members, strict=True)
    solution = solve_all(jax.tree.map(lambda *leaves: np.stack(leaves), *problems), np.array(gammas))
    assert tuple(sq.Status(int(status)).name for status in solution.status) == statuses
    np.testing.assert_allclose(solution.objective[:-1], objectives[:-1], rtol=1e-7)

    # The weighted rows of the infeasible member sum to the constant 1, and the ray of the unbounded one has slope −1.
    weights = jax.tree.map(lambda leaf: leaf[3], solution.certificate.duals)
    first, second = weights.first, weights.second
    np.testing.assert_allclose(first.upper - first.lower - second.ineq.sum(), 0, atol=1e-6)
    np.testing.assert_allclose(second.ineq + second.upper - second.lower, 0, atol=1e-6)
    margin = 0.75 * second.lower.sum() - 0.5 * first.upper.sum() - second.upper[:, 0] @ np.array([1.0, 2, 4])
    np.testing.assert_allclose(margin, 1, rtol=1e-6)
    np.testing.assert_allclose(solution.certificate.x[4], [1], rtol=1e-6)


@pytest.mark.parametrize("tol", [1e-5, 1e-7, 1e-9])
def test_newton_steps_stay_few_when_slacks_fall_below_tol(tol):
    for seed in range(30):
        solution = sq.solve(random_qcqp(4, 4, 4, 1, 1, 2, seed), sq.LongStep(), tol=tol)
        assert solution.status == sq.Status.SOLVED
        assert np.nansum(solution.history.newton_steps) < 60


def test_smoothing_and_derivatives_match_the_closed_form():
    # With all demands d, stationarity in x and in y can be solved for the cost, and differentiated, by hand.
    def decide(cost):
        solution = sq.solve(
            vendor((2.0, 2.0, 2.0), cost, probabilities=(0.9, 0.099, 0.001)), sq.LongStep(), smoothing=mu
        )
        return solution.x[0], solution

    mu = 0.05
    slope, solution = jax.jit(jax.grad(decide, has_aux=True))(1.0)
    assert solution.status == sq.Status.SOLVED
    x, y = solution.x[0], solution.y[:, 0]
    np.testing.assert_allclose(1 - mu / x + mu / (10 - x) - mu / (x - y), 0, atol=1e-7)
    np.testing.assert_allclose(-3 - mu / y + mu / (2 - y) + mu / (x - y), 0, atol=1e-7)
    link, of_x, of_y = mu / (x - y) ** 2, mu / x**2 + mu / (10 - x) ** 2, mu / y**2 + mu / (2 - y) ** 2
    np.testing.assert_allclose(-1 / (of_x + link * of_y / (link + of_y)), slope, rtol=1e-6)


@pytest.mark.parametrize("setting", [{"gamma": 1.0}, {"beta": 0.0}, {"theta": 1.5}, {"mu0": -1.0}], ids=str)
@pytest.mark.parametrize("method", [sq.LongStep, sq.ShortStep])
def test_a_setting_out_of_range_is_named(method, setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must lie in"):
        sq.solve(qcqp(), method(**setting))


def test_a_start_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"method.x0 has shape \(2,\), but should have shape \(3,\)"):
        sq.solve(qcqp(), sq.LongStep(x0=np.zeros(2)))


@pytest.mark.parametrize(
    ("form", "mesh"),
    [(all_sparse, None), (lambda problem: problem, jax.make_mesh((3,), ("scenarios",)))],
    ids=["sparse", "mesh"],
)
def test_the_path_is_the_same_on_another_back_end_and_on_a_mesh(form, mesh):
    solution, usual = sq.solve(form(qcqp()), sq.LongStep(mu0=1.0), mesh=mesh), sq.solve(qcqp(), long_step())
    assert_optimal(solution)
    np.testing.assert_array_equal(solution.history.newton_steps[:5], usual.history.newton_steps[:5])


@pytest.mark.parametrize("seed", range(8))
def test_the_path_stays_centred_down_to_the_last_digits(seed):
    solution = sq.solve(qcqp(seed), sq.LongStep(), tol=1e-11)
    assert_optimal(solution, seed)
    assert np.nanmin(solution.history.mu) < 1e-11
    assert np.nanmax(solution.history.proximity) <= 1 / 6

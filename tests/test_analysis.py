from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import sqccqp_jax as sq
from sqccqp_jax import analysis

DEMAND = np.array([20.0, 50, 60, 90, 130])
CHANCES = np.array([0.1, 0.2, 0.3, 0.25, 0.15])


def as_sparse(problem):
    def convert(path, leaf):
        if path[-1].name not in ("A", "T", "P"):
            return leaf
        indices = np.nonzero(leaf)
        return sq.Sparse(leaf[indices], indices, leaf.shape)

    return jax.tree.map_with_path(convert, problem)


FORMS = pytest.mark.parametrize("form", [lambda problem: problem, as_sparse], ids=["dense", "sparse"])


def newsvendor(demand=DEMAND, probabilities=CHANCES, least_share=0.0):
    """Buy x at 1, then sell at 3 no more than x or the demand, and at least a share of the demand."""
    demand = demand[:, None]
    second = sq.Stage(
        sq.Cost(np.array([-3.0])),
        ineq=sq.Linear(np.ones((1, 1)), np.zeros(1), T=-np.ones((1, 1))),
        lower=least_share * demand,
        upper=demand,
    )
    return sq.Problem(sq.Stage(sq.Cost(np.ones(1)), lower=0.0, upper=200.0), second, probabilities)


def costs(x, demand=DEMAND):
    return x - 3 * np.minimum(x, demand)


def optimum(demand=DEMAND):
    return min(CHANCES @ costs(x, demand) for x in demand)


def cvar(values, level):
    """The mean of the worst outcomes, by sorting them."""
    order = np.argsort(-values)
    taken = np.diff(np.minimum(np.cumsum(CHANCES[order]), 1 - level), prepend=0)
    return taken @ values[order] / (1 - level)


@FORMS
def test_evaluate(form):
    evaluation = analysis.evaluate(form(newsvendor()), [70.0])
    np.testing.assert_allclose(evaluation.costs, costs(70), rtol=1e-7)
    np.testing.assert_allclose(evaluation.y[:, 0], np.minimum(70, DEMAND), rtol=1e-7)
    np.testing.assert_allclose(evaluation.objective, CHANCES @ costs(70), rtol=1e-7)


def test_evaluate_reports_what_is_infeasible():
    never_happens = np.array([0.25, 0.25, 0.25, 0.25, 0])
    evaluation = analysis.evaluate(newsvendor(probabilities=never_happens, least_share=0.6), [70.0])
    assert evaluation.feasible.tolist() == [True, True, True, True, False]
    np.testing.assert_allclose(evaluation.costs, [*costs(70)[:4], np.inf], rtol=1e-7)
    assert (evaluation.objective, evaluation.first_feasible) == (np.inf, True)

    evaluation = analysis.evaluate(newsvendor(), [200.1])
    assert (evaluation.objective, evaluation.first_feasible, evaluation.feasible.all()) == (np.inf, False, True)


def test_evaluate_under_jit_vmap_and_grad():
    slope = jax.grad(lambda x: analysis.evaluate(newsvendor(), x).objective)
    points = np.array([[30.0], [70.0]])
    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(points)[:, 0], 1 - 3 * (points < DEMAND[None]) @ CHANCES, 1e-6)


@pytest.mark.parametrize("total", [1.0, 0.9])
def test_values_of_information(total):
    def objective(x):
        return x - 3 * total * CHANCES @ np.minimum(x, DEMAND)

    problem, best = newsvendor(probabilities=total * CHANCES), min(map(objective, DEMAND))
    np.testing.assert_allclose(analysis.evpi(problem), best - (1 - 3 * total) * CHANCES @ DEMAND, atol=1e-5)
    np.testing.assert_allclose(analysis.vss(problem), objective(CHANCES @ DEMAND) - best, atol=1e-5)


def test_vss_is_infinite_when_the_mean_value_decision_is_infeasible():
    assert analysis.vss(newsvendor(least_share=0.6)) == np.inf


def test_gradient_of_evpi():
    def exact(demand):
        return optimum(demand) + 2 * CHANCES @ demand

    gradient = jax.jit(jax.grad(lambda demand: analysis.evpi(newsvendor(demand))))(DEMAND)
    np.testing.assert_allclose(gradient, optimize.approx_fprime(DEMAND, exact, 1e-3), atol=1e-6)


@FORMS
@pytest.mark.parametrize(("level", "weight"), [(0.8, 0.0), (0.8, 0.5), (0.6, 1.0), (0.0, 0.7)])
def test_cvar_of_a_linear_cost(form, level, weight):
    def objective(x):
        return (1 - weight) * CHANCES @ costs(x) + weight * cvar(costs(x), level)

    solution = sq.solve(analysis.with_cvar(form(newsvendor()), level, weight))
    np.testing.assert_allclose([solution.objective, objective(solution.x[0])], min(map(objective, DEMAND)), rtol=1e-6)


@FORMS
def test_cvar_of_a_quadratic_cost(form):
    """The response is y = (demand − x, 0), since the ball is slack, so the recourse cost is known."""
    target, fees = DEMAND / 50, np.array([0.3, 0.0, 0.5, 0.1, 0.2])
    second = sq.Stage(
        sq.Cost(np.array([0.5, 1.0]), P=np.array([[1.0, 0], [0, 0]]), P_diag=np.array([2.0, 1]), constant=fees),
        eq=sq.Linear(np.array([[1.0, 0]]), target[:, None], T=np.ones((1, 1))),
        quad=sq.Quadratic(np.eye(2)[None], np.array([[0.0, 1]]), np.array([50.0])),
        lower=np.array([-np.inf, 0]),
    )
    problem = sq.Problem(sq.Stage(sq.Cost(np.zeros(1), P=np.eye(1))), second, CHANCES)

    def objective(x):
        recourse = 1.5 * (target - x) ** 2 + 0.5 * (target - x) + fees
        return x**2 / 2 + 0.4 * CHANCES @ recourse + 0.6 * cvar(recourse, 0.7)

    expected = optimize.minimize_scalar(objective, tol=1e-12)
    solution = sq.solve(analysis.with_cvar(form(problem), 0.7, 0.6))
    np.testing.assert_allclose([solution.objective, objective(solution.x[0])], expected.fun, rtol=1e-6)


def test_gradient_in_the_weight_of_cvar():
    def solved(weight):
        solution = sq.solve(analysis.with_cvar(newsvendor(), 0.8, weight))
        return solution.objective, solution.x[0]

    gradient, x = jax.jit(jax.grad(solved, has_aux=True))(0.4)
    np.testing.assert_allclose(gradient, cvar(costs(x), 0.8) - CHANCES @ costs(x), rtol=1e-6)


def sample_newsvendor(key, count):
    return newsvendor(100 * np.random.default_rng(np.asarray(jax.random.key_data(key))).random(count), None)


def test_intervals_cover_a_known_optimum():
    def true_cost(x):
        return x - 3 * (x - x**2 / 200)  # demand is uniform from 0 to 100

    trials, best, covered = 60, true_cost(200 / 3), np.zeros(2)
    for seed in range(trials):
        found = analysis.confidence_intervals(sample_newsvendor, jax.random.key(seed), 40, replications=5)
        gap = true_cost(found.candidate[0]) - best
        covered += [found.optimum[0] <= best <= found.optimum[1], found.gap[0] <= gap <= found.gap[1]]
    assert (covered >= stats.binom.ppf(0.01, trials, 0.95)).all()


def test_intervals_are_students():
    found = analysis.confidence_intervals(sample_newsvendor, jax.random.key(0), 40, candidate=[50.0], confidence=0.9)
    optima, values = found.optimal_values, found.candidate_values
    assert (optima <= values + 1e-6).all()
    low, high = (stats.ttest_1samp(each, 0).confidence_interval(0.9) for each in (optima, values))
    gap = stats.ttest_1samp(values - optima, 0, alternative="less").confidence_interval(0.9)
    np.testing.assert_allclose([*found.optimum, *found.gap], [low.low, high.high, 0, gap.high])


def test_an_infeasible_candidate_has_no_upper_limit():
    found = analysis.confidence_intervals(sample_newsvendor, jax.random.key(0), 40, replications=2, candidate=[300.0])
    assert np.isfinite(found.optimum[0])
    assert found.optimum[1] == found.gap[1] == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.evaluate(newsvendor(), jnp.zeros(2)), r"x has shape \(2,\)"),
        (lambda: analysis.evpi(replace(newsvendor(), second=None, probabilities=None)), "second stage"),
        (lambda: analysis.with_cvar(newsvendor(), 1.0, 0.5), "level"),
        (lambda: analysis.with_cvar(newsvendor(), 0.9, 2.0), "weight"),
        (lambda: analysis.confidence_intervals(sample_newsvendor, jax.random.key(0), 5, replications=1), "at least 2"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()

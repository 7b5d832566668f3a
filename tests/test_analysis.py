from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import sqccqp_jax as sq
from sqccqp_jax import analysis
from tests.io import highs

# Compiling takes most of the time, so these problems have the shape of the command line's newsvendor.
DEMAND = np.array([20.0, 60, 130])
CHANCES = np.array([0.25, 0.45, 0.3])


def as_sparse(problem):
    def convert(path, leaf):
        if path[-1].name not in ("A", "T", "P"):
            return leaf
        indices = np.nonzero(leaf)
        return sq.Sparse(leaf[indices], indices, leaf.shape)

    return jax.tree.map_with_path(convert, problem)


FORMS = pytest.mark.parametrize("form", [lambda problem: problem, as_sparse], ids=["dense", "sparse"])


def newsvendor(demand=DEMAND, probabilities=CHANCES):
    """Buy x at 1, then sell at 3 no more than x or the demand."""
    buy = sq.Stage(sq.Cost(np.ones(1)), ineq=sq.Linear(np.ones((1, 1)), np.array([200.0])), lower=np.zeros(1))
    limits = sq.Linear(np.ones((2, 1)), demand[:, None] * np.array([[0, 1]]), T=np.array([[-1.0], [0]]))
    return sq.Problem(buy, sq.Stage(sq.Cost(np.array([-3.0])), ineq=limits, lower=np.zeros(1)), probabilities)


def contract(probabilities=CHANCES):
    """All demand must be met, and whatever is bought sells at a loss."""
    problem = newsvendor(probabilities=probabilities)
    rows = problem.second.ineq
    rows = replace(rows, A=np.array([[1.0], [-1]]), b=-rows.b)
    return replace(problem, second=replace(problem.second, cost=sq.Cost(np.array([-0.5])), ineq=rows))


def costs(x):
    return x - 3 * np.minimum(x, DEMAND)


def cvar(values, level):
    """The mean of the worst outcomes, by sorting them."""
    order = np.argsort(-values)
    taken = np.diff(np.minimum(np.cumsum(CHANCES[order]), 1 - level), prepend=0)
    return taken @ values[order] / (1 - level)


def test_evaluate():
    evaluation = analysis.evaluate(newsvendor(), [70.0])
    np.testing.assert_allclose(evaluation.costs, costs(70), rtol=1e-7)
    np.testing.assert_allclose(evaluation.y[:, 0], np.minimum(70, DEMAND), rtol=1e-7)
    np.testing.assert_allclose(evaluation.objective, CHANCES @ costs(70), rtol=1e-7)


def test_evaluate_reports_what_is_infeasible():
    evaluation = analysis.evaluate(contract(probabilities=np.array([0.5, 0.5, 0])), [70.0])
    assert evaluation.feasible.tolist() == [True, True, False]
    np.testing.assert_allclose(evaluation.costs, [35, 35, np.inf], rtol=1e-7)
    assert (evaluation.objective, evaluation.first_feasible) == (np.inf, True)

    evaluation = analysis.evaluate(newsvendor(), [200.1])
    assert (evaluation.objective, evaluation.first_feasible, evaluation.feasible.all()) == (np.inf, False, True)


def test_gradient_of_a_sparse_evaluation():
    slope = jax.jit(jax.grad(lambda x: analysis.evaluate(as_sparse(newsvendor()), x).objective))
    for x in (30.0, 70.0):
        np.testing.assert_allclose(slope(np.array([x])), 1 - 3 * CHANCES @ (x < DEMAND), rtol=1e-6)


@pytest.mark.parametrize("total", [1.0, 0.9])
def test_values_of_information(total):
    def objective(x):
        return x - 3 * total * CHANCES @ np.minimum(x, DEMAND)

    problem, best = newsvendor(probabilities=total * CHANCES), min(map(objective, DEMAND))
    np.testing.assert_allclose(analysis.evpi(problem), best - (1 - 3 * total) * CHANCES @ DEMAND, atol=1e-5)
    np.testing.assert_allclose(analysis.vss(problem), objective(CHANCES @ DEMAND) - best, atol=1e-5)


def test_vss_is_infinite_when_the_mean_value_decision_is_infeasible():
    assert analysis.vss(contract()) == np.inf


@FORMS
@pytest.mark.parametrize(("level", "weight"), [(0.8, 0.0), (0.8, 0.5), (0.6, 1.0), (0.0, 0.7)])
def test_cvar_of_a_linear_cost(form, level, weight):
    def objective(x):
        return (1 - weight) * CHANCES @ costs(x) + weight * cvar(costs(x), level)

    guarded = analysis.with_cvar(form(newsvendor()), level, weight)
    assert highs.optimum(guarded) == pytest.approx(min(map(objective, DEMAND)), rel=1e-9)


def test_cvar_of_a_quadratic_cost():
    """The response is y = (demand − x, 0), since the ball is slack, so the recourse cost is known."""
    target, fees = DEMAND / 50, np.array([0.3, 0.0, 0.5])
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
    guarded = analysis.with_cvar(problem, 0.7, 0.6)
    solution = sq.solve(guarded)
    np.testing.assert_allclose([solution.objective, objective(solution.x[0])], expected.fun, rtol=1e-6)

    from_sparse = jax.jit(analysis.with_cvar)(as_sparse(problem), 0.7, 0.6)
    assert isinstance(from_sparse.second.quad.P, sq.Sparse)
    jax.tree.map(lambda dense, other: np.testing.assert_allclose(highs.dense(other), dense), guarded, from_sparse)


def sample_newsvendor(key, count):
    return newsvendor(
        100 * np.random.default_rng(np.asarray(jax.random.key_data(key))).random(count), np.full(count, 1 / count)
    )


def test_intervals_cover_a_known_optimum():
    def true_cost(x):
        return x - 3 * (x - x**2 / 200)  # demand is uniform from 0 to 100

    trials, best, covered = 60, true_cost(200 / 3), np.zeros(2)
    for seed in range(trials):
        found = analysis.confidence_intervals(sample_newsvendor, jax.random.key(seed), 3, replications=20)
        gap = true_cost(found.candidate[0]) - best
        covered += [found.optimum[0] <= best <= found.optimum[1], found.gap[0] <= gap <= found.gap[1]]
    assert (covered >= stats.binom.ppf(0.01, trials, 0.95)).all()


def test_intervals_are_students():
    found = analysis.confidence_intervals(sample_newsvendor, jax.random.key(0), 3, candidate=[50.0], confidence=0.9)
    optima, values = found.optimal_values, found.candidate_values
    assert (optima <= values + 1e-6).all()
    low, high = (stats.ttest_1samp(each, 0).confidence_interval(0.9) for each in (optima, values))
    gap = stats.ttest_1samp(values - optima, 0, alternative="less").confidence_interval(0.9)
    np.testing.assert_allclose([*found.optimum, *found.gap], [low.low, high.high, 0, gap.high])


def test_an_infeasible_candidate_has_no_upper_limit():
    found = analysis.confidence_intervals(sample_newsvendor, jax.random.key(0), 3, replications=2, candidate=[300.0])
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


def test_a_decision_that_misses_a_row_by_rounding_is_feasible():
    one, demand = np.ones((1, 1)), np.arange(1.0, 5)[:, None]
    surplus = sq.Stage(sq.Cost(one[0] / 2), eq=sq.Linear(-one, demand, T=one), lower=0.0)
    problem = sq.Problem(sq.Stage(sq.Cost(one[0]), lower=0.0), surplus)
    assert analysis.evaluate(problem, np.array([4 - 5e-12])).objective == pytest.approx(4.75)
    assert analysis.evaluate(problem, np.array([4 - 1e-4])).feasible.tolist() == [True, True, True, False]


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1, 1e9])
def test_an_evaluation_does_not_depend_on_the_unit_of_x(unit):
    """A shortfall of 0.0005 costs 0.5, however small it is in the units of x."""
    buy = sq.Stage(sq.Cost(np.array([0.5 / unit])), lower=0.0)
    cover = sq.Linear(-np.eye(1), -np.array([[1.0], [2], [2.0005]]), T=-np.eye(1) / unit)
    problem = sq.Problem(buy, sq.Stage(sq.Cost(np.array([1000.0])), ineq=cover, lower=0.0))
    np.testing.assert_allclose(analysis.evaluate(problem, [2 * unit]).costs, [1, 1, 1.5], rtol=1e-7)
    assert analysis.evaluate(problem, [-1e-9 * min(unit, 1)]).first_feasible
    assert not analysis.evaluate(problem, [-1e-3 * unit]).first_feasible


def test_a_decision_that_misses_zero_by_a_solves_tolerance_leaves_the_scenarios_feasible():
    evaluation = analysis.evaluate(newsvendor(), [-9e-9])
    np.testing.assert_allclose(evaluation.costs, 0, atol=1e-7)


@pytest.mark.parametrize(
    ("x", "feasible"),
    [([1e9, 1, 1], True), ([1e9, -0.1, 2.1], False), ([1e9, 1, 0.9], False), ([1e9, 1.9, 0.1], False)],
    ids=["none", "bound", "equality", "quadratic"],
)
def test_a_large_variable_hides_no_violation_by_others(x, feasible):
    first = sq.Stage(
        sq.Cost(np.array([1e-9, 1, 1])),
        eq=sq.Linear(np.array([[0.0, 1, 1]]), np.array([2.0])),
        quad=sq.Quadratic(P=np.diag([0.0, 2, 0])[None], A=np.zeros((1, 3)), b=np.array([3.0])),
        lower=0.0,
    )
    problem = sq.Problem(first, sq.Stage(sq.Cost(np.ones((2, 1))), lower=0.0))
    assert analysis.evaluate(problem, x).first_feasible == feasible


YIELDS = np.array([0.5, 1.0, 3.0])


def harvest(yields=YIELDS, probabilities=CHANCES):
    """Sow x at 1 for a utility of ln(1 + 4 yield · x) + √x. The cones are listed out of the order of their kinds."""
    root = sq.Cones(-np.outer([0, 0, 1.0], [0, 1]), np.array([0, 1.0, 0]), T=-np.eye(3, 1), powers=(0.5,))
    T = -4 * yields[:, None, None] * np.eye(3, 1, -2)
    log = sq.Cones(-np.outer([1.0, 0, 0], [1, 0]), np.array([0, 1.0, 1]), T=T, exponential=1)
    return sq.Problem(sq.Stage(sq.Cost(np.ones(1))), sq.Stage(sq.Cost(-np.ones(2)), cones=[root, log]), probabilities)


def harvest_costs(x, yields=YIELDS):
    return x - np.log1p(4 * yields * x) - np.sqrt(x)


def least(function):
    return optimize.minimize_scalar(function, bounds=(0, 10), options={"xatol": 1e-10})


@pytest.mark.parametrize("sparse", [None, True])
def test_evaluate_with_exponential_and_power_cones(sparse):
    problem = sq.sparsify(harvest(), sparse)
    assert isinstance(problem.second.cones.A, sq.Sparse) == bool(sparse)
    np.testing.assert_allclose(analysis.evaluate(problem, [2.0]).costs, harvest_costs(2), atol=1e-7)
    np.testing.assert_allclose(analysis.evaluate(problem, [1e-10]).costs, harvest_costs(1e-10), atol=1e-7)
    assert not analysis.evaluate(problem, [-0.1]).feasible.any()


def test_measures_with_exponential_and_power_cones():
    optimum = least(lambda x: CHANCES @ harvest_costs(x)).fun
    foreseen = [least(lambda x, known=known: harvest_costs(x, known)).fun for known in YIELDS]
    for_the_mean = least(lambda x: harvest_costs(x, CHANCES @ YIELDS)).x
    np.testing.assert_allclose(analysis.evpi(harvest()), optimum - CHANCES @ foreseen, atol=1e-7)
    np.testing.assert_allclose(analysis.vss(harvest()), CHANCES @ harvest_costs(for_the_mean) - optimum, atol=1e-7)

    averse = sq.solve(analysis.with_cvar(harvest(), 0.6, 1.0))
    np.testing.assert_allclose(averse.objective, least(lambda x: cvar(harvest_costs(x), 0.6)).fun, atol=1e-7)
    # The multipliers keep the order of the list: the root's t, then the logarithm's r.
    np.testing.assert_allclose(averse.duals.second.cones[:, 2:4].sum(axis=0), [-1, -1], atol=1e-6)


def test_intervals_with_exponential_and_power_cones():
    drawn = []

    def sample(key, count):
        drawn.append(np.asarray(jax.random.uniform(key, (count,), maxval=3)))
        return harvest(drawn[-1])

    found = analysis.confidence_intervals(sample, jax.random.key(0), 3, replications=2, candidate=np.ones(1))
    optima = [least(lambda x, yields=yields: CHANCES @ harvest_costs(x, yields)).fun for yields in drawn]
    np.testing.assert_allclose(found.optimal_values, optima, atol=1e-7)
    np.testing.assert_allclose(found.candidate_values, harvest_costs(1, np.array(drawn)) @ CHANCES, atol=1e-7)


@pytest.mark.parametrize(
    ("second_order", "exponential", "power", "switch", "feasible"),
    [
        ([5, 3, 4], [1, 1, np.e], [4, 9, -6], 0, True),
        ([5, 3, 4.001], [1, 1, np.e], [4, 9, -6], 0, False),
        ([5, 3, 4], [1.001, 1, np.e], [4, 9, -6], 0, False),
        ([5, 3, 4], [1, 1, np.e], [4, 9, -6.001], 0, False),
        ([0, 0, 0], [-1, -1e-12, 0], [-1e-12, 9, 0], 0, True),
        ([0, 0, 0], [1, 0, 9], [0, 0, 0], 0, False),
        ([0, 0, 0], [0, 0, 0], [-1, -1, 0], 0, False),
        ([0, 3, 4], [1, -1, 0], [0, -1, 5], np.inf, True),
    ],
)
def test_a_decision_is_tested_against_each_kind_of_cone(second_order, exponential, power, switch, feasible):
    b = np.where(np.isin(np.arange(9), [0, 5, 6]), switch, 0.0)
    first = sq.Stage(sq.Cost(np.zeros(9)), cones=sq.Cones(-np.eye(9), b, (3,), exponential=1, powers=(0.5,)))
    problem = sq.Problem(first, sq.Stage(sq.Cost(np.ones(1)), lower=0.0), CHANCES)
    assert analysis.evaluate(problem, np.r_[second_order, exponential, power] * 1.0).first_feasible == feasible

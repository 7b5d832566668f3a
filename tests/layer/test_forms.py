"""`layer.problem` is the user's problem. Clarabel solves both, so that no solve has to be compiled."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from scenarios import Case

import sqccqp_jax as sq
from bench.extensive import clarabel_unswitched, extensive_form
from sqccqp_jax.cvxpy import Layer

RNG = np.random.default_rng(0)
K = 4
PROBABILITIES = RNG.dirichlet(np.full(K, 5.0))
F = RNG.normal(size=(2, 3))
S = F.T @ F + np.eye(3)
WIDE = np.diag(np.arange(1.0, 7)) + 0.5

pytestmark = pytest.mark.filterwarnings("ignore:.*approximat", "ignore:.*may be inaccurate", "ignore:.*value_sparse")


def optimum(problem):
    answer = clarabel_unswitched(extensive_form(problem), tol=1e-9)
    assert answer.status in ("Solved", "AlmostSolved")
    return answer.objective


# Convex functions of x, y and a positive random vector.
ATOMS = {
    "abs": lambda x, y, w: cp.sum(cp.abs(x + y - w)),
    "norms": lambda x, y, w: cp.norm1(x) + cp.norm(y - w) + cp.norm_inf(x - y),
    "pnorm": lambda x, y, w: cp.pnorm(x - w, 3) - cp.pnorm(y + 2, 0.5) / 9,
    "norms by axis": lambda x, y, w: cp.sum(cp.norm(cp.vstack([x, y - w]), axis=1) + cp.norm(cp.vstack([x, y]), "fro")),
    "mixed_norm": lambda x, y, w: cp.mixed_norm(cp.vstack([x - w, y]).T, 2, 1),
    "nested": lambda x, y, w: cp.sum(cp.square(cp.pos(cp.norm(x) - y))) + cp.norm(x) - w @ y,
    "extremes": lambda x, y, w: cp.max(cp.hstack([x, y - w])) - cp.sum(cp.minimum(x, y, w)),
    "sum_largest": lambda x, y, w: cp.sum_largest(cp.hstack([x, y + w]), 2) - cp.sum_smallest(x, 2),
    "dotsort": lambda x, y, w: cp.dotsort(x - y, w),
    "cumulative": lambda x, y, w: cp.sum(cp.cummax(cp.cumsum(x) - w)) + cp.tv(y - w) + cp.ptp(x),
    "huber": lambda x, y, w: cp.sum(cp.huber(3 * x - w, 0.5) + cp.huber(y - x)),
    "quad_form across stages": lambda x, y, w: cp.quad_form(cp.hstack([x, y]), WIDE) - w @ y,
    "quad_form": lambda x, y, w: cp.quad_form(x, S) + cp.quad_form(y - x, S) + w @ x,
    "quad_over_lin": lambda x, y, w: cp.quad_over_lin(x - w, y[0] + 2),
    "powers": lambda x, y, w: cp.sum(cp.inv_pos(x + w) - cp.sqrt(y + w) + cp.power(y - x, 4)),
    "means": lambda x, y, w: -cp.geo_mean(x + w) - cp.harmonic_mean(y + 2) + cp.std(y - w) + cp.var(x),
    "random weights": lambda x, y, w: w @ cp.square(x - 1) + w[0] * cp.norm(x) + w @ cp.square(y),
    "of a parameter alone": lambda x, y, w: cp.sum(cp.square(w)) + cp.norm(w) + cp.sum_squares(x - y),
    "trivial powers": lambda x, y, w: cp.power(w, 1) @ x + cp.sum(cp.power(w, 0)),
    "kron and convolve": lambda x, y, w: cp.norm1(cp.kron(F, cp.diag(x))) + cp.sum_squares(cp.convolve(F[0], y) - w[0]),
    "exp and log": lambda x, y, w: cp.sum(cp.exp(x - w) - cp.log(y + w) - cp.log1p(x + y) + cp.power(2, y)) / 2,
    "entropies": lambda x, y, w: cp.sum(cp.rel_entr(x, w) + cp.kl_div(y + 1, x + w) - cp.entr(x)),
    "soft maxima": lambda x, y, w: cp.logistic(w @ y) + cp.sum(cp.log_sum_exp(cp.vstack([x, y - w]), axis=0)),
    "xexp": lambda x, y, w: cp.sum(cp.xexp(cp.pos(y + w))),
    "log_normcdf and loggamma": lambda x, y, w: cp.sum(cp.loggamma(x + w) - cp.log_normcdf(y + w)),
    "exp of a parameter alone": lambda x, y, w: cp.sum(cp.exp(w) - cp.log(w)) / 4 + cp.sum_squares(x - y),
    "exact powers": lambda x, y, w: sum(
        np.sign(p * (p - 1)) * cp.sum(cp.power(v, p, approx=False)) for v, p in ((x, 1.37), (y + w, 0.3), (x + w, -0.7))
    ),
    "exact pnorms": lambda x, y, w: sum(
        np.sign(p - 1) * cp.pnorm(v, p, approx=False) for v, p in ((x - w, 2.7), (y + w, 0.6), (x + 1, -1.3))
    ),
    "exact means": lambda x, y, w: (
        cp.inv_prod(x + 1) - cp.geo_mean(cp.hstack([x, y + w]), [1, 0, 2, 3, 1.5, 4], approx=False)
    ),
    "means by axis": lambda x, y, w: -w @ cp.geo_mean(cp.vstack([x, y + 1, x + y + 1]), [3, 1, 7], axis=0),
    "tall towers": lambda x, y, w: cp.sum(cp.abs(x - y) ** 1.37 - (y + w) ** 0.31 + (x + w) ** -1.7) + cp.pnorm(y, 1.9),
}


@pytest.mark.parametrize("place", ["objective", "expectation"])
@pytest.mark.parametrize("name", ATOMS)
def test_atom(name, place):
    def scenario(x, y, w):
        value, cost = ATOMS[name](x, y, w), cp.sum_squares(x - 1) + cp.sum_squares(y + 0.5) + 1
        if place == "objective":
            return cost + value, []
        return cost + 3 * x[0], [], value - x[0] - 5

    case = Case(scenario, [np.random.default_rng(1).uniform(0.5, 1.5, (K, 3))], [True])
    expected = case.extensive(PROBABILITIES)[0].value
    np.testing.assert_allclose(optimum(case.layer().problem(*case.values, probabilities=PROBABILITIES)), expected, 1e-6)


def test_a_random_huber_threshold_is_met_in_each_scenario():
    x, threshold, thresholds = cp.Variable(), cp.Parameter(nonneg=True), np.array([0.1, 3.0])
    layer = Layer(cp.Problem(cp.Minimize(cp.huber(x, threshold)), [x == 2]), [threshold], [x], [x])
    np.testing.assert_allclose(optimum(layer.problem(thresholds)), (2 * 0.1 * 2 - 0.1**2 + 2**2) / 2, 1e-7)


PATTERN = ([0, 1, 2], [1, 0, 0])
TARGET = RNG.normal(size=(3, 3))


@pytest.mark.parametrize(
    ("attributes", "value"),
    [
        ({}, TARGET),
        ({"symmetric": True}, TARGET + TARGET.T),
        ({"PSD": True}, S),
        ({"NSD": True}, -S),
        ({"diag": True}, np.diag([1.0, -2, 3])),
        ({"sparsity": PATTERN}, scipy.sparse.coo_array(([1.0, -2, 3], PATTERN), (3, 3))),
    ],
    ids=lambda each: next(iter(each), "plain") if isinstance(each, dict) else "",
)
def test_matrix_parameter(attributes, value):
    X, M = cp.Variable((3, 3)), cp.Parameter((3, 3), **attributes)

    def problem(M):
        return cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET) + cp.trace(M @ X)), [M @ X[:, 0] <= 0.1])

    np.testing.assert_allclose(optimum(Layer(problem(M), [M]).problem(value)), problem(value).solve(cp.CLARABEL), 1e-6)


def test_a_random_covariance_and_random_bounds():
    covariance, cap = cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    covariances, caps = np.stack([S, np.eye(3)]), np.array([[0.1, 5, 5], [5, 0.2, 5]])

    def problem(covariance, cap):
        x, z = cp.Variable(3), cp.Variable(3, bounds=[0, cap])
        return cp.Problem(cp.Minimize(cp.quad_form(x, covariance) - 4 * cp.sum(z)), [z <= x])

    scenario = problem(covariance, cap)
    layer = Layer(scenario, [covariance, cap], first_stage=scenario.variables())
    expected = problem(covariances.mean(axis=0), caps.min(axis=0)).solve(cp.CLARABEL)
    np.testing.assert_allclose(optimum(layer.problem(covariances, caps)), expected, 1e-6)


def test_the_structure_that_one_would_write_by_hand():
    x, y = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    price, demand, freight = cp.Parameter(3), cp.Parameter(3), cp.Parameter(3)
    cost = freight @ x + cp.quad_form(x, S) + cp.sum_squares(y) - price @ y
    scenario = cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 9, y <= x, 2 * y <= demand])
    layer = Layer(scenario, [price, demand, freight], [x, y], [x])
    demands, freights = RNG.uniform(size=(2, K, 3))
    problem = layer.problem(np.ones(3), demands, freights, probabilities=PROBABILITIES)

    first, second = problem.first, problem.second
    assert first.cones.sizes == (4,) and first.cost.q.shape == (4,) and second.cones is None
    np.testing.assert_allclose(first.cost.q[:3], PROBABILITIES @ freights)
    np.testing.assert_allclose(first.cost.P[:3, :3], 2 * S)
    np.testing.assert_allclose(second.cost.P_diag, [2, 2, 2])
    np.testing.assert_allclose(second.cost.q, [-1, -1, -1])
    np.testing.assert_allclose(second.lower, [0, 0, 0])
    np.testing.assert_allclose(second.upper, demands / 2)
    np.testing.assert_allclose(second.ineq.A, np.eye(3))
    np.testing.assert_allclose(second.ineq.T, -np.eye(3, 4))


def test_a_long_chain_is_sparse():
    x, y, load = cp.Variable(), cp.Variable(400), cp.Parameter(400)
    scenario = cp.Problem(cp.Minimize(x + cp.sum_squares(y) - load @ y), [cp.diff(y) <= x])
    layer, loads = Layer(scenario, [load], [x], [x]), RNG.normal(size=(K, 400))
    problem = layer.problem(loads)
    assert isinstance(problem.second.ineq.A, sq.Sparse) and problem.second.ineq.A.values.shape == (2 * 399,)
    Y = cp.Variable((K, 400))
    whole = cp.Problem(cp.Minimize(x + cp.sum(cp.square(Y) - cp.multiply(loads, Y)) / K), [cp.diff(Y, axis=1) <= x])
    np.testing.assert_allclose(optimum(problem), whole.solve(cp.CLARABEL), 1e-6)

"""Models that need exponential and power cones."""

import warnings

import chex
import cvxpy as cp
import jax
import numpy as np
import pytest
from scenarios import Case

import sqccqp_jax as sq
from bench.extensive import clarabel_unswitched, extensive_form
from sqccqp_jax.cvxpy import Layer

WEIGHTS = np.array([[0.2, 0.1], [0.1, 0.4], [0.3, 0.2], [0.15, 0.2], [0.25, 0.1]])


def test_kelly_bets_in_proportion_to_the_chances_whatever_the_odds():
    stakes, payout = cp.Variable(3), cp.Parameter(3)
    layer = Layer(cp.Problem(cp.Maximize(cp.log(payout @ stakes)), [cp.sum(stakes) == 1]), [payout], [stakes], [stakes])
    odds, chances = np.array([2.0, 3.5, 9]), np.array([0.5, 0.3, 0.2])

    def bets(chances):
        result = layer(np.diag(odds), probabilities=chances)
        return result.variables[0], result

    jacobian, result = jax.jacrev(bets, has_aux=True)(chances)
    assert result.status == sq.Status.SOLVED
    np.testing.assert_allclose(result.variables[0], chances, atol=1e-7)
    np.testing.assert_allclose(result.objective, chances @ np.log(odds * chances), atol=1e-8)
    np.testing.assert_allclose(jacobian, np.eye(3) - chances[:, None], atol=1e-6)


def test_entropic_risk_by_a_constraint_in_expectation():
    risk, loss, losses = cp.Variable(), cp.Parameter(), np.array([-1.0, 0.5, 2, 4])
    bound = cp.exp(loss - risk) <= 1
    result = Layer(cp.Problem(cp.Minimize(risk), [bound]), [loss], [risk], [risk], [bound])(losses)
    assert result.status == sq.Status.SOLVED
    np.testing.assert_allclose([result.objective, result.duals[0]], [np.log(np.exp(losses).mean()), 1], rtol=1e-7)


def stated_cones(x, y, w):
    """Each of them binds. The last two have only first-stage variables, and one of those is random."""
    pairs = cp.vstack([y[:2], x[:2] + 1])
    bases = cp.vstack([y[:2] + 1, w[:2], x[1:3] + 2, w[2:4], np.ones(2)])
    return cp.sum_squares(x - 3) + cp.sum_squares(y - 3 * w), [
        cp.ExpCone(pairs, np.array([[1.0, 2], [3, 1]]), np.array([[9.0, 5], [8, 30]])),
        cp.PowCone3D(w[:2], np.full(2, 4.0), y[2:4], [0.3, 0.8]),
        cp.PowConeND(bases.T, y[4:], WEIGHTS.T, axis=1),
        cp.PowConeND(cp.hstack([w[0], 4 - x[2], 1, 2, x[3]]), x[4], WEIGHTS[:, 0]),
        cp.PowCone3D(x[0], 1, x[5], 0.4),
    ]


@pytest.mark.filterwarnings("ignore:.*may be inaccurate")
def test_the_duals_of_stated_cones():
    """They are in the dual cones, at right angles to the arguments, and balance the cost."""
    values, probabilities = np.random.default_rng(0).uniform(1, 2, (3, 6)), np.array([0.2, 0.3, 0.5])
    case = Case(stated_cones, [values], [True], size=6)
    result = case.layer()(values, probabilities=probabilities)
    assert result.status == sq.Status.SOLVED

    x, ys = cp.Variable(6), [cp.Variable(6) for _ in values]
    scenarios = [stated_cones(x, y, w) for y, w in zip(ys, values, strict=True)]
    lagrangian, duals = probabilities @ cp.hstack([cost for cost, _ in scenarios]), jax.device_get(result.duals)
    x.value = np.asarray(result.variables[0])
    for k, (y, (_, cones)) in enumerate(zip(ys, scenarios, strict=True)):
        y.value = np.asarray(result.variables[1][k])
        own = [*(tuple(part[k] for part in dual) for dual in duals[:4]), tuple(part / 3 for part in duals[4])]
        for cone, dual in zip(cones, own, strict=True):
            assert [part.shape for part in dual] == [argument.shape for argument in cone.args]
            product = sum(cp.sum(cp.multiply(*pair)) for pair in zip(dual, cone.args, strict=True))
            np.testing.assert_allclose(product.value, 0, atol=1e-6)
            lagrangian -= product
        (u, v, w), (bases, z) = own[0], own[2]
        assert np.all(u * (np.log(w / -u) + 1) <= v + 1e-7)
        assert np.all(np.prod((bases / WEIGHTS.T) ** WEIGHTS.T, axis=1) >= np.abs(z) - 1e-7)
    assert all(np.abs(dual[0]).max() > 0.01 for dual in duals)
    np.testing.assert_allclose(cp.Problem(cp.Minimize(lagrangian)).solve(cp.CLARABEL), result.objective, rtol=1e-7)
    np.testing.assert_allclose(case.extensive(probabilities)[0].value, result.objective, rtol=1e-7)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x, level: cp.log(x) >= level - 1,
        lambda x, level: cp.ExpCone(level - 1, 1, x),
        lambda x, level: cp.PowCone3D(x, 1, level, 0.3),
        lambda x, level: cp.PowConeND(cp.hstack([x, np.ones(4)]), level, WEIGHTS[:, 0]),
    ],
    ids=["log", "ExpCone", "PowCone3D", "PowConeND"],
)
def test_conflicts(constraint):
    """At x = 1 each says that the level is at most 1, or at most 1 + e if it gives way by e."""
    x, level, levels = cp.Variable(bounds=[0, 1]), cp.Parameter(), np.array([0.5, 3, 0.2])
    layer = Layer(cp.Problem(cp.Minimize(x), [x <= 5, constraint(x, level)]), [level], [x], [x])
    with pytest.warns(sq.SolverWarning, match=r"by how much:\n  constraints\[1\], .*, in scenario 1$"):
        assert layer(levels).status == sq.Status.INFEASIBLE
    chex.assert_trees_all_close(layer.conflicts(levels)[1].ravel(), np.array([0, 2.0, 0]), atol=1e-4)


@pytest.mark.parametrize("p", [-1.7, -1, 0.31, 0.5, 4 / 3, 1.37, 1.5, 1.6, 2, 3, 4, 6, 16, 18])
def test_a_power_has_the_value_and_the_domain_that_cvxpy_gives_it(p):
    """CVXPY takes a negative base for some exponents above 1, and not for others."""
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1.5, -2]) + np.sign(p * (p - 1)) * cp.sum(x**p)))
    found = clarabel_unswitched(extensive_form(Layer(problem).problem()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL)
    np.testing.assert_allclose(found.objective, problem.solution.opt_val, rtol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("p", "powers"), [(0.25, ()), (0.31, (0.31,)), (1.5, (2 / 3,)), (2.77, ()), (4, ())])
def test_the_form_of_a_power(p, powers):
    x = cp.Variable()
    cones = Layer(cp.Problem(cp.Minimize(np.sign(p - 1) * x**p))).problem().first.cones
    assert (cones.powers if cones else ()) == pytest.approx(powers)


@pytest.mark.filterwarnings("error")
def test_exponents_are_not_rounded_and_nothing_warns():
    x, p = cp.Variable(3), np.pi
    cost = cp.sum(x**p) + cp.pnorm(x, p) - cp.geo_mean(x[:2], [1, p - 1]) + cp.sum(cp.inv_pos(x) - cp.sqrt(x))
    stage = Layer(cp.Problem(cp.Minimize(cost), [cp.sum_squares(x) <= 9, cp.norm(x) <= 2])).problem().first
    np.testing.assert_allclose(stage.cones.powers, np.full(7, 1 / p), rtol=1e-14)
    assert stage.cones.sizes == (3, 3, 3, 4) and stage.quad.b.shape == (4,)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "function",
    [
        lambda x: cp.sum(x**1.37) + cp.log_sum_exp(x) + cp.sum_squares(x - 1) + 2,
        lambda x: cp.geo_mean(x, [1, 2, 4], approx=False) + cp.min(x) + cp.log(x[0] + 1) - 3,
    ],
    ids=["convex", "concave"],
)
def test_perspective(function):
    x, s, point = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True), np.array([1.0, 2, 4])
    value = cp.perspective(function(x), s)
    objective = cp.Minimize(value) if value.is_convex() else cp.Maximize(value)
    result = Layer(cp.Problem(objective, [x == point, s == 2.5]))()
    assert result.status == sq.Status.SOLVED
    np.testing.assert_allclose(result.objective, 2.5 * function(cp.Constant(point / 2.5)).value, rtol=1e-7)


def test_geometric_means_of_different_lengths():
    """CVXPY itself cannot put their exact forms into one problem."""
    x = cp.Variable(7)
    means = cp.geo_mean(x[:3], approx=False) + cp.geo_mean(x[3:], [1, 2, 3, 4], approx=False)
    result = Layer(cp.Problem(cp.Maximize(means), [cp.sum(x[:3]) == 3, cp.sum(x[3:]) == 10]), [], [x])()
    assert result.status == sq.Status.SOLVED
    np.testing.assert_allclose(result.variables[0], [1, 1, 1, 1, 2, 3, 4], rtol=1e-6)

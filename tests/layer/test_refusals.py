"""What a layer cannot take is named."""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest

from sqccqp_jax.cvxpy import Layer

x, y = cp.Variable(2, name="x"), cp.Variable(2, name="y")
price, demand = cp.Parameter(2, name="price"), cp.Parameter(2, name="demand")
share = cp.Parameter(name="share", value=0.3)
cone = cp.SOC(x[0], y)
PROBLEM = cp.Problem(cp.Minimize(cp.sum(x) - price @ y), [y <= x, y <= demand, cone])


@pytest.mark.parametrize(
    ("cost", "constraints", "message"),
    [
        (0, [x >= 0, cp.diag(x) >> 0], r"^diag_vec\(.* >> 0 needs a semidefinite cone"),
        (cp.exp(cp.lambda_max(cp.diag(x - price))), [], r"^lambda_max\(.*\) needs a semidefinite cone"),
        (0, [cp.sum(cp.log(x)) + cp.log_det(cp.diag(y)) >= 1], r"^log_det\(.*\) needs a semidefinite cone"),
        (cp.trace(cp.Variable((2, 2), PSD=True, name="gram")), [], "^gram needs a semidefinite cone"),
        (cp.perspective(cp.lambda_max(cp.diag(x)), cp.Variable(nonneg=True)), [], "^perspective.* semidefinite"),
        (0, [cp.PowCone3D(x, y, np.ones(2), share)], "exponent .* holds share"),
        (0, [cp.PowConeND(x, 1, cp.hstack([share, 1 - share]))], "exponent .* holds share"),
        (cp.transforms.indicator([cp.PowCone3D(x, y, np.ones(2), share)]), [], "exponent .* holds share"),
        (0, [cp.PowConeND(x[:1], 1, np.ones(1))], "only one base"),
        (cp.Variable(boolean=True, name="open"), [], "open is an integer"),
        (0, [cp.FiniteSet(x, [1, 2])], "integer"),
        (cp.abs(cp.Variable(complex=True, name="voltage")), [], "voltage is complex"),
        (cp.multiply(price, price) @ x, [], "objective.* not DPP"),
        (0, [price[0] * price[1] * x[0] <= 1], r"constraint price\[0\].* not DPP"),
        (0, [cp.norm(x) >= 1], "constraint .* DCP"),
        (demand @ x, [], "demand is missing"),
    ],
)
def test_problems(cost, constraints, message):
    with pytest.raises(ValueError, match=message):
        Layer(cp.Problem(cp.Minimize(price @ x + cost), constraints), [price], [x])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"problem": PROBLEM.objective}, TypeError, "cvxpy.Problem"),
        ({"parameters": [price, demand, price]}, ValueError, "price is repeated"),
        ({"first_stage": x}, TypeError, "first_stage must be a list"),
        ({"first_stage": [x[0]]}, TypeError, "first_stage must be a list"),
        ({"variables": [cp.Variable(name="other")]}, ValueError, "other, which is not part"),
        ({"in_expectation": [y <= x]}, ValueError, "in_expectation holds y <= x, which is not part"),
        ({"in_expectation": [cone]}, ValueError, "in_expectation takes"),
        ({"in_expectation": PROBLEM.constraints[:1], "first_stage": []}, ValueError, "only one stage"),
    ],
)
def test_arguments(change, error, message):
    with pytest.raises(error, match=message):
        Layer(**{"problem": PROBLEM, "parameters": [price, demand], "variables": [x], "first_stage": [x]} | change)


@pytest.mark.parametrize(
    ("first_stage", "shapes", "probabilities", "message"),
    [
        ([x], [(2,)], None, "missing for demand"),
        ([x], [(2,), (2,), (2,)], None, r"3 values.*\[price, demand\]"),
        ([x], [(2,), (4, 3)], None, r"demand has a value of shape \(4, 3\)"),
        ([x], [(2,), (0, 2)], None, "demand .* at least one scenario"),
        ([x], [(3, 2), (4, 2)], np.ones(4), "price has 3 scenarios, but demand has 4"),
        ([x], [(2,), (4, 2)], np.ones((4, 1)), "probabilities has shape"),
        ([x], [(2,), (3, 4, 2)], None, "demand .* jax.vmap"),
        ([x], [(2,), (4, 2)], np.ones((3, 4)), "probabilities .* jax.vmap"),
        ([], [(2,), (3, 4, 2)], None, "demand .* jax.vmap"),
        ([], [(3, 2), (4, 2)], None, "demand has 4 problems in its batch, but price has 3"),
        ([], [(2,), (2,)], np.ones(1), "only one stage"),
    ],
)
def test_values(first_stage, shapes, probabilities, message):
    with pytest.raises(ValueError, match=message):
        Layer(PROBLEM, [price, demand], [x], first_stage)(*map(np.ones, shapes), probabilities=probabilities)


@pytest.mark.parametrize(
    ("attribute", "setting", "good", "bad"),
    [
        ("nonneg", True, np.eye(2), -np.eye(2)),
        ("neg", True, -np.ones((2, 2)), -np.eye(2)),
        ("bounds", [0, 1], np.eye(2), 2 * np.eye(2)),
        ("diag", True, np.eye(2), np.ones((2, 2))),
        ("symmetric", True, np.ones((2, 2)), np.tri(2)),
        ("PSD", True, np.ones((2, 2)), 1 - np.eye(2)),
    ],
)
def test_attributes(attribute, setting, good, bad):
    weight = cp.Parameter((2, 2), name="weight", **{attribute: setting})
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(y - weight @ x))), [weight], [x], [x])
    with pytest.raises(ValueError, match=f"weight is declared with `{attribute}`"):
        layer(np.stack([good, bad]))
    constants = jax.jit(jax.vmap(lambda value: layer.problem(value).first.cost.constant))(np.stack([good, bad]))
    assert constants.tolist() == [0, np.inf]


def test_without_cvxpy_the_import_says_what_to_install():
    code = "import sys; sys.modules['cvxpy'] = None; import sqccqp_jax.cvxpy"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'cvxpy>=1.9'" in run.stderr


@pytest.mark.parametrize("value", [None, np.eye(2)])
@pytest.mark.parametrize("outer", [lambda risk: cp.maximum(risk, 1), lambda risk: cp.pos(risk - 1)])
def test_a_matrix_parameter_that_cvxpy_would_fix(outer, value):
    covariance = cp.Parameter((2, 2), PSD=True, name="covariance", value=value)
    with pytest.raises(ValueError, match="covariance"):
        Layer(cp.Problem(cp.Minimize(outer(cp.quad_form(x, covariance)) + price @ x)), [price, covariance], [x])
    np.testing.assert_equal(covariance.value, value)


def _with_a_bound(data):
    data["lower_bounds"] = np.zeros(data[cp.settings.A].shape[1])


def _with_a_row_uncounted(data):
    data[cp.settings.DIMS].nonneg -= 1


def _with_another_rhs(data):
    data[cp.settings.B] = data[cp.settings.B] + 1


def _with_a_cone_uncounted(data):
    data[cp.settings.DIMS].exp -= 1


def _with_another_exponent(data):
    data[cp.settings.DIMS].p3d[0] /= 2


@pytest.mark.parametrize(
    "change", [_with_a_bound, _with_a_row_uncounted, _with_another_rhs, _with_a_cone_uncounted, _with_another_exponent]
)
def test_a_canonical_form_that_is_not_as_expected(change, monkeypatch):
    original = cp.Problem.get_problem_data

    def changed(*arguments, **keywords):
        data, *rest = original(*arguments, **keywords)
        change(data)
        return data, *rest

    monkeypatch.setattr(cp.Problem, "get_problem_data", changed)
    with pytest.raises(ValueError, match="gave a form that the layer cannot read"):
        Layer(cp.Problem(cp.Minimize(price @ x), [cp.log(x) >= cp.power(y, 1.37) + demand]), [price, demand], [x])

"""A limit on a sum of squares reaches the solver as a quadratic row, which is right at any size."""

import chex
import cvxpy as cp
import jax
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax.cvxpy import Layer

GAIN = np.array([2.0, -3, 6])
RADII = {"float32": [1e-4, 1e-2, 1, 1e4], "float64": [1e-9, 1e-6, 1, 1e9]}
TOLERANCE = {"float32": 1e-3, "float64": 1e-6}
FORMS = {
    "sum_squares": cp.sum_squares,
    "square": lambda x: cp.sum(cp.square(x)),
    "quad_form": lambda x: cp.quad_form(x, np.eye(3)),
    "quad_over_lin": lambda x: cp.quad_over_lin(2 * x, 4),
    "rotated": lambda x: cp.sum_squares(np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]) @ x),
}


@pytest.mark.parametrize("dtype", RADII)
@pytest.mark.parametrize("form", FORMS)
def test_a_ball_of_any_radius(form, dtype):
    x, gain, limit = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    layer = Layer(cp.Problem(cp.Maximize(gain @ x), [FORMS[form](x) <= limit]), [gain, limit], [x])
    for radius in RADII[dtype]:
        result = layer(GAIN.astype(dtype), np.asarray(radius**2, dtype))
        assert result.status == sq.Status.SOLVED
        np.testing.assert_allclose(result.variables[0], radius * GAIN / 7, rtol=TOLERANCE[dtype])


@pytest.mark.parametrize("radius", RADII["float64"])
def test_in_both_stages_with_a_derivative(radius):
    """|x| ≤ r and |y − x| ≤ r, so the best y is twice the best x."""
    x, y, gain, limit = cp.Variable(3), cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Maximize(gain @ y), [cp.sum_squares(x) <= limit, cp.sum_squares(y - x) <= limit])
    layer, gains = Layer(problem, [gain, limit], [y], first_stage=[x]), np.outer([1, 3], GAIN)
    given = layer.problem(gains, radius**2)
    assert [(stage.quad.b.shape[-1], stage.cones) for stage in (given.first, given.second)] == [(1, None)] * 2

    found = jax.jvp(lambda r: layer(gains, r**2).variables[0], (float(radius),), (1.0,))
    best = np.tile(2 * GAIN / 7, (2, 1))
    chex.assert_trees_all_close(found, (radius * best, best), rtol=1e-6)

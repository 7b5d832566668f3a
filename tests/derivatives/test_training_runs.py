"""Batches as large as a training run's, in which a fault of one problem in a thousand shows."""

import jax
import numpy as np
import pytest

import sqccqp_jax as sq


def test_float32_gradients_on_rows_that_repeat_and_leave_no_interior():
    """A projection onto two planes, each of which is stated several times, and once as a pair of inequalities."""
    rng, count = np.random.default_rng(3), 2000
    points, weights = np.float32(rng.normal(size=(2, count, 4)))
    planes, offsets = np.float32(rng.normal(size=(count, 2, 4))), np.float32(rng.normal(size=(count, 2)))
    equal, below = np.float32([[1, 0], [0, 1], [0, 2], [1, -1]]), np.float32([[1, 0], [-1, 0], [0, 4], [0, -1]])

    def projected(point, weight, A, b):
        rows = sq.Linear(equal @ A, equal @ b), sq.Linear(below @ A, below @ b)
        solution = sq.solve(sq.Problem(sq.Stage(sq.Cost(-point, P_diag=1.0), *rows)))
        return weight @ solution.x, solution.status == sq.Status.SOLVED

    gradients, solved = jax.vmap(jax.grad(projected, has_aux=True))(points, weights, planes, offsets)
    along = weights - (np.linalg.pinv(np.float64(planes)) @ planes @ weights[..., None])[..., 0]
    assert solved.mean() > 0.99
    np.testing.assert_allclose(gradients[solved], along[solved], atol=1e-2)


@pytest.mark.parametrize("smoothing", [1.0, 0.1, 1e-3])
def test_smoothed_paths_on_a_grid_never_cycle(smoothing, side=5):
    nodes = np.arange(side**2).reshape(side, side)
    tails, heads = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()], np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    unit = np.eye(side**2)
    flow = sq.Linear(unit[:, tails] - unit[:, heads], unit[0] - unit[-1])

    def path(costs):
        return sq.solve(sq.Problem(sq.Stage(sq.Cost(costs), eq=flow, lower=0.0, upper=1.0)), smoothing=smoothing)

    costs = np.random.default_rng(0).normal(size=(2000, tails.size))
    found = jax.vmap(path)(costs)
    assert not found.status.any()
    assert found.iterations.max() <= 30
    # On the barrier's minimiser, its gradient is a combination of the rows.
    slopes = costs - smoothing / found.x + smoothing / (1 - found.x)
    np.testing.assert_allclose(slopes @ (np.eye(tails.size) - np.linalg.pinv(flow.A) @ flow.A), 0, atol=1e-3)

"""Each mode and nesting of transforms, and degenerate points, against closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.awkward import SHAPES, STATUSES, awkward_case
from tests.checks import shortfall

DEMAND = jnp.array([2.0, 4.0])


def projection(point):
    disc = sq.Quadratic(np.eye(2)[None], np.zeros((1, 2)), np.array([0.5]))
    return sq.solve(sq.Problem(sq.Stage(sq.Cost(-point, P_diag=np.ones(2)), quad=disc)), tol=1e-11).x


@pytest.mark.parametrize(
    ("outer", "inner"), [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd), (jax.jacrev, jax.jacrev)]
)
def test_second_derivatives_of_a_projection(outer, inner):
    point = jnp.array([3.0, 4.0])
    expected = jax.hessian(lambda p: p / jnp.linalg.norm(p))(point)
    chex.assert_trees_all_close(jax.jit(outer(inner(projection)))(point), expected, atol=1e-7)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_objective_falls_by_the_duals(self):
        gradient = self.variant(jax.grad(lambda demand: sq.solve(shortfall(demand)).objective))(DEMAND)
        chex.assert_trees_all_close(gradient, np.array([0.25, 1.25]), atol=1e-7)


def test_through_a_scan_of_warm_started_batches_with_failures():
    def loss(demand):
        def step(previous, y_max):
            def member(y_max, start):
                return sq.solve(shortfall(demand, x_max=1.0, y_max=y_max), warm_start=start)

            batch = jax.vmap(member)(y_max, previous)
            return batch, jnp.where(batch.status == sq.Status.SOLVED, batch.y[:, 1, 0] ** 2 + batch.objective, 0).sum()

        limits = jnp.array([[5.0, 0.0, jnp.nan], [0.0, 5.0, 5.0]])
        blank = jax.tree.map(
            lambda leaf: jnp.zeros((3, *leaf.shape), leaf.dtype), jax.eval_shape(sq.solve, shortfall())
        )
        return jax.lax.scan(step, blank, limits)[1].sum()

    # Three members solve, each with y = demand − 1.
    chex.assert_trees_all_close(jax.jit(jax.grad(loss))(DEMAND), 3 * np.array([0.5, 6 + 1.5]), atol=1e-5)


def test_bounds_and_kinks():
    slopes = jax.jit(jax.grad(lambda *data: sq.solve(shortfall(data[0], x_min=data[1], x_max=data[2])).x[0], (0, 1, 2)))
    for x_min, x_max, expected in [(-np.inf, 1e20, (0, 0)), (0.0, 1.0, (0, 1)), (1.0, 1.0, (0, 1)), (1.8, 1.8, (1, 0))]:
        np.testing.assert_allclose(slopes(DEMAND, x_min, x_max)[1:], expected, atol=1e-6)
    assert 0 <= slopes(jnp.array([1.0, 3.0]), -np.inf, np.inf)[0][0] <= 0.25


def test_gradients_are_finite_at_degenerate_points_and_zero_at_failures():
    @jax.jit
    @jax.grad
    def gradient(problem):
        solution = sq.solve(problem)
        return solution.x.sum() + solution.y.sum() + solution.objective + solution.duals.second.eq.sum()

    for kind, status in STATUSES.items():
        found = gradient(awkward_case(SHAPES["mixed"], kind, 1).problem)
        chex.assert_tree_all_finite(found)
        assert any(np.any(leaf) for leaf in jax.tree.leaves(found)) == (status == "SOLVED")


def test_smoothing_gives_an_lp_true_slopes():
    def position(price, mu):
        """Minimises price · x − μ ln x − μ ln(1 − x)."""
        return sq.solve(sq.Problem(sq.Stage(sq.Cost(price[None]), lower=0.0, upper=1.0)), smoothing=mu).x[0]

    def exact(price, mu):
        return (price + 2 * mu - jnp.sqrt(price**2 + 4 * mu**2)) / (2 * price)

    found, expected = (jax.jit(jax.value_and_grad(function, (0, 1))) for function in (position, exact))
    for price, mu in [(1.0, 0.1), (-2.0, 1e-4), (0.5, 100.0)]:
        chex.assert_trees_all_close(found(price, mu), expected(price, mu), rtol=1e-5, atol=1e-10)

"""Derivatives in every field, against differences of tightly converged solves."""

import chex
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.families import portfolio
from tests.checks import all_sparse, changed, qcqp


def with_every_field(seed=1):
    problem = changed(qcqp(seed), "second.cost.P_diag", np.full((5, 5), 0.5))
    problem = changed(problem, "first.cost.P_diag", np.full(4, 0.3))
    return changed(changed(problem, "second.upper", np.full(5, 0.7)), "second.lower", np.full((5, 5), -0.7))


def loss(problem, smoothing=None, tol=1e-12):
    solution = sq.solve(problem, tol=tol, smoothing=smoothing)
    return sum(
        jnp.sin(leaf + 0.3).sum()
        for leaf in jax.tree.leaves((solution.x, solution.y, solution.objective, solution.duals))
    )


both = jax.jit(jax.value_and_grad(loss))
PROBLEMS = {"per scenario": with_every_field, "shared": lambda: portfolio(4, assets=5)}


@pytest.mark.parametrize(("name", "smoothing"), [("per scenario", None), ("per scenario", 0.01), ("shared", None)])
def test_every_field(name, smoothing):
    problem, rng = jax.tree.map(np.asarray, PROBLEMS[name]()), np.random.default_rng(0)
    leaves, tree = jax.tree.flatten(problem)
    for index, (path, gradient) in enumerate(jax.tree.leaves_with_path(both(problem, smoothing)[1])):
        direction = rng.normal(size=gradient.shape)
        if path[-1].name == "P":
            np.testing.assert_allclose(gradient, gradient.mT, atol=1e-12)

        def at(step, index=index, direction=direction):
            return both(
                tree.unflatten([*leaves[:index], leaves[index] + step * direction, *leaves[index + 1 :]]), smoothing
            )[0]

        difference = (at(1e-6) - at(-1e-6)) / 2e-6
        np.testing.assert_allclose(np.vdot(gradient, direction), difference, rtol=1e-5, atol=1e-5, err_msg=str(path))


def test_sparse_gradients_are_the_dense_ones():
    problem = jax.tree.map(np.asarray, with_every_field())
    dense, sparse = both(problem, None)[1], both(all_sparse(problem), None)[1]
    chex.assert_trees_all_close(sparse, all_sparse(dense), rtol=1e-6, atol=1e-7)


def float32_error(seed):
    problem = jax.tree.map(np.asarray, with_every_field(seed))
    single = both(jax.tree.map(np.float32, problem), None, None)[1]
    assert {leaf.dtype.name for leaf in jax.tree.leaves(single)} == {"float32"}
    found, expected = (jax.flatten_util.ravel_pytree(tree)[0] for tree in (single, both(problem, None)[1]))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_float32_gradients():
    assert float32_error(1) <= 1e-2
    assert np.median([float32_error(seed) for seed in range(21)]) <= 1e-3

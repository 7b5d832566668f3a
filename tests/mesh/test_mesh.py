import chex
import jax
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.exchange import collectives
from bench.families import portfolio, random_qcqp, random_tree
from tests.checks import all_sparse, assert_optimal, changed, qcqp, status

MESH = jax.make_mesh((2, 2), ("hosts", "cores"))


def test_uneven_shares_and_failures_in_one_share():
    problem = qcqp()
    solution = sq.solve(problem, mesh=MESH)
    assert_optimal(problem, solution)
    chex.assert_shape(solution.y, (5, 5))
    for value, expected in ((-1e3, "INFEASIBLE"), (np.nan, "INVALID_DATA")):
        problem.second.ineq.b[4, 0] = value
        with pytest.warns(sq.SolverWarning, match=expected):
            assert status(sq.solve(problem, mesh=MESH)) == expected


def test_sparse_gradients_count_shared_data_once():
    problem = all_sparse(portfolio(7, assets=4))

    def loss(problem, mesh):
        solution = sq.solve(problem, mesh=mesh, tol=1e-11)
        return solution.x @ np.arange(4.0) + (solution.y**2).sum() + solution.objective

    alone, spread = (jax.jit(jax.grad(loss), static_argnums=1)(problem, mesh) for mesh in (None, MESH))
    chex.assert_trees_all_close(spread, alone, rtol=1e-5, atol=1e-6)


def test_sharded_data_stays_where_it_is():
    problem = random_qcqp(400, 3, 4, 1, 2, 1)
    by_scenario = jax.sharding.NamedSharding(MESH, jax.sharding.PartitionSpec(MESH.axis_names))
    second = jax.tree.map(
        lambda leaf: jax.device_put(leaf, by_scenario) if np.shape(leaf)[:1] == (400,) else leaf, problem.second
    )
    sharded = changed(problem, "second", second)
    compiled = jax.jit(lambda data: sq.solve(data, mesh=MESH)).lower(sharded).compile()
    kinds, _, sizes = zip(*collectives(compiled.as_text()), strict=True)
    assert set(kinds) == {"all-reduce"}
    assert max(sizes) < 400 * 8
    solution = compiled(sharded)
    assert {shard.data.shape for shard in solution.y.addressable_shards} == {(100, 4)}
    assert_optimal(problem, solution)


def test_under_an_explicit_mesh_gradients_are_sharded_as_their_data():
    problem = random_qcqp(8, 2, 2, 0, 1, 0)
    with jax.set_mesh(MESH):
        q = jax.device_put(problem.second.cost.q, jax.P(MESH.axis_names))
        gradient = jax.grad(lambda q: (sq.solve(changed(problem, "second.cost.q", q), mesh=MESH).y ** 2).sum())
        assert jax.jit(gradient).lower(q).out_info.sharding.spec[0] == MESH.axis_names


@pytest.mark.parametrize("parents", [(9, 2), (3, [2, 0, 2, 2, 1], 2)], ids=["even", "uneven"])
def test_subtrees_are_shared_out(parents):
    tree = random_tree(parents, [3] * (len(parents) + 1), quad=0)

    def loss(tree, mesh):
        solution = sq.solve(tree, mesh=mesh, tol=1e-11)
        return sum((y**2).sum() for y in solution.y) + solution.objective, solution

    alone, spread = (jax.jit(jax.grad(loss, has_aux=True), static_argnums=1)(tree, mesh) for mesh in (None, MESH))
    assert_optimal(tree, spread[1])
    chex.assert_trees_all_close(spread[0], alone[0], rtol=1e-5, atol=1e-6)

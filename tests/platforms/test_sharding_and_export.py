"""The ways in which users shard, export and debug their own programs."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax import control, hilbert
from sqccqp_jax._native import library
from tests.checks import all_sparse, shortfall

EXPLICIT = jax.make_mesh((4,), ("batch",))
AUTOMATIC = jax.make_mesh((4,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
SCALES = np.linspace(1, 2, 8)


def arrays(scale, form=lambda problem: problem):
    return sq.solve(form(shortfall(scale * jnp.array([2.0, 4.0])))).x[0] / 1.5


def path(scale):
    one = np.ones((1, 1))
    stage = control.Stage(0 * one, one, 1.0, control.Integral(R=one, Q_final=one), initial=scale[None])
    return 2 * control.solve(stage, steps=3).x.states[-1, 0]


def operators(scale):
    cost = hilbert.Quadratic(lambda v: v, -scale * jnp.ones(2))
    return hilbert.solve(hilbert.Stage(hilbert.Space(np.zeros(2)), cost)).x[0]


IDENTITIES = {"dense": arrays, "sparse": lambda s: arrays(s, all_sparse), "control": path, "operators": operators}
"""Each returns its argument, by way of a solve."""


def loss(identity):
    return lambda weight, scales: (jax.vmap(lambda scale: identity(weight * scale))(scales) ** 2).sum()


def assert_right(value, slopes):
    chex.assert_trees_all_close((value, *slopes), (SCALES @ SCALES, 2 * SCALES @ SCALES, 2 * SCALES), rtol=1e-6)


@pytest.mark.parametrize("name", IDENTITIES)
def test_training_inside_shard_map(name):
    @jax.shard_map(mesh=AUTOMATIC, in_specs=(jax.P(), jax.P("batch")), out_specs=jax.P())
    def total(weight, scales):
        return jax.lax.psum(loss(IDENTITIES[name])(weight, scales), "batch")

    assert_right(*jax.jit(jax.value_and_grad(total, (0, 1)))(1.0, SCALES))


@pytest.mark.parametrize("mesh", [EXPLICIT, AUTOMATIC], ids=["explicit", "automatic"])
@pytest.mark.parametrize("is_set", [False, True])
def test_training_on_a_sharded_batch(mesh, is_set):
    scales = jax.device_put(SCALES, jax.NamedSharding(mesh, jax.P("batch")))
    with jax.set_mesh(mesh if is_set else None):
        found = jax.jit(jax.value_and_grad(loss(arrays), (0, 1)))(1.0, scales)
    assert_right(*jax.device_get(found))


@pytest.mark.parametrize(("mesh", "transform"), [(EXPLICIT, jax.jit), (EXPLICIT, lambda f: f), (AUTOMATIC, jax.jit)])
def test_sharded_scenarios_need_no_mesh_argument(mesh, transform):
    problem = shortfall(np.repeat([2.0, 4.0], 4), np.full(8, 1 / 8))

    def placed(leaf):
        return jax.device_put(leaf, jax.NamedSharding(mesh, jax.P("batch"))) if np.shape(leaf)[:1] == (8,) else leaf

    solution = transform(sq.solve)(jax.tree.map(placed, problem))
    np.testing.assert_allclose(solution.y, np.repeat([0.5, 2.5], 4)[:, None], atol=1e-7)


@pytest.mark.parametrize("name", IDENTITIES)
def test_debug_nans_finds_nothing_in_a_healthy_solve(name):
    with jax.debug_nans(True):
        chex.assert_trees_all_close(jax.value_and_grad(IDENTITIES[name])(jnp.array(1.5)), (1.5, 1), rtol=1e-6)


def test_unused_entries_of_the_history_read_as_nan():
    with jax.debug_nans(True):
        solution = sq.solve(shortfall())
        gap, proximity = solution.history.gap, jax.device_get(solution).history.proximity
    assert np.isnan(gap).tolist() == [index > solution.iterations for index in range(len(gap))]
    assert np.isnan(proximity).all()


IN_ANOTHER_PROCESS = """
import sys, jax, sqccqp_jax as sq
from sqccqp_jax._native import library
from tests.checks import all_sparse, shortfall
jax.config.update("jax_enable_x64", True)
solution = jax.export.deserialize(bytearray(sys.stdin.buffer.read())).call(all_sparse(shortfall()))
assert isinstance(solution, sq.Solution) and abs(solution.objective - 2.75) < 1e-7
"""


def test_problems_and_solutions_can_be_serialised(pytestconfig):
    stored = jax.export.export(jax.jit(sq.solve))(all_sparse(shortfall())).serialize()
    subprocess.run([sys.executable, "-c", IN_ANOTHER_PROCESS], input=stored, cwd=pytestconfig.rootpath, check=True)


def test_control_records_can_be_serialised():
    stage = control.Stage(np.eye(1), np.eye(1), 1.0, control.Integral(R=np.eye(1)), continues=True)
    stored = jax.export.export(jax.jit(lambda stage: stage))(stage).serialize()
    assert jax.export.deserialize(stored).call(stage).continues is True


@pytest.mark.skipif(not library.vector_bytes(), reason="XLA alone splits a batch by itself")
@pytest.mark.parametrize("mesh", [EXPLICIT, AUTOMATIC], ids=["explicit", "automatic"])
def test_a_sharded_batch_is_not_gathered(mesh):
    scales = jax.device_put(SCALES, jax.NamedSharding(mesh, jax.P("batch")))
    program = jax.jit(jax.vmap(jax.value_and_grad(arrays))).lower(scales).compile()
    assert "all-gather" not in program.as_text()
    chex.assert_trees_all_close(jax.device_get(program(scales)), (SCALES, np.ones(8)), rtol=1e-6)


@pytest.mark.parametrize("shape", [(3, 8), (6, 3), (3, 1)])
@pytest.mark.parametrize("axis", [0, 1])
def test_nested_batches_of_any_size_on_several_devices(shape, axis):
    scales = np.linspace(1, 2, np.prod(shape)).reshape(shape)
    nested = jax.vmap(jax.vmap(arrays), axis, axis)
    np.testing.assert_allclose(
        jax.jit(nested)(jax.device_put(scales, jax.NamedSharding(AUTOMATIC, jax.P()))), scales, 1e-6
    )

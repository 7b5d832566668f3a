"""One device rounds differently from the others, as a GPU's atomic additions can."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.families import random_qcqp
from sqccqp_jax._backends import dense, dense_matrix
from sqccqp_jax._jax.targets import Target
from sqccqp_jax._kkt.system import Units
from sqccqp_jax._native.recorder import Recorder
from tests.checks import changed
from tests.platforms.targets import tracing_for

MESH = jax.make_mesh((4,), ("scenarios",))


def perturbed(function):
    def wrapper(*arguments, **options):
        results = function(*arguments, **options)
        # The scenarios' routines pass the first stage's entries through, and no rounding touches those.
        passes_through = isinstance(arguments[0], Recorder) and arguments[0].grouping.scenarios > 1
        if passes_through or not jax.sharding.get_abstract_mesh().manual_axes:
            return results
        factor = 1 + np.finfo(float).eps * (jax.lax.axis_index("scenarios") == 2)
        return jax.tree.map(lambda leaf: leaf * factor if jnp.result_type(leaf) == np.float64 else leaf, results)

    return wrapper


@pytest.mark.parametrize(
    ("method", "target"),
    [(sq.PrimalDual(), None), (sq.PrimalDual(), Target("gpu")), (sq.LongStep(), None)],
    ids=["cpu", "gpu", "long step"],
)
def test_all_devices_end_together_with_the_same_x(method, target, monkeypatch):
    for owner, name in [(Units, "of"), (Recorder, "run"), (dense_matrix, "matvec"), (dense, "inverse_factor")]:
        monkeypatch.setattr(owner, name, perturbed(getattr(owner, name)))
    statuses = set()
    with tracing_for(target) if target else contextlib.nullcontext():
        # At a tolerance near the rounding, every decision is a close one.
        solve = jax.jit(lambda problem, tol: sq.solve(problem, method, tol=tol, mesh=MESH))
        for seed in range(12):
            problem = random_qcqp(9, 3, 3, 1, 2, 1, seed)
            if seed % 4 == 3:
                problem = changed(problem, "second.ineq.b", problem.second.ineq.b - 1e3)
            solution = solve(problem, (1e-8, 1e-15)[seed % 2])
            statuses.add(int(solution.status))
            for leaf in (solution.x, solution.objective, solution.status, solution.iterations, solution.gap):
                first, *others = (np.asarray(shard.data) for shard in leaf.addressable_shards)
                np.testing.assert_array_equal(others, [first] * 3)
    assert {sq.Status.SOLVED, sq.Status.INFEASIBLE} <= statuses

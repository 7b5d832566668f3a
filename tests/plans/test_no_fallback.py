"""Ordinary solves and derivatives leave XLA no loop to compile, and what a plan cannot run still runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from bench.families import random_qcqp
from sqccqp_jax import analysis, control
from sqccqp_jax._native.library import TARGET
from tests.checks import all_sparse, changed
from tests.control import cases
from tests.kernels.problems import needs_kernels
from tests.plans.checks import as_plan

pytestmark = needs_kernels
PLAIN = random_qcqp(3, 3, 4, 1, 2, 1)
CONIC = changed(PLAIN, "second.cones", sq.Cones(np.eye(3, 4, -1), np.array([9.0, 0, 0]), (3,)))
CONIC = changed(CONIC, "expectation", sq.Linear(np.ones((1, 4)), np.full(1, 9.0)))


def gradient(function, argument):
    return jax.grad(lambda data: sum(leaf.sum() for leaf in jax.tree.leaves(function(data)))), argument


def decision(**options):
    return lambda problem: (sq.solve(problem, **options).x, sq.solve(problem, **options).objective)


def through_a_layer():
    cp = pytest.importorskip("cvxpy")
    x, y, demand = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    scenario = cp.Problem(cp.Minimize(cp.sum(x) + cp.norm(y)), [x + y >= demand, x >= 0])
    layer = sq.cvxpy.Layer(scenario, [demand], [x, y], first_stage=[x])
    return gradient(jax.vmap(lambda demands: layer(demands).variables), np.ones((9, 3, 2)))


def of_control(probabilities):
    return control.solve(*cases.everything(), probabilities, steps=cases.STEPS).x.controls


def sharded(qs):
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    each = jax.vmap(lambda q: sq.solve(changed(PLAIN, "first.cost.q", q)).x)
    return jax.shard_map(each, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))(qs)


CASES = {
    "dense": lambda: gradient(decision(), PLAIN),
    "sparse, with cones and expectations": lambda: gradient(decision(), all_sparse(CONIC)),
    "float32 and smoothing": lambda: gradient(decision(smoothing=0.1), jax.tree.map(np.float32, CONIC)),
    "second order": lambda: (jax.hessian(lambda q: sq.solve(changed(PLAIN, "first.cost.q", q)).x), np.ones(3)),
    "a warm start": lambda: (lambda problem: sq.solve(problem, warm_start=sq.solve(problem), verbose=True), PLAIN),
    "long steps": lambda: (decision(method=sq.LongStep()), PLAIN),
    "short steps": lambda: (decision(method=sq.ShortStep()), PLAIN),
    "the barrier": lambda: (lambda problem: sq.barrier(problem, np.zeros(3), 1.0), PLAIN),
    "analysis": lambda: (lambda problem: (analysis.evpi(problem), analysis.vss(problem)), PLAIN),
    "control": lambda: gradient(of_control, cases.PROBABILITIES),
    "a layer": through_a_layer,
    "a user's shard_map": lambda: gradient(sharded, np.ones((4, 3))),
}


@pytest.mark.parametrize("name", CASES)
def test_xla_is_left_no_loop(name):
    function, argument = CASES[name]()
    program = jax.jit(function).lower(argument).as_text()
    assert TARGET in program
    assert "stablehlo.while" not in program


def test_a_region_with_any_other_operation_goes_to_xla():
    sorting, values = jax.jit(as_plan(jnp.sort)), np.array([2.0, 1, 3])
    assert TARGET not in sorting.lower(values).as_text()
    np.testing.assert_array_equal(sorting(values), [1, 2, 3])

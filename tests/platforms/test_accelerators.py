"""The code that accelerators get, run on the CPU."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import ClosedJaxpr, Literal

import sqccqp_jax as sq
from bench.families import dispatch
from sqccqp_jax._backends.sparse import schedule
from sqccqp_jax._jax.targets import Target
from sqccqp_jax._kkt import cholesky
from sqccqp_jax.control._recurrence import recurrence
from tests.checks import assert_optimal, qcqp, shortfall, status
from tests.control import test_unstable as unstable
from tests.platforms.back_ends import BACK_ENDS, DISPATCH, summary
from tests.platforms.targets import tracing_for

GPU, TPU = Target("gpu"), Target("tpu")
CALLS = {"jit": "jaxpr", "custom_vmap_call": "call", "custom_jvp_call": "call_jaxpr"}


@pytest.mark.parametrize("name", BACK_ENDS)
def test_answers_and_gradients_are_those_of_the_cpu(name):
    found = []
    for target in (contextlib.nullcontext(), tracing_for(GPU)):
        with target:
            found.append(jax.jit(jax.value_and_grad(lambda knob: summary(BACK_ENDS[name](knob)), has_aux=True))(1.0))
    assert found[0][0][1] == sq.Status.SOLVED
    assert found[0][1] != 0
    chex.assert_trees_all_close(*found, rtol=1e-6, atol=1e-8)


def test_unstable_dynamics_stay_accurate():
    with tracing_for(GPU):
        for horizon in (5.0, 15.0):
            solution = unstable.by_sweeps(horizon)
            assert status(solution) == "SOLVED"
            assert solution.objective == pytest.approx(unstable.optimum(horizon), rel=1e-6)


@pytest.mark.parametrize(("steps", "size"), [(1, 2), (37, 3), (6, 17)])
@pytest.mark.parametrize("backwards", [False, True])
def test_recurrences_by_composing(steps, size, backwards):
    rng = np.random.default_rng(0)
    data = [rng.normal(size=shape) for shape in ((steps, 2, size, size), (steps, 2, 3, size), (2, 3, size))]
    expected = recurrence(*data, backwards)
    with tracing_for(GPU):
        chex.assert_trees_all_close(jax.jit(lambda: recurrence(*data, backwards))(), expected, rtol=1e-9)


@pytest.mark.parametrize("size", [2, 6])
def test_small_factors_are_written_out(size):
    root = np.tril(np.random.default_rng(0).uniform(1, 2, (3, size, size)))
    matrices = root @ root.mT
    matrices[2, -1, -1] = -1
    with tracing_for(GPU):
        factor = jax.jit(lambda data: (cholesky.inverse_factor(data, lower=True), cholesky.is_definite(data)))
        assert "cholesky" not in str(factor.trace(matrices).jaxpr)
        inverse, definite = factor(matrices)
    np.testing.assert_allclose(inverse[:2], np.linalg.inv(root[:2]), atol=1e-10)
    assert definite.tolist() == [True, True, False]


def test_rounds_are_whole_unless_their_memory_is_too_much():
    rounds = [np.ones((2, width), int) for width in (5000, 4500, 3)]
    with tracing_for(GPU):
        assert [table.shape[1:] for table in schedule._chunks(rounds, (0, 0), 10_000)] == [(2, 5000), (1, 3)]
        assert all(
            table.shape[2] * 10**6 <= schedule._MOST_ENTRIES for table in schedule._chunks(rounds, (0, 0), 10**6)
        )


def test_an_export_for_a_gpu_is_the_program_that_a_gpu_would_trace():
    def loops():
        exported = jax.export.export(jax.jit(lambda problem: sq.solve(problem).x), platforms=["cuda"])(DISPATCH)
        return exported.mlir_module().count("stablehlo.while")

    here = loops()
    with tracing_for(GPU):
        assert loops() == here


def test_sparsify_uses_no_figure_of_a_cpu(monkeypatch):
    monkeypatch.setattr("sqccqp_jax._backends.costs.WEIGHTS", None)
    with tracing_for(GPU):
        assert isinstance(sq.sparsify(dispatch(400)).second.ineq.A, sq.Sparse)


def in_the_range_of_float32(closed):
    """The same program, in which every constant and every result overflows and underflows as float32 does."""

    def narrowed(value):
        return jax.lax.reduce_precision(value, 8, 52) if jnp.result_type(value) == jnp.float64 else value

    def setting(value):
        if isinstance(value, tuple) and value and isinstance(value[0], ClosedJaxpr):
            return tuple(map(setting, value))
        return in_the_range_of_float32(value) if isinstance(value, ClosedJaxpr) else value

    def run(*arguments):
        values = dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *arguments], strict=True))

        def read(atom):
            return narrowed(atom.val if isinstance(atom, Literal) else values[atom])

        for eqn in closed.jaxpr.eqns:
            if eqn.primitive.name in CALLS:
                inner = eqn.params[CALLS[eqn.primitive.name]]
                results = jax.extend.core.jaxpr_as_fun(setting(inner))(*map(read, eqn.invars))
            else:
                results = eqn.primitive.bind(*map(read, eqn.invars), **{k: setting(v) for k, v in eqn.params.items()})
            values.update(zip(eqn.outvars, results if eqn.primitive.multiple_results else [results], strict=True))
        return [values[atom] if not isinstance(atom, Literal) else read(atom) for atom in closed.jaxpr.outvars]

    return jax.make_jaxpr(run)(*closed.in_avals)


def with_a_zero_cost_matrix():
    rows = sq.Linear(np.array([[1.0, 1], [1, -1]]), np.array([1.0, np.inf]))
    return sq.Problem(sq.Stage(sq.Cost(np.array([-1.0, -2]), P=np.zeros((2, 2))), ineq=rows, lower=0.0))


@pytest.mark.parametrize("make", [with_a_zero_cost_matrix, qcqp, shortfall])
def test_a_tpu_needs_only_the_range_of_float32(make):
    problem = make()
    with tracing_for(TPU):
        program, shapes = jax.make_jaxpr(lambda: sq.solve(problem), return_shape=True)()
        results = jax.jit(jax.extend.core.jaxpr_as_fun(in_the_range_of_float32(program)))()
    assert_optimal(problem, jax.tree.unflatten(jax.tree.structure(shapes), results))

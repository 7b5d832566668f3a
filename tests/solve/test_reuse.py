"""What compiles again outside a jit, and what does not."""

import contextlib
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax import analysis, control
from sqccqp_jax.analysis._information import evpi_and_vss
from tests.checks import changed

ONE = np.ones((1, 1))


def newsvendor(q=ONE[0], probabilities=None, lower=0.0):
    """Minimise q x + E ½y² with x + y ≥ demand, so that x is the mean demand of 6, less q."""
    cover = sq.Linear(-ONE, -np.array([[5.5], [6], [6.5]]), -ONE)
    return sq.Problem(sq.Stage(sq.Cost(q), lower=lower), sq.Stage(sq.Cost(0 * ONE[0], ONE), ineq=cover), probabilities)


@pytest.fixture
def compiled(caplog):
    """Gives the names of the solver's programs that a block compiles."""

    @contextlib.contextmanager
    def watching():
        caplog.clear()
        with jax.log_compiles():
            yield (names := [])
        names += re.findall(r"Compiling (?:jit\()?(_[a-z_]+)", caplog.text)

    return watching


def test_options_types_and_a_warm_start_share_one_program(compiled):
    first = sq.solve(newsvendor())
    with compiled() as names:
        solutions = [
            sq.solve(newsvendor(), tol=1e-9),
            sq.solve(newsvendor(), tol=np.float32(1e-9)),
            sq.solve(newsvendor(np.array([1]))),
            sq.solve(newsvendor(jnp.array([1.0]), lower=np.zeros(1))),
            sq.solve(newsvendor(probabilities=np.full(3, 1 / 3))),
            sq.solve(newsvendor(), warm_start=first),
        ]
    assert not names
    np.testing.assert_allclose([solution.x for solution in solutions], 5, atol=1e-7)
    assert solutions[-1].iterations < first.iterations


def test_a_control_problem_shares_its_program_too(compiled):
    stage = control.Stage(0 * ONE, ONE, 1.0, control.Integral(R=ONE, Q_final=ONE), initial=ONE[0])
    first = control.solve(stage, steps=3)
    with compiled() as names:
        again = control.solve(changed(stage, "initial", np.array([2])), steps=3, tol=1e-9, warm_start=first)
    assert not names
    np.testing.assert_allclose(again.x.states[-1], 1, atol=1e-7)


def decision(q):
    return sq.solve(newsvendor(q)).x[0] ** 2


def test_a_gradient_compiles_only_its_own_part(compiled):
    decision(ONE[0])
    with compiled() as names:
        slopes = [jax.grad(decision)(np.array([q])) for q in (1.0, 2.0)]
    assert names == ["_run_region"]
    np.testing.assert_allclose(slopes, [[-10], [-8]], atol=1e-6)


def test_a_linearisation_made_outside_a_jit_works_under_any_transform():
    q, one = jnp.ones(1), jnp.ones(())
    pullback, forward = jax.vjp(decision, q)[1], jax.linearize(decision, q)[1]
    found = [
        jax.jit(pullback)(one)[0],
        jax.vmap(pullback)(q)[0],
        jax.grad(lambda weight: pullback(weight)[0][0])(one),
        forward(q),
        jax.jit(forward)(q),
        jax.jacfwd(decision)(q),
        jax.grad(forward)(q),
    ]
    np.testing.assert_allclose(list(map(np.ravel, found)), -10, atol=1e-6)
    np.testing.assert_allclose(jax.hessian(decision)(q), 2, atol=1e-6)


def test_an_analysis_needs_three_programs(compiled):
    problem = changed(newsvendor(), "first.upper", 7.0)
    with compiled() as names:
        solution = sq.solve(problem)
        analysis.evaluate(problem, solution.x)
        values = evpi_and_vss(problem, solution)
        analysis.confidence_intervals(lambda key, count: problem, jax.random.key(0), 3, replications=2)
    assert [name for name in names if name in ("_find", "_evaluate", "_with_foresight")] == [
        "_find",
        "_evaluate",
        "_with_foresight",
    ]
    chex.assert_trees_all_close(values, (1 / 12, 0), atol=1e-7)

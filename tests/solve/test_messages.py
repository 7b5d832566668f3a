"""What a solve tells its user: the advice in a warning, and the iteration table."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sqccqp_jax as sq
from sqccqp_jax import control
from sqccqp_jax._driver.diagnosis import warn_unless_solved
from sqccqp_jax._methods.reports import send_row
from tests.checks import changed, shortfall


def warning_of(call):
    with pytest.warns(sq.SolverWarning) as caught:
        call()
    (warning,) = caught
    return str(warning.message)


def advice(status, **fields):
    """For a real solution with these fields replaced, which saves compiling a problem for each kind of failure."""
    solution = dataclasses.replace(sq.solve(shortfall()), status=jnp.asarray(status), **fields)
    return warning_of(functools.partial(warn_unless_solved, solution, list))


def test_an_unreachable_tol_is_told_what_was_reached():
    # With few scenarios, every residual can round to exactly zero.
    problem = shortfall(np.random.default_rng(0).uniform(2, 5, 200), np.full(200, 1 / 200))
    text = warning_of(lambda: sq.solve(problem, tol=1e-30))
    reached = float(text.split("came down to ")[1].split(". ")[0].split(":")[0])
    assert "loosen" in text
    assert not any(word in text for word in ("float64", "max_iter", "quadratic"))
    assert sq.solve(problem, tol=max(10 * reached, 1e-14)).status == sq.Status.SOLVED


@pytest.mark.parametrize("status", [sq.Status.INACCURATE, sq.Status.NUMERICAL_ERROR])
def test_float64_is_advised_only_in_float32(status):
    assert "float64" not in advice(status)
    assert "float64" in advice(status, objective=jnp.float32(1))


@pytest.mark.parametrize("status", [sq.Status.INACCURATE, sq.Status.MAX_ITERATIONS])
def test_max_iter_is_advised_only_if_it_was_reached(status):
    assert "max_iter" not in advice(status)
    assert "limit of 200 iterations" in advice(status, iterations=jnp.asarray(200))


@pytest.mark.parametrize("status", [sq.Status.MAX_ITERATIONS, sq.Status.NUMERICAL_ERROR])
def test_a_looser_tol_is_advised_only_near_a_solution(status):
    assert "1.0e-03: if that is enough, loosen `tol`" in advice(status, iterations=jnp.asarray(200), gap=1e-3)
    assert "`tol`" not in advice(status, iterations=jnp.asarray(200), gap=0.5)


def test_path_following_without_a_start_is_sent_to_the_default_method():
    assert "PrimalDual" in advice(sq.Status.NUMERICAL_ERROR, iterations=jnp.asarray(0))
    assert "PrimalDual" not in advice(sq.Status.NUMERICAL_ERROR)


def test_the_heaviest_row_of_a_conflict_is_named():
    text = warning_of(lambda: sq.solve(shortfall((2.0, np.inf))))
    assert "`certificate.duals.second.ineq[1, 0]`" in text


def test_only_the_stages_that_run_away_are_named():
    falling = changed(shortfall(), "second.cost", sq.Cost(-np.ones(1), P=np.zeros((1, 1))))
    assert warning_of(lambda: sq.solve(falling)).endswith("move in `certificate.y`.")
    for y in (None, np.zeros((0, 0))):
        ray = dataclasses.replace(sq.solve(shortfall()).certificate, x=np.ones(1), y=y)
        assert advice(sq.Status.UNBOUNDED, certificate=ray).endswith("move in `certificate.x`.")


def test_advice_is_in_the_terms_of_the_front_end():
    duals, stalled = sq.solve(shortfall()).duals, sq.Status.NUMERICAL_ERROR
    of_operators = advice(stalled, duals=dataclasses.replace(duals, first=np.zeros(1)))
    of_control = advice(stalled, duals=dataclasses.replace(duals, first=control.Multipliers(*np.zeros((6, 1)))))
    assert ["bound" in text for text in (advice(stalled), of_operators, of_control)] == [True, False, True]
    assert ["horizon" in text for text in (advice(stalled), of_operators, of_control)] == [False, False, True]


def test_verbose_under_vmap_names_the_member_of_each_line():
    lines = []
    solve = jax.vmap(lambda demand: sq.solve(shortfall(demand), verbose=lambda line: lines.append(line)))
    solutions = solve(jnp.array([[2.0, 4.0], [-1.0, -2.0]]))
    assert solutions.iterations[0] != solutions.iterations[1]
    jax.effects_barrier()
    header, *rows = (line.split() for line in lines)
    assert header[:3] == ["member", "iter", "objective"]
    for member, count in enumerate(solutions.iterations + 1):
        table = np.array([row[1:3] for row in rows if row[0] == str(member)], float)
        np.testing.assert_array_equal(table[:, 0], np.arange(count))
        np.testing.assert_allclose(table[:, 1], solutions.history.objective[member, :count], rtol=1e-8)


def test_members_of_nested_batches_have_the_outer_index_first():
    lines = []

    def send(objective):
        send_row(lambda line: lines.append(line), True, 1, jnp.full(8, objective), ["objective"])

    jax.jit(jax.vmap(jax.vmap(send)))(10.0 * np.arange(2)[:, None] + np.arange(3)[None])
    jax.effects_barrier()
    found = {line.split()[0]: float(line.split()[2]) for line in lines}
    assert found == {f"{outer},{inner}": 10 * outer + inner for outer in range(2) for inner in range(3)}

"""The paper's theorems, on seeded problems."""

import jax
import numpy as np
import pytest

import sqccqp_jax as sq
from tests.paper.unrolled import SLACKS, interior, optimum, qcqp

SEEDS = range(3)
SHORT_BETA = (2 - np.sqrt(3)) / 2


def entries(solution, column):
    return np.asarray(getattr(solution.history, column))[: int(solution.iterations) + 1]


@jax.jit
def along(problem, x, mu, direction):
    """D²η and D³η in a direction."""
    return jax.jvp(lambda x: direction @ sq.barrier(problem, x, mu).hessian @ direction, (x,), (direction,))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("mu", [1.0, 0.01])
def test_eta_is_self_concordant(seed, mu):
    # Each walk takes steps of 0.7 in the local norm, which stay inside and close in on the boundary.
    ratios = []
    for direction in np.random.default_rng(seed).standard_normal((3, 3)):
        x = interior(seed)[0]
        for _ in range(14):
            second, third = along(qcqp(seed), x, mu, direction)
            ratios.append(abs(third) / (2 * second**1.5 / np.sqrt(mu)))
            x = x + 0.7 * np.sqrt(mu / second) * direction
    assert np.max(ratios) <= 1 + 1e-8
    assert np.max(ratios) > 0.5, "the inequality is nearly tight somewhere, so the test has teeth"


def test_the_third_derivative_is_that_of_the_hessian():
    x, direction, h = interior()[0], np.array([1.0, -2, 0.5]), 1e-5
    up, down = (along(qcqp(), x + step * direction, 0.1, direction)[0] for step in (h, -h))
    np.testing.assert_allclose(along(qcqp(), x, 0.1, direction)[1], (up - down) / (2 * h), rtol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_short_step_stays_near_the_path_with_one_full_step_for_each_mu(seed):
    solution = sq.solve(qcqp(seed), sq.ShortStep())
    assert solution.status == sq.Status.SOLVED
    mu = entries(solution, "mu")
    np.testing.assert_allclose(mu[1:] / mu[:-1], 1 - 0.1 / np.sqrt(SLACKS), rtol=1e-12)
    assert (entries(solution, "proximity") <= SHORT_BETA).all()
    assert (entries(solution, "newton_steps")[1:] == 1).all()
    assert (entries(solution, "step")[1:] == 1).all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("method", [sq.ShortStep(), sq.LongStep()], ids=["short", "long"])
def test_the_gap_is_at_most_nu_mu(seed, method):
    solution = sq.solve(qcqp(seed), method)
    gap = entries(solution, "objective") - optimum(seed)
    assert (gap > 0).all()
    assert (gap <= SLACKS * entries(solution, "mu")).all()
    np.testing.assert_allclose(solution.objective, optimum(seed), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_damped_newton_steps_lower_eta_and_full_ones_converge_quadratically(seed):
    """Lemma 4, with the damped step 1/(1 + δ)."""
    x, mu = interior(seed)[0], 0.05
    here = sq.barrier(qcqp(seed), x, mu)
    for _ in range(100):
        delta = float(here.proximity)
        if delta < 1e-5:
            return
        near = delta < 2 - np.sqrt(3)
        x = x + np.asarray(here.direction) * (1 if near else 1 / (1 + delta))
        last, here = here, sq.barrier(qcqp(seed), x, mu)
        if near:
            assert here.proximity <= (delta / (1 - delta)) ** 2
        else:
            assert last.value - here.value >= mu * (delta - np.log1p(delta))
    pytest.fail("Newton's method did not converge")

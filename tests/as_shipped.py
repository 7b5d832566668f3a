"""One solve and gradient on a back end, as a user gets them: with XLA's own flags, and in float32 unless x64 is on.

`test_as_shipped.py` runs this in a process of its own, since `conftest.py` changes both.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import sqccqp_jax as sq
from bench.planted import CHANGES, errors_of, planted_case
from sqccqp_jax import control, hilbert
from tests.checks import all_sparse

DTYPE = jnp.zeros(()).dtype
STRENGTH, ALLOWED = (1, 1e-5) if np.float64 == DTYPE else (0.3, 1e-2)


def on_planted_problems(solve, changes=CHANGES):
    for seed, change in enumerate(changes, start=1):
        solution, *errors = errors_of(planted_case(seed, [change], STRENGTH), DTYPE, solve)
        assert solution.status == sq.Status.SOLVED, change
        assert max(errors) <= ALLOWED, (change, errors)


def assert_slopes(function, at, value, slopes):
    def twice(at):
        solution, chosen = function(at)
        return chosen, (chosen, solution.status)

    found, (chosen, status) = jax.jit(jax.grad(twice, has_aux=True))(jnp.asarray(at, DTYPE))
    assert status == sq.Status.SOLVED
    np.testing.assert_allclose(np.append(chosen, found), np.append(value, slopes), atol=ALLOWED / 10)


def dense():
    on_planted_problems(sq.solve)


def sparse():
    on_planted_problems(lambda problem: sq.solve(all_sparse(problem)))


def mesh():
    devices = jax.make_mesh((jax.device_count(),), ("scenarios",))
    on_planted_problems(lambda problem: sq.solve(problem, mesh=devices))


def riccati():
    def drive(data):
        """An integrator that pays ½∫u² + ½x(1)², at its limit on u when it starts far out."""
        one, (start, limit) = jnp.ones((1, 1)), data
        cost = control.Integral(R=one, Q_final=one)
        stage = control.Stage(0 * one, one, 1.0, cost, initial=start[None], control_lower=-limit)
        solution = control.solve(stage, steps=20)
        return solution, solution.x.states[-1, 0]

    assert_slopes(drive, [2, 0.99], 1.01, [1, -1])


def operators():
    def project(point):
        space = hilbert.Space(point, lambda u, v: 4 * u @ v)
        ball = hilbert.Constraint(hilbert.Quadratic(lambda v: v), 2.0)
        solution = hilbert.solve(hilbert.Stage(space, hilbert.Quadratic(lambda v: v, -point), [ball]))
        return solution, solution.x[0]

    assert_slopes(project, [0.606, 0.808], 0.6, np.array([0.64, -0.48]) / 1.01)


def many_scenarios():
    """Enough for XLA to hand its products and sums to a library, which jaxlib 0.10.2 can get wrong."""
    targets = np.random.default_rng(0).normal(size=(33_000, 3)).astype(DTYPE)
    ball = sq.Quadratic(jnp.eye(3)[None], jnp.zeros((1, 3)), jnp.full(1, 0.5))
    second = sq.Stage(sq.Cost(-targets, jnp.eye(3)), quad=ball)
    solution = jax.jit(sq.solve)(sq.Problem(sq.Stage(sq.Cost(jnp.ones(1)), lower=0.0), second))
    assert solution.status == sq.Status.SOLVED
    expected = targets / np.maximum(np.linalg.norm(targets, axis=1, keepdims=True), 1)
    np.testing.assert_allclose(solution.y, expected, atol=ALLOWED / 10)


if __name__ == "__main__":
    globals()[sys.argv[1]]()

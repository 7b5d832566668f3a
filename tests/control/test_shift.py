"""Warm starts in a closed loop."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sqccqp_jax import control

STEP = 0.15
SPRINGS = np.block([[np.zeros((2, 2)), np.eye(2)], [np.array([[-2.0, 1], [1, -2]]), -0.1 * np.eye(2)]])
PUSH, START = np.eye(4, 1, -2), np.array([1.0, -1, 0, 0.5])


def plan(state, steps, warm_start=None, continues=True):
    def stage(B, count, **rest):
        cost = control.Integral(Q=np.eye(4), R=0.2 * np.eye(1))
        return control.Stage(SPRINGS, B, STEP * count, cost, control_lower=-0.5, control_upper=0.5, **rest)

    stages = [stage(PUSH, steps[0], initial=state)]
    stages += [stage(PUSH * np.array([0.8, 1, 1.2])[:, None, None], count, continues=continues) for count in steps[1:]]
    return control.solve(*stages, steps=steps if steps[1:] else steps[0], warm_start=warm_start)


@pytest.mark.parametrize("steps", [(25,), (1, 25), (10, 20)])
def test_a_shifted_plan_saves_a_third_of_the_iterations(steps):
    def advance(last, _):
        state = last.x.states[1]
        warm, cold = plan(state, steps, control.shift(last)), plan(state, steps)
        return warm, (warm, cold)

    warm, cold = jax.lax.scan(advance, plan(START, steps), length=20)[1]
    assert not warm.status.any()
    chex.assert_trees_all_close(warm.x, cold.x, atol=1e-4)
    assert warm.iterations.sum() <= 2 / 3 * cold.iterations.sum()


@pytest.mark.parametrize("continues", [False, True])
def test_what_moves(continues):
    plans = jax.vmap(lambda state: plan(state, (3, 4), continues=continues))(jnp.stack([START, -START / 5]))
    shifted = control.shift(plans)
    chex.assert_trees_all_equal_shapes_and_dtypes(shifted, plans)
    last = plans.y.states[:, :, 1].mean(axis=1) if continues else plans.x.states[:, -1]
    moved = shifted.x.states[:, 0], shifted.x.states[:, -1], shifted.y.controls[:, :, 0], shifted.y.states[:, :, -1]
    chex.assert_trees_all_close(
        moved, (plans.x.states[:, 1], last, plans.y.controls[:, :, 1], plans.y.states[:, :, -1]), atol=1e-12
    )

"""Iterative refinement, which takes the regularisation and the rounding back out of a solve."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from .._pytree import record, select
from .schur import Pair
from .system import Scalar, System

_STALL = 0.7


@record
class _State:
    direction: Pair
    error: Pair
    size: Scalar
    """The error's largest ratio to what is allowed."""
    steps_left: Int[Array, ""]


def refine(
    system: System,
    solve: Callable[[Pair], Pair],
    multiply: Callable[[Pair], Pair],
    allowed: Pair,
    max_steps: ArrayLike,
    rhs: Pair,
    guess: Pair,
) -> Pair:
    """Corrects a guess against the exact matrix until each equation's error is allowed or stops falling."""

    def measured(direction: Pair, steps_left: Array) -> _State:
        error = jax.tree.map(jnp.subtract, rhs, multiply(direction))
        size = jnp.maximum(
            system.max(system.magnitude(error[0]) / allowed[0]), system.max(jnp.abs(error[1]) / allowed[1])
        )
        return _State(direction, error, size, steps_left)

    def improve(state: _State) -> _State:
        # The first pass only measures, so that the product is compiled once.
        zero = jax.tree.map(jnp.zeros_like, rhs)
        change = jax.lax.cond(state.size < jnp.inf, solve, lambda _: zero, state.error)
        trial = measured(jax.tree.map(jnp.add, state.direction, change), state.steps_left - 1)
        worthwhile = (trial.size > 1) & (trial.size < _STALL * state.size)
        direction = select(trial.size < state.size, trial.direction, state.direction)
        return _State(direction, trial.error, trial.size, jnp.where(worthwhile, trial.steps_left, 0))

    start = _State(guess, rhs, jnp.asarray(jnp.inf, system.dtype), jnp.where(max_steps > 0, max_steps + 1, 0))
    return jax.lax.while_loop(lambda state: state.steps_left > 0, improve, start).direction

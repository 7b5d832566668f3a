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
    change: Pair
    """The next correction."""
    steps_left: Int[Array, ""]


def refine(
    system: System,
    solve: Callable[[Pair], Pair],
    multiply: Callable[[Pair], Pair],
    allowed: Pair,
    max_steps: ArrayLike,
    rhs: Pair,
    guess: Pair,
) -> tuple[Pair, Scalar]:
    """Corrects a guess against the exact matrix until each equation's error is allowed or stops falling.

    Returns the direction, and the largest ratio of an error to what is allowed.
    """

    def improve(state: _State) -> _State:
        error = jax.tree.map(jnp.subtract, state.error, multiply(state.change))
        size = jnp.maximum(
            system.max(system.magnitude(error[0]) / allowed[0]), system.max(jnp.abs(error[1]) / allowed[1])
        )
        better = (size < state.size) | (state.size == jnp.inf)
        direction = select(better, jax.tree.map(jnp.add, state.direction, state.change), state.direction)
        worthwhile = (size > 1) & (size < _STALL * state.size) & (state.steps_left > 0)
        change = jax.lax.cond(worthwhile, solve, lambda error: error, error)
        return _State(
            direction,
            error,
            jnp.where(better, size, state.size),
            change,
            jnp.where(worthwhile, state.steps_left - 1, -1),
        )

    # The guess is the first correction, to a direction of zero, so that the product is compiled once.
    start = _State(
        jax.tree.map(jnp.zeros_like, guess), rhs, jnp.asarray(jnp.inf, system.dtype), guess, jnp.asarray(max_steps)
    )
    final = jax.lax.while_loop(lambda state: state.steps_left >= 0, improve, start)
    return final.direction, final.size

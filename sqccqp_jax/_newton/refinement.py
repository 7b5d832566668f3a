"""Iterative refinement, which takes the regularisation and the rounding back out of a solve."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._pytree import record, select
from .schur import Pair
from .system import Scalar

_STALL = 0.7


@record
class _State:
    direction: Pair
    error: Pair
    size: Scalar
    steps_left: Array


def refined_solve(
    solve: Callable[[Pair], Pair],
    multiply: Callable[[Pair], Pair],
    rhs: Pair,
    norm: Callable[[Pair], Scalar],
    target: ArrayLike,
    max_steps: int,
) -> Pair:
    """Solves, then corrects against the exact matrix until the norm of the error meets the target or stalls."""

    def improve(state: _State) -> _State:
        trial = jax.tree.map(jnp.add, state.direction, solve(state.error))
        error = jax.tree.map(jnp.subtract, rhs, multiply(trial))
        size = norm(error)
        steps_left = jnp.where((size < _STALL * state.size) & (size > target), state.steps_left - 1, 0)
        keep = (size < state.size) | (state.steps_left > max_steps)
        return _State(select(keep, trial, state.direction), error, size, steps_left)

    start = _State(jax.tree.map(jnp.zeros_like, rhs), rhs, jnp.asarray(jnp.inf, rhs[0].dtype), jnp.asarray(max_steps + 1))
    return jax.lax.while_loop(lambda state: state.steps_left > 0, improve, start).direction

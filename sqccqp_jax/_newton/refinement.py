"""Iterative refinement, which takes the regularisation and the rounding back out of a solve."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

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
    steps: Int[Array, ""]
    improving: Bool[Array, ""]


def refined_solve(
    system: System,
    solve: Callable[[Pair], Pair],
    multiply: Callable[[Pair], Pair],
    rhs: Pair,
    allowed: Pair,
    max_steps: ArrayLike,
) -> Pair:
    """Solves, then corrects against the exact matrix until each equation's error is allowed or stops falling."""

    def error_of(direction: Pair) -> tuple[Pair, Scalar]:
        error = jax.tree.map(jnp.subtract, rhs, multiply(direction))
        sizes = system.max(system.magnitude(error[0]) / allowed[0]), system.max(jnp.abs(error[1]) / allowed[1])
        return error, jnp.maximum(*sizes)

    def improve(state: _State) -> _State:
        trial = jax.tree.map(jnp.add, state.direction, solve(state.error))
        error, size = jax.lax.cond(max_steps > 0, error_of, lambda _: (state.error, jnp.zeros_like(state.size)), trial)
        direction = select((state.steps == 0) | (size < state.size), trial, state.direction)
        improving = (size > 1) & (size < _STALL * state.size) & (state.steps < max_steps)
        return _State(direction, error, size, state.steps + 1, improving)

    zero = jax.tree.map(jnp.zeros_like, rhs)
    start = _State(zero, rhs, jnp.asarray(jnp.inf, system.dtype), jnp.asarray(0), jnp.asarray(True))
    return jax.lax.while_loop(lambda state: state.improving, improve, start).direction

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
    trial: Pair
    best: Pair
    size: Scalar
    """The largest ratio of the best direction's error to what is allowed."""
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

    def improve(state: _State) -> _State:
        error = jax.tree.map(jnp.subtract, rhs, multiply(state.trial))
        size = jnp.maximum(
            system.max(system.magnitude(error[0]) / allowed[0]), system.max(jnp.abs(error[1]) / allowed[1])
        )
        best = select(size < state.size, state.trial, state.best)
        worthwhile = (size > 1) & (size < _STALL * state.size) & (state.steps_left > 1)
        trial = jax.lax.cond(worthwhile, lambda: jax.tree.map(jnp.add, best, solve(error)), lambda: state.trial)
        return _State(trial, best, size, jnp.where(worthwhile, state.steps_left - 1, 0))

    def refined() -> Pair:
        start = _State(guess, guess, jnp.asarray(jnp.inf, system.dtype), jnp.asarray(max_steps) + 1)
        return jax.lax.while_loop(lambda state: state.steps_left > 0, improve, start).best

    return jax.lax.cond(jnp.asarray(max_steps) > 0, refined, lambda: guess)

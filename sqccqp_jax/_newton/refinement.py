"""Iterative refinement, which takes the regularisation and the rounding back out of a solve."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from .._flow import branch, loop
from .._pytree import record, select
from .layout import Layout, Pair, Scalar

T = TypeVar("T", bound=tuple[Array, ...])
"""A `Pair`, perhaps with further unknowns, whose equations are not measured."""

_STALL = 0.7


@record
class _State:
    direction: Any
    error: Any
    size: Scalar
    """The error's largest ratio to what is allowed."""
    steps_left: Int[Array, ""]


def solve_refined(
    layout: Layout,
    solve: Callable[[T], T],
    multiply: Callable[[T], T],
    allowed: Callable[[], Pair],
    rhs: T,
    max_steps: int,
    careful: ArrayLike = True,
) -> tuple[T, Scalar]:
    """Solves, then corrects against the exact matrix until each equation's error is allowed or stops falling.

    Returns the direction, and the largest ratio of an error to what is allowed. Unless `careful`, it solves once and
    that ratio is 0. The first solve is a pass of the same loop, so that `solve` is compiled once.
    """

    def remainder(error: T, change: T) -> tuple[T, Scalar]:
        error, (of_stationarity, of_rows) = jax.tree.map(jnp.subtract, error, multiply(change)), allowed()
        sizes = layout.max(layout.magnitude(error[0]) / of_stationarity), layout.max(jnp.abs(error[1]) / of_rows)
        return error, jnp.maximum(*sizes)

    def improve(state: _State) -> _State:
        change = solve(state.error)
        unmeasured = state.error, jnp.zeros_like(state.size)
        error, size = branch(careful, lambda: remainder(state.error, change), lambda: unmeasured)
        better = (size < state.size) | (state.steps_left == max_steps)
        direction = select(better, jax.tree.map(jnp.add, state.direction, change), state.direction)
        worthwhile = (size > 1) & (size < _STALL * state.size)
        return _State(
            direction, error, jnp.where(better, size, state.size), jnp.where(worthwhile, state.steps_left - 1, -1)
        )

    start = _State(jax.tree.map(jnp.zeros_like, rhs), rhs, jnp.asarray(jnp.inf, layout.dtype), jnp.asarray(max_steps))
    final = loop(lambda state: state.steps_left >= 0, improve, start)
    return final.direction, final.size

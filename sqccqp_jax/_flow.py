"""The conditional and the loop of `jax.lax`, each without a cost that is large in a solver."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ._pytree import select

T = TypeVar("T")
Flag = Bool[Array, ""]


def loop(going: Callable[[T], Flag], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop` for a large body, which would otherwise be slow to compile.

    If a condition reads one number, XLA takes that for a count of trips, and copies the body to study it in each of
    many passes. So this one also reads a true count, which never ends the loop.
    """
    return jax.lax.while_loop(
        lambda counted: going(counted[0]) & (counted[1] >= 0),
        lambda counted: (body(counted[0]), counted[1] + 1),
        (start, jnp.asarray(0)),
    )[0]


def branch(condition: ArrayLike, costly: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Runs `costly` only if the condition holds, or in a batch if it holds for some member.

    With a batched condition, `lax.cond` runs both sides, and gives every member a copy of all that they use.
    """
    condition = jnp.asarray(condition)
    return jax.lax.cond(_for_some(condition), lambda: select(_given_some(condition), costly(), otherwise()), otherwise)


@jax.custom_batching.custom_vmap
def _for_some(condition: Flag) -> Flag:
    return condition


@_for_some.def_vmap
def _(size: int, batched: list[bool], conditions: Array) -> tuple[Flag, bool]:
    return _for_some(conditions.any()), False


@jax.custom_batching.custom_vmap
def _given_some(condition: Flag) -> Flag:
    """The condition, where `_for_some` holds. Outside a batch that is a constant, so XLA drops the selection."""
    return jnp.ones_like(condition)


@_given_some.def_vmap
def _(size: int, batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return conditions, batched[0]

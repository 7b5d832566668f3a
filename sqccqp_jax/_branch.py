"""A conditional that stays one under `vmap`.

With a batched condition, `lax.cond` runs both sides, and gives every member of the batch a copy of all that they use.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ._pytree import select

T = TypeVar("T")
Flag = Bool[Array, ""]


def branch(condition: ArrayLike, costly: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Runs `costly` only if the condition holds, or in a batch if it holds for some member."""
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

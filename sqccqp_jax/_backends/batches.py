"""Working through scenarios a batch at a time, so that intermediate arrays stay in cache and memory stays bounded."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


def in_batches(function: Callable[[Any], T], data: Any, count: int, limit: int) -> T:
    """Applies a function of many scenarios to at most `limit` at once. Only arrays that lead with `count` are cut.

    Unlike in `lax.map`, the last batch overlaps the one before, so the function is compiled once.
    """
    batches = -(-count // limit)
    if batches <= 1:
        return function(data)
    size = -(-count // batches)

    def of_batch(index: Array | int) -> Any:
        def cut(leaf: Array) -> Array:
            shared = leaf.shape[:1] != (count,)
            return (
                leaf if shared else jax.lax.dynamic_slice_in_dim(leaf, index * size, size, allow_negative_indices=False)
            )

        return function(jax.tree.map(cut, data))

    def store(index: Array, results: T) -> T:
        def put(whole: Array, part: Array) -> Array:
            if whole.shape == part.shape:
                return part
            return jax.lax.dynamic_update_slice_in_dim(whole, part, index * size, 0, allow_negative_indices=False)

        return jax.tree.map(put, results, of_batch(index))

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, data))
    return jax.lax.fori_loop(0, batches, store, blank)

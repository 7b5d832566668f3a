"""Reductions over the devices that share the scenarios. Nothing else crosses between them."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .records import record, static


@record
class Devices:
    """The axes of the enclosing `shard_map`, if any. Each device has some scenarios and a copy of the first stage."""

    axes: tuple[str, ...] = static(default=())

    @property
    def count(self) -> int:
        return jax.lax.axis_size(self.axes) if self.axes else 1

    def index(self) -> Array | int:
        return jax.lax.axis_index(self.axes) if self.axes else 0

    def is_first(self) -> Bool[Array, ""]:
        return jnp.equal(self.index(), 0)

    def sum(self, tree: Any) -> Any:
        return jax.lax.psum(tree, self.axes) if self.axes else tree

    def mean(self, tree: Any) -> Any:
        return jax.lax.pmean(tree, self.axes) if self.axes else tree

    def max(self, value: Array) -> Array:
        return jax.lax.pmax(value, self.axes) if self.axes else value

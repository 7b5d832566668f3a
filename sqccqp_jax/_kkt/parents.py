"""How the nodes of a stage hang from those of the stage before."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.records import record, static
from .._tree import children_each


@record
class Parents:
    """By default there is one, as for the scenarios of a problem of two stages."""

    count: int = static(default=1)
    index: Int[Array, "K"] | Any = None
    """Each node's parent. It is None if all parents have as many children, and those come in turn."""

    @classmethod
    def of(cls, index: Int[np.ndarray, "K"]) -> "Parents":
        return cls(int(index.max()) + 1, None if children_each(index) else index.astype(np.int32))

    @property
    def several(self) -> bool:
        """If not, a sum over the nodes can be taken inside the product that makes its terms."""
        return self.count > 1

    def sum(self, by_node: Float[Array, "K *shape"]) -> Float[Array, "parents *shape"]:
        """Over each parent's children."""
        if self.index is not None:
            return jax.ops.segment_sum(by_node, self.index, self.count, mode="promise_in_bounds")
        return self._in_families(by_node).sum(axis=1)

    def max(self, by_node: Float[Array, "K *shape"]) -> Float[Array, "parents *shape"]:
        if self.index is not None:
            return jax.ops.segment_max(by_node, self.index, self.count, mode="promise_in_bounds")
        return self._in_families(by_node).max(axis=1)

    def spread(self, by_parent: Float[Array, "parents *shape"], nodes: int) -> Float[Array, "#K *shape"]:
        """Gives each node its parent's value. That of a single parent stays shared."""
        if not self.several:
            return by_parent
        if self.index is not None:
            return jnp.asarray(by_parent).at[self.index].get(mode="promise_in_bounds")
        families = jax.lax.broadcast_in_dim(
            by_parent, (self.count, nodes // self.count, *by_parent.shape[1:]), (0, *range(2, by_parent.ndim + 1))
        )
        return jax.lax.collapse(families, 0, 2)

    def _in_families(self, by_node: Array) -> Float[Array, "parents children *shape"]:
        return by_node.reshape(self.count, len(by_node) // self.count, *by_node.shape[1:])


ROOT = Parents()


def node_probabilities(of_leaves: Float[Array, "K *shape"], parents: Sequence[Parents]) -> list[Array]:
    """Those of each stage after the root, given the `Parents` of each."""
    found = [of_leaves]
    for each in parents[:0:-1]:
        found.insert(0, each.sum(found[0]))
    return found

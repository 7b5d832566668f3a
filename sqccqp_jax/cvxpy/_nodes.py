"""The nodes of a layer's tree, and moving arrays between its stages. Two stages are a root with K children."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._tree import Branching, ancestors, node_counts, parent_indices


class Nodes:
    """An array of a stage leads with that stage's nodes. One of the root has no such axis."""

    def __init__(self, parents: Sequence[Branching]) -> None:
        self.parents = tuple(parents)
        self.stages = range(len(parents) + 1)
        self.leads = [(), *((count,) for count in node_counts(self.parents, len(self.stages))[1:])]
        """For each stage, the shape with which its arrays lead."""

    def down(self, array: Float[Array, "*nodes n"], source: int, target: int) -> Float[Array, "*nodes n"]:
        """Each node of `target` takes the entries of its ancestor. The root's are left to broadcast."""
        return array if source in (0, target) else array[ancestors(self._parents, target, source)]

    def up(self, array: Float[Array, "nodes ..."], source: int, target: int, reduction: str = "add") -> Array:
        """Each node of `target` takes the sum of its descendants' entries, or the "max" of these and 0."""
        if target == 0:
            return array.sum(axis=0) if reduction == "add" else array.max(axis=0, initial=0)
        zeros = jnp.zeros(self.leads[target] + array.shape[1:], array.dtype)
        return getattr(zeros.at[ancestors(self._parents, source, target)], reduction)(array)

    def weights(self, probabilities: Float[Array, "leaves"] | None, stage: int, dtype: Any) -> Float[Array, "*nodes"]:
        """The probabilities of a stage's nodes, as given. The root's is their sum."""
        last = self.stages[-1]
        if probabilities is None:
            if stage == 0:
                return jnp.ones((), dtype)
            probabilities = jnp.full(self.leads[last], 1 / self.leads[last][0], dtype)
        return probabilities if stage == last else self.up(probabilities, last, stage)

    def shares(
        self, probabilities: Float[Array, "leaves"] | None, stage: int, given: int, dtype: Any
    ) -> Float[Array, "nodes 1"]:
        """The probability of each node, given its ancestor. Below one that is impossible, all leaves count alike."""

        def pair(leaves: Any) -> tuple[Array, Array]:
            own, above = (self.weights(leaves, each, dtype) for each in (stage, given))
            return own, self.down(above, given, stage)

        own, above = pair(probabilities)
        if probabilities is not None:
            own, above = (jnp.where(above == 0, *both) for both in zip(pair(None), (own, above), strict=True))
        return (own / above)[:, None]

    @functools.cached_property
    def _parents(self) -> list[Int[np.ndarray, "nodes"]]:
        return parent_indices(self.parents)

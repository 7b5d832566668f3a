"""Sparse affine maps, built in NumPy and applied in JAX."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Int

Move = Callable[[Array, int], Array]
"""Takes some inputs, and their stage, to the nodes of the array that is being made."""


class Affine:
    """An array that is affine in some inputs, each of which has a value at every node of one stage.

    Args:
        coefficients: A row for each entry of the array, in C order. A column for each input, then the constant.
        stages: The stage of each input.
        shape: The array's shape at one node.
    """

    def __init__(self, coefficients: sp.sparray, stages: Int[np.ndarray, "inputs"], shape: tuple[int, ...]) -> None:
        coefficients = sp.csr_array(coefficients)
        self.shape, self._coefficients, self._stages = shape, coefficients, stages
        self.constant = coefficients[:, [-1]].toarray().reshape(shape)
        self.constant.flags.writeable = False  # `Layer.problem` hands it out.
        used = np.unique(stages[coefficients.indices[coefficients.indices < stages.size]])
        self._terms = {int(stage): _terms(coefficients, stages == stage) for stage in used}

    @classmethod
    def linear(cls, matrix: sp.sparray, stages: Int[np.ndarray, "inputs"], shape: tuple[int, ...]) -> "Affine":
        """A map with no constant."""
        return cls(sp.hstack([matrix, sp.csr_array((matrix.shape[0], 1))]), stages, shape)

    @property
    def is_constant(self) -> bool:
        return not self._terms

    def scattered(self, indices: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> "Affine":
        """An array of zeros with this vector's entries at `indices`."""
        terms = self._coefficients.tocoo()
        at = np.ravel_multi_index(indices, shape)[terms.row], terms.col
        return Affine(sp.coo_array((terms.data, at), (math.prod(shape), terms.shape[1])), self._stages, shape)

    def __call__(
        self, inputs: Sequence[Float[Array, "*nodes inputs"]], move: Move = lambda picked, _: picked
    ) -> Float[Array, "..."]:
        """The array, from the inputs of each stage. It leads with nodes only if an input that it depends on does."""
        # Only the inputs in use are moved. Others may be infinite bounds, which would spoil a derivative in weights.
        parts = [(terms, move(inputs[stage][..., terms.col], stage)) for stage, terms in self._terms.items()]
        lead, dtype = np.broadcast_shapes(*(each.shape[:-1] for _, each in parts)), inputs[0].dtype
        total = jnp.broadcast_to(cast(self.constant.ravel(), dtype), (*lead, self.constant.size))
        for terms, each in parts:
            total = total.at[..., terms.row].add(jnp.broadcast_to(cast(terms.data, dtype), each.shape) * each)
        return total.reshape(lead + self.shape)


def _terms(coefficients: sp.csr_array, inputs: Bool[np.ndarray, "inputs"]) -> sp.coo_array:
    """Their indices are int32, which JAX reads alike with and without `jax_enable_x64`."""
    terms = coefficients[:, np.flatnonzero(inputs)].tocoo()
    terms.coords = tuple(axis.astype(np.int32) for axis in terms.coords)
    return terms


def cast(array: np.ndarray, dtype: Any) -> np.ndarray:
    """A bound too large for float32 becomes infinite, which is what it meant."""
    with np.errstate(over="ignore"):
        return array.astype(dtype, copy=False)

"""The scenarios' Schur complement, as the dense and sparse back ends pass it to the stage before."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.devices import Devices
from .._jax.records import record, static
from .._native.windows import Window


@record
class SchurComplement:
    columns: tuple[int, ...] = static()
    """The entries of x that the scenarios involve, in order."""
    matrix: Any
    """Of shape (parents, linked, linked). A packed stage has a `Window` of its lower triangle."""

    @classmethod
    def whole(cls, matrix: Float[Array, "parents n1 n1"]) -> "SchurComplement":
        return cls(tuple(range(matrix.shape[1])), matrix)

    def todense(self, size: int) -> Float[Array, "parents n1 n1"]:
        if len(self.columns) == size:
            return self.matrix
        columns = np.array(self.columns, int)
        zeros = jnp.zeros((len(self.matrix), size, size), self.matrix.dtype)
        return zeros.at[:, columns[:, None], columns[None]].set(self.matrix)


@record
class PackedFactor:
    entries: Window
    """In an order that the stage knows."""
    schur: SchurComplement | None = None

    def schur_complement(self, devices: Devices) -> SchurComplement:
        return devices.sum(self.schur)

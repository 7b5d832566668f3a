"""The scenarios' Schur complement, as the dense and sparse back ends pass it to the first stage."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.records import record, static


@record
class SchurComplement:
    columns: tuple[int, ...] = static()
    """The entries of x that the scenarios involve, in order."""
    matrix: Float[Array, "linked linked"]

    @classmethod
    def whole(cls, matrix: Float[Array, "n1 n1"]) -> "SchurComplement":
        return cls(tuple(range(len(matrix))), matrix)

    def todense(self, size: int) -> Float[Array, "n1 n1"]:
        if len(self.columns) == size:
            return self.matrix
        columns = np.array(self.columns, int)
        return jnp.zeros((size, size), self.matrix.dtype).at[np.ix_(columns, columns)].set(self.matrix)

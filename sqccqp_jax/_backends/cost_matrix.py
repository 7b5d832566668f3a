"""The Hessian of a cost, on either matrix back end."""

from typing import Any

from jaxtyping import Array, Float

from .._jax.records import record


@record
class CostMatrix:
    """A symmetric matrix, which may be absent, plus a diagonal."""

    matrix: Any
    added: Float[Array, "#K n"]
    diagonal: Float[Array, "#K n"]
    """The diagonal of the sum."""

    def apply(self, v: Float[Array, "#K n"]) -> Float[Array, "#K n"]:
        return self.added * v if self.matrix is None else self.added * v + self.matrix.apply(v)

    adjoint = apply

    def __abs__(self) -> "CostMatrix":
        # The diagonal of a semidefinite matrix sets the size of its other entries, and saves a pass over them.
        size = abs(self.diagonal)
        return CostMatrix(None, size, size)

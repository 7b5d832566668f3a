"""Dense operators. A leading axis of length 1 marks data that the scenarios share, which is never broadcast."""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._pytree import record


def per_scenario(function: Callable[..., Array], *arrays: Array) -> Array:
    """Maps a function of one scenario's data over all scenarios."""
    if all(len(array) == 1 for array in arrays):
        return function(*(array[0] for array in arrays))[None]
    axes = tuple(None if len(array) == 1 else 0 for array in arrays)
    return jax.vmap(function, axes)(*(array[0] if len(array) == 1 else array for array in arrays))


def matvec(matrix: Float[Array, "#K m n"], v: Float[Array, "#K n"]) -> Float[Array, "#K m"]:
    return per_scenario(lambda A, v: jnp.einsum("n,mn->m", v, A), matrix, v)


def rmatvec(matrix: Float[Array, "#K m n"], w: Float[Array, "#K m"]) -> Float[Array, "#K n"]:
    return per_scenario(jnp.matmul, w, matrix)


def matmul(left: Float[Array, "#K m n"], right: Float[Array, "#K n p"]) -> Float[Array, "#K m p"]:
    return per_scenario(jnp.matmul, left, right)


def rmatvec_sum(matrix: Float[Array, "#K m n"], w: Float[Array, "K m"]) -> Float[Array, "1 n"]:
    if len(matrix) == 1:
        return w.sum(axis=0, keepdims=True) @ matrix[0]
    return rmatvec(matrix, w).sum(axis=0, keepdims=True)


def stack_rows(blocks: Sequence[Array]) -> Array:
    """Concatenates along axis 1, giving shared blocks a scenario axis if any other has one."""
    count = max(len(block) for block in blocks)
    return jnp.concatenate([jnp.broadcast_to(block, (count, *block.shape[1:])) for block in blocks], axis=1)


@record
class DenseMatrix:
    """Blocks of rows, each shared or not."""

    blocks: tuple[Float[Array, "#K _ n"], ...]

    @classmethod
    def stack(cls, blocks: Sequence[Array]) -> "DenseMatrix":
        filled = [block for block in blocks if block.shape[1]] or blocks[:1]
        return cls(tuple(stack_rows(list(run)) for _, run in itertools.groupby(filled, len)))

    @property
    def array(self) -> Float[Array, "#K m n"]:
        return stack_rows(self.blocks)

    def pooled_entries(self) -> tuple[Array, Array, Array]:
        """The rows and columns of the entries, and their mean magnitudes over scenarios."""
        pooled = jnp.concatenate([jnp.abs(block).mean(axis=0) for block in self.blocks])
        rows, columns = jnp.indices(pooled.shape, jnp.int32)
        return rows.ravel(), columns.ravel(), pooled.ravel()

    def __abs__(self) -> "DenseMatrix":
        return jax.tree.map(jnp.abs, self)

    def apply(self, v: Float[Array, "#K n"]) -> Float[Array, "#K m"]:
        return stack_rows([matvec(block, v) for block in self.blocks])

    def adjoint(self, w: Float[Array, "#K m"]) -> Float[Array, "#K n"]:
        return self._total(rmatvec, w)

    def adjoint_sum(self, w: Float[Array, "K m"]) -> Float[Array, "1 n"]:
        return self._total(rmatvec_sum, w)

    def _total(self, product: Callable[[Array, Array], Array], w: Array) -> Array:
        parts = jnp.split(w, np.cumsum([block.shape[1] for block in self.blocks[:-1]], dtype=int), axis=1)
        first, *rest = map(product, self.blocks, parts)
        return sum(rest, first)


@record
class DenseForms:
    """Symmetric matrices, one for each quadratic row."""

    matrices: Float[Array, "#K m n n"]

    def at(self, v: Float[Array, "#K n"]) -> DenseMatrix:
        count, m, n, _ = self.matrices.shape
        return DenseMatrix((matvec(self.matrices.reshape(count, m * n, n), v).reshape(-1, m, n),))

    def combine(self, weights: Float[Array, "K m"]) -> Float[Array, "K n n"]:
        """Σ weights[j] Q[j]."""
        m = weights.shape[1]
        if m > 8:
            return per_scenario(lambda w, Q: jnp.tensordot(w, Q, 1), weights, self.matrices)
        # A few terms fuse into one pass, which is many times faster than a batched product with one row.
        first, *rest = (weights[:, j, None, None] * self.matrices[:, j] for j in range(m))
        return sum(rest, first)

    def diagonals(self) -> DenseMatrix:
        return DenseMatrix((jnp.diagonal(self.matrices, axis1=2, axis2=3),))

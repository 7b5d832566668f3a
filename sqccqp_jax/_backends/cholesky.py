"""Cholesky factors of many small matrices, inverted so that a solve is a matrix-vector product.

A batched triangular solve with one vector costs several times a batched product, and each factor is used many times.
On a CPU no large batch goes to LAPACK, which could deadlock.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.workarounds import lapack_batch_limit
from .batches import in_batches

Matrices = Float[Array, "K n n"]

_LARGE_SIZE = 200
"""Beyond this size LAPACK's blocking wins, although its threads compete with XLA's."""
_CACHED_ENTRIES = 40_000
"""The entries in a batch that stays in a core's cache."""


def inverse_factor(matrices: Matrices, lower: bool = False) -> Matrices:
    """The upper triangular X such that X X' is the inverse, or X' if `lower`. NaN if the matrix is not definite.

    XLA multiplies by a transposed batch at half the speed, so callers ask for the one that they multiply by.
    """
    if matrices.shape[-1] <= 1:
        return jax.lax.rsqrt(matrices)

    def turned(inverse: Callable[[Matrices], Matrices]) -> Callable[[Matrices], Matrices]:
        return inverse if lower else lambda batch: inverse(batch).mT

    def on_cpu(matrices: Matrices) -> Matrices:
        count, size, _ = matrices.shape
        if size > _LARGE_SIZE:
            return _serially(turned(_inverse_by_library), matrices)
        return in_batches(turned(_inverse_by_rows), matrices, count, _CACHED_ENTRIES // size**2)

    return jax.lax.platform_dependent(matrices, cpu=_as_one_batch(on_cpu), default=turned(_inverse_by_library))


def is_definite(matrices: Matrices) -> Bool[Array, "K"]:
    on_cpu = _as_one_batch(functools.partial(_serially, _has_factor))
    return jax.lax.platform_dependent(matrices, cpu=on_cpu, default=_has_factor)


def _as_one_batch(function: Callable[[Matrices], Array]) -> Callable[[Matrices], Array]:
    """Has an outer vmap lengthen the batch, so that the function sees its true size."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, _: list[bool], matrices: Array) -> tuple[Array, bool]:
        result = wrapped(jax.lax.collapse(matrices, 0, 2))
        return result.reshape(*matrices.shape[:2], *result.shape[1:]), True

    return wrapped


def _serially(function: Callable[[Matrices], Array], matrices: Matrices) -> Array:
    return in_batches(function, matrices, len(matrices), lapack_batch_limit(matrices.shape[-1]))


def _cholesky(matrices: Matrices) -> Matrices:
    # LAPACK reads by columns, so transposing a symmetric matrix saves a copy.
    return jax.lax.linalg.cholesky(matrices.mT, symmetrize_input=False)


def _has_factor(matrices: Matrices) -> Bool[Array, "K"]:
    return jnp.isfinite(_cholesky(matrices)[:, -1, -1])


def _inverse_by_library(matrices: Matrices) -> Matrices:
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return jax.lax.linalg.triangular_solve(_cholesky(matrices), identity, left_side=True, lower=True)


_take = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)


def _inverse_by_rows(matrices: Matrices) -> Matrices:
    """Turns A into L⁻¹ in place. By L L' = A and L L⁻¹ = I, a row of L' or of L⁻¹ follows from the rows above.

    The finished rows hold L' to the right of the diagonal. Its column j serves only to find row j, and is then cleared.
    """
    size = matrices.shape[-1]
    index = np.arange(size)[None]

    def finish_row(j: Array, work: Matrices) -> Matrices:
        row = jax.vmap(jnp.matmul)(jnp.where(index < j, -_take(work, j, 2), (index == j).astype(work.dtype)), work)
        row = jax.lax.rsqrt(_take(row, j, 1))[:, None] * jnp.where(index == j, 1, row)
        # Zeros that depend on the row make XLA clear the column after the product, and not in a copy.
        return _put(_put(work, 0 * row, j, 2), row, j, 1)

    return jax.lax.fori_loop(0, size, finish_row, matrices)

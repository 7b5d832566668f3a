"""Cholesky factors of many small matrices, inverted so that a solve is a matrix-vector product.

A batched triangular solve with one vector costs several times a batched product, and each factor is used many times.

On a CPU, no large batch goes to LAPACK. jaxlib splits such a call over XLA's thread pool and blocks a thread of that
pool while it waits, so as many independent calls as there are cores deadlock.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Matrices = Float[Array, "K n n"]

_VECTORISED_SIZE, _VECTORISED_COUNT = 64, 32
"""Up to this size, and from this many matrices, a loop over rows for all of them at once beats LAPACK."""
_CACHED_ENTRIES = 40_000
"""The entries in a batch that stays in a core's cache through that loop."""
_SERIAL_WORK = 50_000
"""The sum of n³ over a batch that jaxlib leaves on the calling thread."""


def inverse_factor(matrices: Matrices) -> Matrices:
    """L⁻¹, where L L' is the matrix. It holds NaN if the matrix is not positive definite."""
    if matrices.shape[-1] <= 1:
        return jax.lax.rsqrt(matrices)
    return jax.lax.platform_dependent(matrices, cpu=_as_one_batch(_inverse_on_cpu), default=_inverse_by_library)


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


def _inverse_on_cpu(matrices: Matrices) -> Matrices:
    count, size, _ = matrices.shape
    if count >= _VECTORISED_COUNT and size <= _VECTORISED_SIZE:
        return _in_batches(jax.vmap(_inverse_by_rows), matrices, _CACHED_ENTRIES // size**2)
    return _serially(_inverse_by_library, matrices)


def _serially(function: Callable[[Matrices], Array], matrices: Matrices) -> Array:
    return _in_batches(function, matrices, max(_SERIAL_WORK // matrices.shape[-1] ** 3, 1))


def _in_batches(function: Callable[[Matrices], Array], matrices: Matrices, limit: int) -> Array:
    """Like `lax.map`, but the last batch overlaps the one before, so the function is compiled once."""
    batches = -(-len(matrices) // limit)
    if batches <= 1:
        return function(matrices)
    batch, result = -(-len(matrices) // batches), jax.eval_shape(function, matrices)

    def run(i: Array, results: Array) -> Array:
        some = function(jax.lax.dynamic_slice_in_dim(matrices, i * batch, batch, allow_negative_indices=False))
        return jax.lax.dynamic_update_slice_in_dim(results, some, i * batch, 0, allow_negative_indices=False)

    return jax.lax.fori_loop(0, batches, run, jnp.zeros(result.shape, result.dtype))


def _has_factor(matrices: Matrices) -> Bool[Array, "K"]:
    return jnp.isfinite(jax.lax.linalg.cholesky(matrices, symmetrize_input=False)[:, -1, -1])


def _inverse_by_library(matrices: Matrices) -> Matrices:
    factor = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _inverse_by_rows(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Builds L' and L⁻¹ together, a row at a time, from L L' = A and L L⁻¹ = I."""
    take = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    put = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def add_row(j: Array, done: tuple[Array, Array]) -> tuple[Array, Array]:
        upper, inverse = done
        known = take(upper, j, 1)
        row = take(matrix, j) - known @ upper
        unit = (jnp.arange(len(matrix)) == j).astype(matrix.dtype)
        scale = jax.lax.rsqrt(take(row, j))
        return put(upper, scale * row, j), put(inverse, scale * (unit - known @ inverse), j)

    return jax.lax.fori_loop(0, len(matrix), add_row, (jnp.zeros_like(matrix),) * 2)[1]

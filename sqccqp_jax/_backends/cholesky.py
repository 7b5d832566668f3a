"""Cholesky factors of many small matrices, inverted so that a solve is a matrix-vector product.

A batched triangular solve with one vector costs several times a batched product, and each factor is used many times.

On a CPU, no large batch goes to LAPACK. jaxlib splits such a call over XLA's thread pool and blocks a thread of that
pool while it waits, so as many independent calls as there are cores deadlock.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Matrices = Float[Array, "K n n"]

_UNROLL_SIZE, _UNROLL_COUNT = 10, 1000
"""Up to this size, and from this many matrices, unrolled code saves more over LAPACK than it takes to compile."""
_SERIAL_WORK = 50_000
"""The sum of n³ over a batch that jaxlib leaves on the calling thread."""


def inverse_factor(matrices: Matrices) -> Matrices:
    """L⁻¹, where L L' is the matrix. It holds NaN if the matrix is not positive definite."""
    if matrices.shape[-1] <= 1:
        return jax.lax.rsqrt(matrices)
    return jax.lax.platform_dependent(matrices, cpu=_as_one_batch(_inverse_on_cpu), default=_inverse_by_library)


def is_definite(matrices: Matrices) -> Bool[Array, "K"]:
    on_cpu = _as_one_batch(lambda batch: _in_small_batches(_has_factor, batch))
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
    if count >= _UNROLL_COUNT and size <= _UNROLL_SIZE:
        return _unrolled(matrices)
    return _in_small_batches(_inverse_by_library, matrices)


def _in_small_batches(function: Callable[[Matrices], Array], matrices: Matrices) -> Array:
    count, size, _ = matrices.shape
    batch, half = max(_SERIAL_WORK // size**3, 1), -(-count // 2)
    if count <= batch:
        return function(matrices)
    batch = min(batch, half)
    result = jax.eval_shape(function, matrices)

    def lane(start: int) -> Array:
        def run(i: Array, results: Array) -> Array:
            # The last batch is shifted back to fit, and repeats a few matrices.
            offset = jnp.minimum(i * batch, half - batch)
            results_now = function(jax.lax.dynamic_slice_in_dim(matrices, start + offset, batch))
            return jax.lax.dynamic_update_slice_in_dim(results, results_now, offset, axis=0)

        return jax.lax.fori_loop(0, -(-half // batch), run, jnp.zeros((half, *result.shape[1:]), result.dtype))

    # XLA runs independent loops side by side.
    return jnp.concatenate([lane(0)[: count - half], lane(count - half)])


def _has_factor(matrices: Matrices) -> Bool[Array, "K"]:
    return jnp.isfinite(jax.lax.linalg.cholesky(matrices, symmetrize_input=False)[:, -1, -1])


def _inverse_by_library(matrices: Matrices) -> Matrices:
    factor = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _unrolled(matrices: Matrices) -> Matrices:
    """Works with the scenario axis last, where each operation is one vector instruction for many scenarios."""
    size = matrices.shape[-1]
    entries = jnp.moveaxis(matrices, 0, -1)
    columns: list[Array] = []
    rows: list[Array] = []
    for j, unit in enumerate(jnp.eye(size, dtype=matrices.dtype)):
        column, row = entries[j, j:], unit[:, None]
        for k in range(j):
            column = column - columns[k][j - k :] * columns[k][j - k, None]
            row = row - rows[k] * columns[k][j - k, None]
        # XLA does not copy a division into its consumers, so each column and row is computed once.
        columns.append(column / jnp.sqrt(column[:1]))
        rows.append(row / columns[j][:1])
    return jnp.moveaxis(jnp.stack(rows), -1, 0)

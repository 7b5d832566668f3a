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

_BLOCK = 8
"""The largest size that is unrolled."""
_BLOCKED_SIZE, _BLOCKED_COUNT = 48, 100
"""Up to this size, and from this many matrices, vectorising over scenarios beats LAPACK."""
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
    if count < _BLOCKED_COUNT or size > _BLOCKED_SIZE:
        return _in_small_batches(_inverse_by_library, matrices)
    return _unrolled(matrices) if size <= _BLOCK else _blocked(matrices)


def _in_small_batches(function: Callable[[Matrices], Array], matrices: Matrices) -> Array:
    count, size, _ = matrices.shape
    batch = max(_SERIAL_WORK // size**3, 1)
    if count <= batch:
        return function(matrices)

    def run(i: Array, results: Array) -> Array:
        # The last slice is shifted back to fit, and repeats a few matrices.
        result = function(jax.lax.dynamic_slice_in_dim(matrices, i * batch, batch))
        return jax.lax.dynamic_update_slice_in_dim(results, result, i * batch, axis=0)

    shape = jax.eval_shape(function, matrices)
    return jax.lax.fori_loop(0, -(-count // batch), run, jnp.zeros(shape.shape, shape.dtype))


def _has_factor(matrices: Matrices) -> Bool[Array, "K"]:
    return jnp.isfinite(jax.lax.linalg.cholesky(matrices, symmetrize_input=False)[:, -1, -1])


def _inverse_by_library(matrices: Matrices) -> Matrices:
    factor = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _blocked(matrices: Matrices) -> Matrices:
    """Eliminates a block of rows at a time from [A | I], whose two halves share one array.

    Left of the block the array holds L⁻¹ so far, and from the block on, what remains of A.
    """
    size = matrices.shape[-1]
    blocks = -(-size // _BLOCK)
    width = -(-size // blocks)
    index = jnp.arange(blocks * width)
    padding = (0, len(index) - size)
    work = jnp.where(jnp.diag(index >= size)[None], 1, jnp.pad(matrices, ((0, 0), padding, padding)))

    def eliminate(block: Array, work: Matrices) -> Matrices:
        start = block * width
        inside, after = (index // width == block)[None, None], (index // width > block)[None, None]
        rows = jax.lax.dynamic_slice_in_dim(work, start, width, axis=1)
        pivot = _unrolled(jax.lax.dynamic_slice_in_dim(rows, start, width, axis=2))
        identity = (index[None] == start + jnp.arange(width)[:, None])[None]
        rows = pivot @ jnp.where(inside, identity.astype(work.dtype), rows)
        work = jnp.where(inside & after.mT, 0, work) - jnp.where(after, rows, 0).mT @ rows
        return jax.lax.dynamic_update_slice_in_dim(work, jnp.where(after, 0, rows), start, axis=1)

    return jax.lax.fori_loop(0, blocks, eliminate, work)[:, :size, :size]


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

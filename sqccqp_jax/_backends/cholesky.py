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

from .batches import in_batches

Matrices = Float[Array, "K n n"]

_HALVED_SIZE = 48
"""From this size it pays to compile a loop for each half of the rows, which skips many zeros."""
_THREADED_SIZE = 32
"""From this size BLAS starts threads of its own, which then compete with XLA's."""
_LARGE_SIZE = 200
"""Beyond this size LAPACK's blocking wins all the same."""
_MANY = 32
"""From this many matrices, a loop over rows for all of them at once beats LAPACK."""
_CACHED_ENTRIES = 40_000
"""The entries in a batch that stays in a core's cache."""
_SERIAL_WORK = 50_000
"""The sum of n³ over a batch that jaxlib leaves on the calling thread."""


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
        if size > _LARGE_SIZE or (count < _MANY and size < _THREADED_SIZE):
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
    return in_batches(function, matrices, len(matrices), max(_SERIAL_WORK // matrices.shape[-1] ** 3, 1))


def _has_factor(matrices: Matrices) -> Bool[Array, "K"]:
    return jnp.isfinite(jax.lax.linalg.cholesky(matrices, symmetrize_input=False)[:, -1, -1])


def _inverse_by_library(matrices: Matrices) -> Matrices:
    factor = jax.lax.linalg.cholesky(matrices, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


_take = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)


def _inverse_by_rows(matrices: Matrices) -> Matrices:
    """Builds L' and L⁻¹ together, a row at a time, from L L' = A and L L⁻¹ = I."""
    size = matrices.shape[-1]
    combine = jax.vmap(jnp.matmul)

    def extend(done: tuple[Array, Array], start: int, stop: int) -> tuple[Array, Array]:
        def add_row(j: Array, done: tuple[Array, Array]) -> tuple[Array, Array]:
            upper, inverse = done
            known = _take(upper, j - start, 2)
            row = _take(matrices, j, 1)[:, start:] - combine(known, upper)
            scale = jax.lax.rsqrt(_take(row, j - start, 1))[:, None]
            unit = (jnp.arange(stop) == j).astype(matrices.dtype)[None]
            return _put(upper, scale * row, j, 1), _put(inverse, scale * (unit - combine(known, inverse)), j, 1)

        grown = (0, stop - start)
        upper = jnp.pad(done[0][:, :, start - size :], ((0, 0), grown, (0, 0)))
        return jax.lax.fori_loop(start, stop, add_row, (upper, jnp.pad(done[1], ((0, 0), grown, grown))))

    done = matrices[:, :0], matrices[:, :0, :0]
    if len(matrices) == 1 or size < _HALVED_SIZE:
        return extend(done, 0, size)[1]
    return extend(extend(done, 0, size // 2), size // 2, size)[1]

"""Cholesky factors of many small matrices, inverted so that a solve is a matrix-vector product.

A batched triangular solve with one vector costs several times a batched product, and each factor is used many times.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax import targets
from .._jax.workarounds import in_small_batches
from .._native.routine import Routine
from .._native.windows import Grouping, Window, triangle

Matrices = Float[Array, "K n n"]

_MOST_WRITTEN_OUT = 8
"""The size up to which an accelerator gets a factor as plain arithmetic. That code grows with the cube of the size."""


def inverse_factor(matrices: Matrices, lower: bool = False) -> Matrices:
    """The upper triangular X such that X X' is the inverse, or X' if `lower`. NaN if the matrix is not definite.

    XLA multiplies by a transposed batch at half the speed, so callers ask for the one that they multiply by.
    """
    if matrices.shape[-1] <= 1:
        return jax.lax.rsqrt(matrices)
    if targets.current().planned:
        return _by_routine(matrices).mT if lower else _by_routine(matrices)
    inverse = _written_out(matrices) if _is_tiny(matrices) else in_small_batches(_inverse_of_factor, matrices)
    return inverse if lower else inverse.mT


def is_definite(matrices: Matrices) -> Bool[Array, "K"]:
    if _is_tiny(matrices) or targets.current().planned:
        return jnp.isfinite(inverse_factor(matrices)[:, -1:, -1:]).all(axis=(1, 2))
    return in_small_batches(lambda batch: jnp.isfinite(_cholesky(batch)[:, -1:, -1:]).all(axis=(1, 2)), matrices)


def _by_routine(matrices: Matrices) -> Matrices:
    """X. A plan has no LAPACK."""
    count, size, _ = matrices.shape
    r = Routine(Grouping.dense(count, matrices.dtype, size * size))
    r.symmetrise(L := r.scratch(triangle(size)), r.read(Window.by_scenario(matrices)), size)
    r.cholesky(L, size, r.scratch(1))
    r.fill((X := r.result(size * size, block=1))[:: size + 1], 1)
    r.solve_lower(X, L, size)
    return r.run()[0].vector.reshape(matrices.shape)


def _is_tiny(matrices: Matrices) -> bool:
    return not targets.on_cpu() and 0 < matrices.shape[-1] <= _MOST_WRITTEN_OUT


def _written_out(matrices: Matrices) -> Matrices:
    """The inverse of the lower factor, in arithmetic that fuses into one launch, where a library would make many."""
    size = matrices.shape[-1]
    L: dict[tuple[int, int], Array] = {}
    X: dict[tuple[int, int], Array] = {}
    for i in range(size):
        for j in range(i):
            L[i, j] = (matrices[:, i, j] - sum(L[i, k] * L[j, k] for k in range(j))) * X[j, j]
        X[i, i] = jax.lax.rsqrt(matrices[:, i, i] - sum(L[i, k] ** 2 for k in range(i)))
        for j in range(i):
            X[i, j] = -X[i, i] * sum(L[i, k] * X[k, j] for k in range(j, i))
    zero = jnp.zeros_like(X[0, 0])
    return jnp.stack([X.get(place, zero) for place in np.ndindex(size, size)], axis=1).reshape(matrices.shape)


def _cholesky(matrices: Matrices) -> Matrices:
    # LAPACK reads by columns, so transposing a symmetric matrix saves a copy.
    return jax.lax.linalg.cholesky(matrices.mT, symmetrize_input=False)


def _inverse_of_factor(matrices: Matrices) -> Matrices:
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return jax.lax.linalg.triangular_solve(_cholesky(matrices), identity, left_side=True, lower=True)

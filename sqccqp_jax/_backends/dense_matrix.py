"""Dense operators. A leading axis of length 1 marks data that the scenarios share, which is never broadcast."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import targets
from .._jax.records import record
from .._jax.workarounds import not_constant, sum_after_product
from .._kkt.parents import ROOT, Parents
from .._native.expression import Expression, magnitudes, stack_rows
from .._native.routine import Routine
from .._scaling.units import pool

_FEW_TERMS = 8
"""On a CPU, a product of so few terms is faster as one fused pass. A GPU's compiler chooses for itself."""


def per_scenario(function: Callable[..., Array], *arrays: Array) -> Array:
    """Maps a function of one scenario's data over all scenarios."""
    if all(len(array) == 1 for array in arrays):
        return function(*(array[0] for array in arrays))[None]
    axes = tuple(None if len(array) == 1 else 0 for array in arrays)
    return jax.vmap(function, axes)(*(array[0] if len(array) == 1 else array for array in arrays))


def matvec(matrix: Float[Array, "#K m n"], v: Float[Array, "#K n"]) -> Float[Array, "#K m"]:
    if isinstance(v, Expression):
        return v.product(Routine.matvec, matrix, matrix.shape[1])
    # Each case is the product that XLA can do without transposing a large array.
    if len(v) == 1:
        return (jax.lax.collapse(matrix, 0, 2) @ v[0]).reshape(matrix.shape[:2])
    return v @ matrix[0].T if len(matrix) == 1 else jax.vmap(jnp.matmul)(matrix, v)


def rmatvec(matrix: Float[Array, "#K m n"], w: Float[Array, "#K m"]) -> Float[Array, "#K n"]:
    if isinstance(w, Expression):
        return w.product(Routine.rmatvec, matrix, matrix.shape[2])
    return per_scenario(jnp.matmul, w, matrix)


def matmul(left: Float[Array, "#K m n"], right: Float[Array, "#K n p"]) -> Float[Array, "#K m p"]:
    inner = left.shape[2]
    if targets.on_cpu() and 0 < inner <= _FEW_TERMS and len(left) == len(right) > 1:
        return _fused_sum(left[:, :, j, None] * right[:, None, j] for j in range(inner))
    return per_scenario(jnp.matmul, left, right)


def _fused_sum(terms: Iterable[Array]) -> Array:
    """A few terms fuse into one pass, which is faster than a batch of tiny matrix products."""
    return functools.reduce(jnp.add, terms)


def rmatvec_sum(
    matrix: Float[Array, "#K m n"], w: Float[Array, "K m"], parents: Parents = ROOT
) -> Float[Array, "parents n"]:
    if isinstance(w, Expression):
        return rmatvec(matrix, w)  # The routine takes the sum.
    if parents.several:
        return parents.sum(rmatvec(matrix, w))
    if len(matrix) == 1:
        return sum_after_product(w, 0) @ matrix[0]
    return sum_after_product(rmatvec(matrix, w), 0)


def diagonal(matrices: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """As a strided slice, which compiles to less than the gather of `jnp.diagonal`."""
    *batch, n, _ = matrices.shape
    return jax.lax.slice_in_dim(matrices.reshape(*batch, n * n), 0, n * n, n + 1, axis=-1)


def as_diagonal(entries: Float[Array, "K n"]) -> Float[Array, "K n n"]:
    return jnp.where(jnp.eye(entries.shape[1], dtype=bool)[None], entries[:, :, None], 0)


def with_raised_pivots(matrices: Float[Array, "K n n"], shift: Array) -> Float[Array, "K n n"]:
    """With each diagonal entry raised by a share of itself."""
    return jnp.where(jnp.eye(matrices.shape[1], dtype=bool)[None], (1 + shift) * matrices, matrices)


def gram_sum(
    parents: Parents, left: Float[Array, "K m n"], right: Float[Array, "K m n"] | None = None
) -> Float[Array, "parents n n"]:
    """Σ A'B over each parent's children. B is A by default."""
    right = left if right is None else right
    if parents.several:
        return parents.sum(matmul(left.mT, right))
    return (jax.lax.collapse(left, 0, 2).T @ jax.lax.collapse(right, 0, 2))[None]


@record
class DenseMatrix:
    """Blocks of rows, each shared or not."""

    blocks: tuple[Float[Array, "#K _ n"], ...]

    @classmethod
    def stack(cls, blocks: Sequence[Array], apart: bool = False) -> "DenseMatrix":
        """Neighbours are joined, for fewer products, unless they are to stay `apart`."""
        filled = [block for block in blocks if block.shape[1]] or blocks[:1]
        runs = [[block] for block in filled] if apart else [list(run) for _, run in itertools.groupby(filled, len)]
        return cls(tuple(not_constant(stack_rows(run)) for run in runs))

    @property
    def array(self) -> Float[Array, "#K m n"]:
        return stack_rows(self.blocks)

    @property
    def width(self) -> int:
        return self.blocks[0].shape[2]

    def pooled_entries(self) -> tuple[np.ndarray, np.ndarray, Array]:
        """The rows and columns of the entries, and their `pool`."""
        pooled = jnp.concatenate([pool(block) for block in self._runs])
        rows, columns = np.indices(pooled.shape, np.int32)
        return rows.ravel(), columns.ravel(), pooled.ravel()

    __abs__ = magnitudes

    def apply(self, v: Float[Array, "#K n"]) -> Float[Array, "#K m"]:
        return stack_rows([matvec(block, v) for block in self._runs])

    def adjoint(self, w: Float[Array, "#K m"]) -> Float[Array, "#K n"]:
        return self._by_block(rmatvec, w)

    def adjoint_sum(self, w: Float[Array, "K m"]) -> Float[Array, "1 n"]:
        return self._by_block(rmatvec_sum, w)

    def _by_block(self, product: Callable[[Array, Array], Array], w: Array) -> Array:
        runs = self._runs
        spans = itertools.pairwise(itertools.accumulate((block.shape[1] for block in runs), initial=0))
        first, *rest = (product(block, w[:, top:end]) for block, (top, end) in zip(runs, spans, strict=True))
        return sum(rest, first)

    @property
    def _runs(self) -> Sequence[Array]:
        """An accelerator joins neighbours inside the product, which saves launches and copies nothing."""
        return (
            self.blocks
            if targets.on_cpu()
            else [stack_rows(list(run)) for _, run in itertools.groupby(self.blocks, len)]
        )


@record
class DenseForms:
    """Symmetric matrices, one for each quadratic row."""

    matrices: Float[Array, "#K m n n"]
    diagonal: Float[Array, "#K m n"]
    """Kernels need no more than this of the matrices, which are then never made."""

    def at(self, v: Float[Array, "#K n"]) -> DenseMatrix:
        count, m, n, _ = self.matrices.shape
        return DenseMatrix((matvec(self.matrices.reshape(count, m * n, n), v).reshape(-1, m, n),))

    def combine(self, weights: Float[Array, "K m"]) -> Float[Array, "K n n"]:
        """Σ weights[j] Q[j]."""
        m = weights.shape[1]
        if m > _FEW_TERMS or not targets.on_cpu():
            return per_scenario(lambda w, Q: jnp.tensordot(w, Q, 1), weights, self.matrices)
        return _fused_sum(weights[:, j, None, None] * self.matrices[:, j] for j in range(m))

    def diagonals(self) -> DenseMatrix:
        return DenseMatrix((self.diagonal,))

    def __abs__(self) -> "DiagonalForms":
        # The diagonal of a semidefinite matrix sets the size of its other entries, and saves a pass over them.
        return DiagonalForms(jnp.abs(self.diagonal))


@record
class DiagonalForms:
    diagonals: Float[Array, "#K m #n"]

    def at(self, v: Float[Array, "#K n"]) -> DenseMatrix:
        return DenseMatrix((self.diagonals * v[:, None],))

    def __abs__(self) -> "DiagonalForms":
        return self

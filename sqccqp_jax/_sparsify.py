"""Choosing between dense and sparse matrices."""

import functools
from typing import Any

import jax
import numpy as np

from ._backends.build import build
from ._backends.costs import cost
from ._backends.plan import as_factored
from ._driver.validation import as_arrays, standardise
from ._fields import Staged, axes_of, fields, map_fields, stages_of, varies, with_stages
from ._jax.devices import Devices
from ._kkt.layout import FlatLayout
from ._problem import Stage
from ._sparse import Sparse

# Below this cost of an iteration, plain arrays' convenience matters more than their speed.
_NEGLIGIBLE = 2e5
_FILLED = 0.4


def sparsify(problem: Staged, sparse: bool | None = None) -> Staged:
    """Returns the same problem, with each stage's matrices as `Sparse` or as dense arrays, whichever solves faster.

    It reads values to find the nonzeros of dense matrices, so call it once, outside any transform. A `Sparse` keeps
    its pattern, zeros included, so problems of one pattern get one form and share a program.

    Args:
        problem: A `Problem` or a `Tree`.
        sparse: True or False makes every stage so, in place of the estimate.
    """
    problem = as_arrays(problem)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(problem)):
        raise TypeError("sparsify reads the values of the data, so it must be called outside jit, vmap and grad")
    jax.eval_shape(standardise, problem)
    given, having = list(stages_of(problem).values()), functools.partial(with_stages, problem)
    if sparse is not None:
        return having([map_fields(_to_sparse if sparse else _to_dense, stage) for stage in given])
    stored = [map_fields(_to_sparse, stage) for stage in given]
    pays: list[bool] = []
    # The back ends are only asked for estimates, so they are built from shapes alone.
    jax.eval_shape(lambda data: pays.extend(map(_pays, stored, _as_factored(data))), having(stored))
    return having(
        [new if keep else map_fields(_to_dense, old) for old, new, keep in zip(given, stored, pays, strict=True)]
    )


def _as_factored(problem: Staged) -> tuple[Any, ...]:
    return as_factored(FlatLayout(build(standardise(problem)), Devices()))


def _pays(sparse: Stage, built: Any) -> bool:
    matrices = [(name, value) for name, value in fields(sparse) if isinstance(value, Sparse)]
    stored = sum(value.values.shape[-1] for _, value in matrices)
    room = sum(np.prod(value.shape[varies(name, value) :], dtype=float) for name, value in matrices)
    dense = cost(built, "dense")
    return bool(dense * built.count > _NEGLIGIBLE and stored < _FILLED * room and cost(built, "sparse") < dense)


def _to_sparse(name: str, value: Any) -> Any:
    rank = len(axes_of(name))
    if rank < 2 or isinstance(value, Sparse):
        return value
    matrix: Any = np.asarray(value)
    indices = np.nonzero((matrix != 0).any(axis=0) if matrix.ndim > rank else matrix)
    return Sparse(matrix[..., *indices], indices, matrix.shape[-rank:])


def _to_dense(_: str, value: Any) -> Any:
    if not isinstance(value, Sparse):
        return value
    # In NumPy, which keeps float64 whatever JAX's setting.
    values = np.asarray(value.values)
    matrix = np.zeros(value.shape, values.dtype)
    positions: Any = (..., *value.indices)
    np.add.at(matrix, positions, values)
    return matrix

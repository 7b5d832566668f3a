"""The change from rest to a frame, as the identity plus a sparse matrix of low rank in each cone."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Rows = Float[Array, "rows K"]
"""The scenario axis is last, so that each row fills the vector lanes."""
Index = Int[np.ndarray, "terms"]


def take(rows: Array, index: Array | np.ndarray) -> Array:
    if isinstance(index, np.ndarray) and _is_run(index):
        return rows[index[0] : index[-1] + 1]
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(rows: Array, index: Array | np.ndarray, values: Array) -> Array:
    if isinstance(index, np.ndarray) and _is_run(index) and len(index) == len(rows):
        return rows + values
    return rows.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(index: Index, values: Array, count: int) -> Array:
    return add_at(jnp.zeros((count, values.shape[1]), values.dtype), index, values)


def _is_run(index: np.ndarray) -> bool:
    return index.ndim == 1 and index.size > 0 and bool((np.diff(index) == 1).all())


class Terms(NamedTuple):
    """A sparse matrix in each scenario."""

    rows: Index
    columns: Index
    values: Float[Array, "terms #K"]


class FrameMap(NamedTuple):
    """I + L R', where L and R have `rank` columns."""

    L: Terms
    R: Terms
    rank: int

    def apply(self, a: Rows) -> Rows:
        L, R = self.L, self.R
        along = sum_by(R.columns, R.values * take(a, R.rows), self.rank)
        return add_at(a, L.rows, L.values * take(along, L.columns))

    def adjoint(self, a: Rows) -> Rows:
        return FrameMap(self.R, self.L, self.rank).apply(a)

    def __abs__(self) -> "FrameMap":
        L, R = (terms._replace(values=jnp.abs(terms.values)) for terms in (self.L, self.R))
        return FrameMap(L, R, self.rank)

    def lowered(self, rows: int) -> "FrameMap":
        """For a matrix with this many other rows above."""
        L, R = (terms._replace(rows=terms.rows + rows) for terms in (self.L, self.R))
        return FrameMap(L, R, self.rank)

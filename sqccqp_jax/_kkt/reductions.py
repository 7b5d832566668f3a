"""Sums, maxima and inner products of flat vectors, over all devices. Each device has a copy of the first stage."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax import workarounds
from .flat import FlatVectors, Pair, RowVector, Scalar, Vector


class Reductions(FlatVectors):
    def sum(self, v: Vector) -> Scalar:
        return self._total(v, self.stages[0].size)

    def sum_rows(self, rows: RowVector) -> Scalar:
        return self._total(rows, self.row_starts[1])

    def _total(self, flat: Array, first: int) -> Scalar:
        if not self.devices.axes:
            return flat.sum()
        return self.devices.sum(jnp.where(self.devices.is_first(), flat[:first].sum(), 0) + flat[first:].sum())

    def max(self, flat: Array) -> Scalar:
        """The largest entry of a vector of either kind, or 0. A NaN counts as infinite."""
        return self.devices.max(workarounds.largest(flat))

    def any(self, flags: Bool[Array, "_"]) -> Bool[Array, ""]:
        return self.devices.sum(flags.any().astype(int)) > 0

    def scenario_max(self, rows: RowVector, *vectors: Vector) -> list[Float[Array, "K 1"]]:
        """The largest entry in each scenario of each stage, or 0."""
        return [
            functools.reduce(jnp.maximum, (workarounds.largest(part, axis=1)[:, None] for part in (*of_rows, *parts)))
            for of_rows, *parts in zip(self.split_rows(rows), *map(self.split, vectors), strict=True)
        ]

    def subtree_max(self, rows: RowVector) -> list[Float[Array, "K 1"]]:
        """The `scenario_max`, which after the first stage takes in all the nodes below too."""
        largest = self.scenario_max(rows)
        for index in reversed(range(2, len(largest))):
            largest[index - 1] = jnp.maximum(largest[index - 1], self.stages[index].parents.max(largest[index]))
        return largest

    def map_first_stage(self, function: Callable[[Array], Array], pair: Pair) -> Pair:
        """Applies a function to the entries of which every device has a copy, if there are several devices."""
        if not self.devices.axes:
            return pair
        sizes = self.stages[0].size, self.row_starts[1]
        return Pair(*(flat.at[:n].set(function(flat[:n])) for flat, n in zip(pair, sizes, strict=True)))

    def agreed(self, pair: Pair) -> Pair:
        """With the first device's copy of the first stage's entries."""
        return self.map_first_stage(self.devices.agreed, pair)

    def inner(self, u: Vector, v: Vector) -> Scalar:
        return self.sum(u * self.to_covector(v))

    def pair_inner(self, left: Pair, right: Pair) -> Scalar:
        return self.inner(left.v, right.v) + self.sum_rows(left.rows * right.rows)

    # The methods of each stage's `Metric`.

    def magnitude(self, v: Vector) -> Vector:
        return jnp.abs(v) if self.stages[0].metric is None else self._by_metric("magnitude", v)

    def spread(self, values: Vector) -> Vector:
        return self._by_metric("spread", values)

    def to_covector(self, v: Vector) -> Vector:
        return self._by_metric("covector", v)

    def to_vector(self, covector: Vector) -> Vector:
        return self._by_metric("vector", covector)

    def _by_metric(self, method: str, v: Vector) -> Vector:
        if self.stages[0].metric is None:
            return v
        return self.join(getattr(s.metric, method)(part) for s, part in zip(self.stages, self.split(v), strict=True))

"""Flat vectors over the stages, and the linear maps of the extensive form on them.

A method works on two kinds of flat vector, one over all variables and one over all rows. Each operation on them is
then a single simple kernel, which matters: compile time goes by the number of kernels.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._pytree import record
from .devices import Devices
from .stage import Operator, Rows, Stage, Variables

Scalar = Float[Array, ""]
Vector = Float[Array, "variables"]
RowVector = Float[Array, "rows"]
Pair = tuple[Vector, RowVector]
Bends = tuple[Operator | None, ...]
"""Q(v) in each stage."""
Quadratics = list[Float[Array, "K m_quad"]]
"""A value for each quadratic row of each stage."""


@record
class Layout:
    """Moves between flat vectors and the stages' arrays, and sums over them."""

    stages: tuple[Stage, ...]
    devices: Devices

    @property
    def dtype(self) -> Any:
        return self.stages[0].q.dtype

    def split(self, v: Vector) -> list[Variables]:
        return _unravel(v, self._blocks)

    def join(self, parts: Iterable[Variables]) -> Vector:
        return _ravel(parts, self._blocks)

    def split_rows(self, rows: RowVector) -> list[Rows]:
        *parts, _ = _unravel(rows, self._row_blocks)
        zeros = [jnp.zeros((1, stage.size), rows.dtype) for stage in self.stages]
        return [
            Rows(general, lower if lower.size else zero, upper if upper.size else zero)
            for general, lower, upper, zero in zip(parts[::3], parts[1::3], parts[2::3], zeros, strict=True)
        ]

    def join_rows(self, parts: Iterable[Sequence[Array]]) -> RowVector:
        given = [part for rows in parts for part in rows]
        # Spare rows are marked false, and hold 1 so that dividing by them is safe.
        filler = jnp.full((1, 1), given[0].dtype != bool, given[0].dtype)
        return _ravel([*given, filler], self._row_blocks)

    @property
    def _blocks(self) -> list["_Block"]:
        return [_Block(stage.count, stage.size, stage.scenarios_last) for stage in self.stages]

    @property
    def _row_blocks(self) -> list["_Block"]:
        """The last is a few rows that are switched off, since XLA vectorises best over a round length."""
        blocks = [
            _Block(stage.count, 0 if part is None else part.shape[1], stage.scenarios_last)
            for stage in self.stages
            for part in (stage.b, stage.lower, stage.upper)
        ]
        spare = -sum(block.scenarios * block.width for block in blocks) % 16
        return [*blocks, _Block(1, spare if blocks[-1].scenarios_last else 0, blocks[-1].scenarios_last)]

    def map_first_stage(
        self, function: Callable[[Array], Array], v: Vector, rows: RowVector
    ) -> tuple[Vector, RowVector]:
        """Applies a function to the entries of which every device has a copy, if there are several devices."""
        if not self.devices.axes:
            return v, rows
        n, m = self._first_sizes
        return v.at[:n].set(function(v[:n])), rows.at[:m].set(function(rows[:m]))

    @property
    def _first_sizes(self) -> tuple[int, int]:
        return self.stages[0].size, sum(block.width for block in self._row_blocks[:3])

    def sum(self, v: Vector) -> Scalar:
        return self._total(v, self._first_sizes[0])

    def sum_rows(self, rows: RowVector) -> Scalar:
        return self._total(rows, self._first_sizes[1])

    def _total(self, flat: Array, first: int) -> Scalar:
        return flat[:first].sum() + self.devices.sum(flat[first:].sum()) if self.devices.axes else flat.sum()

    def max(self, flat: Array) -> Scalar:
        """The largest entry of a vector of either kind, or 0 if it is empty."""
        return self.devices.max(flat.max()) if flat.size else jnp.zeros((), flat.dtype)

    def by_scenario(self, v: Vector, rows: RowVector):
        """The largest entry in each scenario, or in the first stage if that is larger."""
        largest = [
            jnp.max(
                jnp.stack(
                    jnp.broadcast_arrays(*(part.max(axis=1, keepdims=True, initial=0) for part in (own, *of_rows)))
                ),
                axis=0,
            )
            for own, of_rows in zip(self.split(v), self.split_rows(rows), strict=True)
        ]
        largest = [jnp.maximum(part, largest[0]) for part in largest]
        return self.join(largest), self.join_rows([part] * 3 for part in largest)

    def inner(self, u: Vector, v: Vector) -> Scalar:
        return self.sum(u * self.to_covector(v))

    def magnitude(self, v: Vector) -> Vector:
        return jnp.abs(v) if self._euclidean else self._by_stage("magnitude", v)

    def spread(self, values: Vector) -> Vector:
        return values if self._euclidean else self._by_stage("spread", values)

    def to_covector(self, v: Vector) -> Vector:
        return v if self._euclidean else self._by_stage("to_covector", v)

    def to_vector(self, covector: Vector) -> Vector:
        return covector if self._euclidean else self._by_stage("to_vector", covector)

    @property
    def _euclidean(self) -> bool:
        return all(stage.euclidean for stage in self.stages)

    def _by_stage(self, method: str, v: Vector) -> Vector:
        return self.join(getattr(stage, method)(part) for stage, part in zip(self.stages, self.split(v), strict=True))

    def bends(self, v: Vector) -> Bends:
        return tuple(s.Q if s.Q is None else s.Q.at(part) for s, part in zip(self.stages, self.split(v), strict=True))

    def cost_curvature(self, v: Vector) -> Vector:
        """The weighted P v."""
        return self.join(s.weight * s.P.apply(part) for s, part in zip(self.stages, self.split(v), strict=True))

    def row_curvature(self, bends: Bends, v: Vector) -> RowVector:
        """Q(u) v in the quadratic rows and zero in the others, given the bends Q(u)."""
        zero = jnp.zeros((1, 1), self.dtype)
        return self.join_rows(
            (zero if bend is None else stage.from_quadratic(bend.apply(part)), zero, zero)
            for stage, bend, part in zip(self.stages, bends, self.split(v), strict=True)
        )

    def quadratics(self, rows: RowVector) -> Quadratics:
        parts = zip(self.stages, self.split_rows(rows), strict=True)
        return [stage.quadratic_part(part.general) for stage, part in parts]

    def dual_curvature(self, bends: Bends, quad_duals: Quadratics) -> Vector:
        """Σ λ[j] Q[j] u, given the bends Q(u)."""
        return self.join(
            jnp.zeros_like(stage.q) if bend is None else bend.adjoint(dual)
            for stage, bend, dual in zip(self.stages, bends, quad_duals, strict=True)
        )

    def jacobian(self, bends: Bends, dv: Vector, bend_share: float = 1.0, lower_sign: float = -1.0) -> RowVector:
        """J dv + T dx. With dv = v and half the bends, these are the rows' values."""
        parts = self.split(dv)

        def of_stage(stage: Stage, bend: Operator | None, part: Variables) -> Rows:
            general = stage.A.apply(part)
            if bend is not None:
                general += bend_share * stage.from_quadratic(bend.apply(part))
            if stage.T is not None:
                general += stage.T.apply(parts[0])
            return Rows(general, lower_sign * part, part)

        return self.join_rows(map(of_stage, self.stages, bends, parts))

    def adjoint(self, bends: Bends, dual: RowVector, lower_sign: float = -1.0) -> Vector:
        """J†λ, with the scenarios' T†λ in the first stage."""
        duals = self.split_rows(dual)

        def of_stage(stage: Stage, bend: Operator | None, rows: Rows) -> Variables:
            total = stage.A.adjoint(rows.general) + rows.upper + lower_sign * rows.lower
            return total if bend is None else total + bend.adjoint(stage.quadratic_part(rows.general))

        first, *rest = map(of_stage, self.stages, bends, duals)
        if (link := self.stages[-1].T) is not None:
            first += self.devices.sum(link.adjoint_sum(duals[1].general))
        return self.join([first, *rest])


class _Block(NamedTuple):
    """Where one array of a stage lies in a flat vector."""

    scenarios: int
    width: int
    scenarios_last: bool


def _ravel(parts: Iterable[Array], blocks: list[_Block]) -> Array:
    # XLA copies rows into place, whereas it would fuse a join of vectors into a loop that it cannot vectorise.
    shape = (1, -1) if blocks[-1].scenarios_last else (-1,)

    def flat(part: Array, block: _Block) -> Array:
        full = jnp.broadcast_to(part[:, : block.width], (block.scenarios, block.width))
        return (full.T if block.scenarios_last else full).reshape(shape)

    return jnp.concatenate([flat(part, block) for part, block in zip(parts, blocks, strict=True)], axis=-1).ravel()


def _unravel(flat: Array, blocks: list[_Block]) -> list[Array]:
    pieces = jnp.split(flat, np.cumsum([block.scenarios * block.width for block in blocks[:-1]], dtype=int))
    return [
        piece.reshape(width, count).T if scenarios_last else piece.reshape(count, width)
        for piece, (count, width, scenarios_last) in zip(pieces, blocks, strict=True)
    ]

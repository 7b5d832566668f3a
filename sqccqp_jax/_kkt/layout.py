"""Flat vectors over the stages, and the linear maps of the extensive form on them.

A method works on two kinds of flat vector, one over all variables and one over all rows. Each operation on them is
then a single simple kernel, which matters: compile time goes by the number of kernels. On flat vectors J is the
Jacobian of all rows in all variables, so it includes T and the bounds.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cones.product import Place, Product
from .._jax import workarounds
from .._jax.devices import Devices
from .._jax.records import record, static
from .._jax.targets import largest_to_the
from .._native.windows import from_blocks, to_blocks
from .._settings import Settings, settings_for
from .stage import AbstractStage, Factor, Operator, StageEquations, StageRows, Variables

Scalar = Float[Array, ""]
Vector = Float[Array, "variables"]
RowVector = Float[Array, "rows"]
QuadraticJacobians = tuple[Operator | None, ...]
"""Q(v) in each stage."""
QuadraticDuals = list[Float[Array, "K m_quad"]]
"""The multipliers of each stage's quadratic rows."""

LARGEST_W_POWER = 0.95
"""W is at most this power of the largest number, which leaves the sums in a factorisation room not to overflow."""


class Pair(NamedTuple):
    """A value for each variable and one for each row: (dv, dλ), or the two sides of their equations."""

    v: Vector
    rows: RowVector


@record
class FlatLayout:
    """Moves between flat vectors and the stages' arrays, and sums over them."""

    stages: tuple[AbstractStage, ...]
    devices: Devices
    lower_sign: float = static(default=-1.0, kw_only=True)
    """The coefficient of v in the row of its lower bound."""

    @property
    def dtype(self) -> Any:
        return self.stages[0].q.dtype

    @property
    def settings(self) -> Settings:
        return settings_for(self.dtype)

    @property
    def scenario_count(self) -> int:
        """K, over all devices."""
        return self.stages[-1].count * self.devices.count

    @property
    def has_quadratic_rows(self) -> bool:
        return any(stage.Q is not None for stage in self.stages)

    @property
    def has_cones(self) -> bool:
        return any(stage.cones for stage in self.stages)

    @property
    def plannable(self) -> bool:
        """Whether a plan can do its work, as it cannot across devices or with a user's operators."""
        return not self.devices.axes and all(stage.has_kernels for stage in self.stages)

    @property
    def expectation_rows(self) -> slice:
        """Their place in a flat vector."""
        E, end = self.stages[-1].E, self.stages[0].first_cone_row
        return slice(end - (0 if E is None else E.shape[1]), end)

    @property
    def row_starts(self) -> list[int]:
        """Where each stage's rows begin in a flat vector."""
        return [0, self._first_sizes[1]][: len(self.stages)]

    @property
    def cones(self) -> Product:
        """Without frames."""
        places = []
        for index, (stage, start) in enumerate(zip(self.stages, self.row_starts, strict=True)):
            row = stage.first_cone_row
            for cone in stage.cones.kinds:
                places.append(Place(cone, index, row, start + row * stage.count, stage.count))
                row += len(cone.table.owner)
        return Product(tuple(places), (None,) * len(places))

    def in_frame(self, cones: Product) -> "FlatLayout":
        """The layout to factor."""
        first = self.stages[0].in_frame(cones.frame_maps(0), 0)
        rest = (stage.in_frame(cones.frame_maps(1), first.size) for stage in self.stages[1:])
        return FlatLayout((first, *rest), self.devices)

    def unsigned(self) -> "FlatLayout":
        """The layout whose maps sum the magnitudes of the terms that this one's sum."""
        return FlatLayout(tuple(stage.unsigned() for stage in self.stages), self.devices, lower_sign=1.0)

    def split(self, v: Vector) -> list[Variables]:
        return _unravel(v, self._spans)

    def join(self, parts: Iterable[Variables]) -> Vector:
        return _ravel(parts, self._spans, self._transposes)

    def split_rows(self, rows: RowVector) -> list[StageRows]:
        *parts, _ = _unravel(rows, self._row_spans)
        zeros = [jnp.zeros((1, stage.size), rows.dtype) for stage in self.stages]
        return [
            StageRows(general, lower if lower.size else zero, upper if upper.size else zero)
            for general, lower, upper, zero in zip(parts[::3], parts[1::3], parts[2::3], zeros, strict=True)
        ]

    def join_rows(self, parts: Iterable[Sequence[Array]]) -> RowVector:
        given = [part for rows in parts for part in rows]
        # Spare rows are marked false, and hold 1 so that dividing by them is safe.
        filler = jnp.full((1, 1), given[0].dtype != bool, given[0].dtype)
        return _ravel([*given, filler], self._row_spans, self._transposes)

    def by_scenario(self, values: Sequence[Float[Array, "#K 1"]]) -> Pair:
        """Gives every variable and every row of a scenario that scenario's value. There is an array for each stage."""
        return Pair(self.join(values), self.join_rows([part] * 3 for part in values))

    def scenario_max(self, rows: RowVector, *vectors: Vector) -> list[Float[Array, "K 1"]]:
        """The largest entry in each scenario of each stage, or 0."""
        return [
            functools.reduce(jnp.maximum, (workarounds.largest(part, axis=1)[:, None] for part in (*of_rows, *parts)))
            for of_rows, *parts in zip(self.split_rows(rows), *map(self.split, vectors), strict=True)
        ]

    @property
    def _transposes(self) -> bool:
        return self.stages[-1].scenarios_last

    @property
    def _spans(self) -> list["_Span"]:
        return [_Span(stage.count, stage.size, stage.block) for stage in self.stages]

    @property
    def _row_spans(self) -> list["_Span"]:
        """The last is a few spare rows, which are absent from the problem."""
        spans = [
            _Span(stage.count, 0 if part is None else part.shape[1], stage.block)
            for stage in self.stages
            for part in (stage.b, stage.lower, stage.upper)
        ]
        spare = workarounds.padding_to_vectorise(sum(span.scenarios * span.width for span in spans))
        return [*spans, _Span(1, spare if self._transposes else 0, 1)]

    def map_first_stage(self, function: Callable[[Array], Array], pair: Pair) -> Pair:
        """Applies a function to the entries of which every device has a copy, if there are several devices."""
        if not self.devices.axes:
            return pair
        return Pair(*(flat.at[:n].set(function(flat[:n])) for flat, n in zip(pair, self._first_sizes, strict=True)))

    def agreed(self, pair: Pair) -> Pair:
        """With the first device's copy of the first stage's entries."""
        return self.map_first_stage(self.devices.agreed, pair)

    @property
    def _first_sizes(self) -> tuple[int, int]:
        return self.stages[0].size, sum(span.width for span in self._row_spans[:3])

    def sum(self, v: Vector) -> Scalar:
        return self._total(v, self._first_sizes[0])

    def sum_rows(self, rows: RowVector) -> Scalar:
        return self._total(rows, self._first_sizes[1])

    def _total(self, flat: Array, first: int) -> Scalar:
        if not self.devices.axes:
            return flat.sum()
        return self.devices.sum(jnp.where(self.devices.is_first(), flat[:first].sum(), 0) + flat[first:].sum())

    def max(self, flat: Array) -> Scalar:
        """The largest entry of a vector of either kind, or 0. A NaN counts as infinite."""
        return self.devices.max(workarounds.largest(flat))

    def any(self, flags: Bool[Array, "_"]) -> Bool[Array, ""]:
        return self.devices.sum(flags.any().astype(int)) > 0

    def inner(self, u: Vector, v: Vector) -> Scalar:
        return self.sum(u * self.to_covector(v))

    def pair_inner(self, left: Pair, right: Pair) -> Scalar:
        return self.inner(left.v, right.v) + self.sum_rows(left.rows * right.rows)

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

    def Q(self, v: Vector) -> QuadraticJacobians:
        return tuple(s.Q if s.Q is None else s.Q.at(part) for s, part in zip(self.stages, self.split(v), strict=True))

    def cost_curvature(self, v: Vector) -> Vector:
        """P v, times the probabilities."""
        return self.join(s.probability * s.P.apply(part) for s, part in zip(self.stages, self.split(v), strict=True))

    def row_curvature(self, Qu: QuadraticJacobians, v: Vector) -> RowVector:
        """⟨u, Q[j] v⟩ in the quadratic rows, and zero in the others."""
        zero = jnp.zeros((1, 1), self.dtype)
        return self.join_rows(
            (zero if matrix is None else stage.from_quadratic(matrix.apply(part)), zero, zero)
            for stage, matrix, part in zip(self.stages, Qu, self.split(v), strict=True)
        )

    def quadratic_duals(self, dual: RowVector) -> QuadraticDuals:
        parts = zip(self.stages, self.split_rows(dual), strict=True)
        return [stage.quadratic_part(part.general) for stage, part in parts]

    def dual_curvature(self, Qu: QuadraticJacobians, quad_duals: QuadraticDuals) -> Vector:
        """Σ λ[j] Q[j] u."""
        return self.join(
            jnp.zeros_like(stage.q) if matrix is None else matrix.adjoint(dual)
            for stage, matrix, dual in zip(self.stages, Qu, quad_duals, strict=True)
        )

    def jacobian(self, Qv: QuadraticJacobians | None, dv: Vector, quadratic_share: float = 1.0) -> RowVector:
        """J dv, or without Qv its linear part. With dv = v and a share of ½, these are the rows' values."""
        parts = self.split(dv)

        def of_stage(stage: AbstractStage, matrix: Operator | None, part: Variables) -> StageRows:
            general = stage.A.apply(part)
            if matrix is not None:
                general += quadratic_share * stage.from_quadratic(matrix.apply(part))
            if stage.T is not None:
                general += stage.T.apply(parts[0])
            return StageRows(general, self.lower_sign * part, part)

        return self._rows_in_expectation(self.join_rows(map(of_stage, self.stages, Qv or (None, None), parts)), dv)

    def adjoint(self, Qv: QuadraticJacobians, dual: RowVector) -> Vector:
        """J†λ."""
        duals = self.split_rows(dual)

        def of_stage(stage: AbstractStage, matrix: Operator | None, rows: StageRows) -> Variables:
            total = stage.A.adjoint(rows.general) + rows.upper + self.lower_sign * rows.lower
            return total if matrix is None else total + matrix.adjoint(stage.quadratic_part(rows.general))

        first, *rest = map(of_stage, self.stages, Qv, duals)
        if (T := self.stages[-1].T) is not None:
            first += self.devices.sum(T.adjoint_sum(duals[1].general))
        return self._force_in_expectation(self.join([first, *rest]), dual)

    def _rows_in_expectation(self, rows: RowVector, v: Vector) -> RowVector:
        """Adds the scenarios' part of those rows."""
        if (E := self.stages[-1].E) is None:
            return rows
        return rows.at[self.expectation_rows].add(self.devices.sum((E * self.split(v)[1][:, None]).sum(axis=(0, 2))))

    def _force_in_expectation(self, force: Vector, dual: RowVector) -> Vector:
        """The adjoint of `_rows_in_expectation`."""
        if (E := self.stages[-1].E) is None:
            return force
        on_y = (E * dual[self.expectation_rows][None, :, None]).sum(axis=1)
        return force + self.join([jnp.zeros_like(self.stages[0].q), on_y])

    # These compute several maps at once, so that kernels can make one pass over the data.

    def evaluate(
        self, v: Vector, dual: RowVector, quadratic_share: float
    ) -> tuple[QuadraticJacobians, Vector, Vector, RowVector]:
        """Q(v), P v, J†λ and the `jacobian` times v."""
        Qv = self.Q(v)
        return Qv, self.cost_curvature(v), self.adjoint(Qv, dual), self.jacobian(Qv, v, quadratic_share)

    def kkt_product(self, Qv: QuadraticJacobians, quad_duals: QuadraticDuals, direction: Pair) -> Pair:
        """H dv + J†dλ, and J dv."""
        dv, ddual = direction
        curved = self.cost_curvature(dv) + self.dual_curvature(self.Q(dv), quad_duals)
        return Pair(curved + self.adjoint(Qv, ddual), self.jacobian(Qv, dv))

    def second_order(self, dv: Vector, quad_duals: QuadraticDuals) -> Pair:
        """The `dual_curvature` and the `row_curvature` along dv."""
        Qdv = self.Q(dv)
        return Pair(self.dual_curvature(Qdv, quad_duals), self.row_curvature(Qdv, dv))

    def factor(
        self, Qv: QuadraticJacobians, quad_duals: QuadraticDuals, diagonals: Pair, pivot_shift: Scalar
    ) -> tuple[Factor, ...]:
        """Each stage's `Factor`. `diagonals` are what is added to H, and 1/W."""
        factors: list[Factor] = []
        schur_complement, least_inverse = None, 1 / largest_to_the(LARGEST_W_POWER, self.dtype)
        parts = zip(self.stages, Qv, quad_duals, self.split(diagonals.v), self.split_rows(diagonals.rows), strict=True)
        for stage, matrix, duals, diagonal, inverse in reversed(list(parts)):
            # A bound's row has one entry, so eliminating it adds 1/W to H's diagonal.
            diagonal, W = diagonal + inverse.lower + inverse.upper, 1 / (inverse.general + least_inverse)
            factors.insert(0, stage.factor(StageEquations(matrix, duals, diagonal, W, pivot_shift), schur_complement))
            if stage.T is not None:
                schur_complement = factors[0].schur_complement(self.devices)
        return tuple(factors)

    def substitute(
        self, factors: Sequence[Any], Qv: QuadraticJacobians, inverse_W: RowVector, sides: Sequence[Pair]
    ) -> list[Pair]:
        """Solves with each stage's `Factor`, for each right-hand side. dλ is 0 where 1/W is."""
        return [self._substitute(factors, inverse_W, rhs) for rhs in sides]

    def _substitute(self, factors: Sequence[Any], inverse_W: RowVector, rhs: Pair) -> Pair:
        """Forward through the scenarios, for dx, and back through the scenarios."""
        rows, scaled = self.split_rows(rhs.rows), self.split_rows(inverse_W * rhs.rows)
        a = [part + bounds.upper - bounds.lower for part, bounds in zip(self.split(rhs.v), scaled, strict=True)]
        (first, *second), inverses = factors, self.split_rows(inverse_W)

        def with_bounds(index: int, dv: Variables, general: Array) -> tuple[Variables, StageRows]:
            inverse, c = inverses[index], rows[index]
            return dv, StageRows(general, inverse.lower * (-dv - c.lower), inverse.upper * (dv - c.upper))

        work, schur_rhs = second[0].forward(a[1], rows[1].general) if second else (None, None)
        if first is None:
            steps = [with_bounds(0, jnp.zeros_like(a[0]), jnp.zeros_like(rows[0].general))]
        else:
            a[0] = a[0] if schur_rhs is None else a[0] - self.devices.sum(schur_rhs)
            step = first.backward(first.forward(a[0], rows[0].general)[0], None)
            steps = [self.devices.agreed(with_bounds(0, *step))]
        steps += [with_bounds(1, *factor.backward(work, steps[0][0])) for factor in second]
        dv, ddual = zip(*steps, strict=True)
        return Pair(self.join(dv), jnp.where(inverse_W != 0, self.join_rows(ddual), 0))


class _Span(NamedTuple):
    """Where one array of a stage lies in a flat vector."""

    scenarios: int
    width: int
    block: int


def _ravel(parts: Iterable[Array], spans: list[_Span], transposes: bool) -> Array:
    def laid_out(part: Array, span: _Span) -> list[Array]:
        return to_blocks(jnp.broadcast_to(part[:, : span.width], (span.scenarios, span.width)), span.block)

    return workarounds.concatenate([piece for pieces in map(laid_out, parts, spans) for piece in pieces], transposes)


def _unravel(flat: Array, spans: list[_Span]) -> list[Array]:
    pieces = jnp.split(flat, np.cumsum([span.scenarios * span.width for span in spans[:-1]], dtype=int))
    return [from_blocks(piece, *span) for piece, span in zip(pieces, spans, strict=True)]

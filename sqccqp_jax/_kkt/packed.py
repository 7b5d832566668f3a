"""The maps and solves of a `System` as kernel routines, which read and write the flat vectors in place.

Each method returns what the one that it overrides does, up to rounding, and takes one call for each stage.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array

from .._cones.product import Product
from .._jax.records import record
from .._native import routine_call
from .._native.routine import Slice
from .._native.windows import Window
from .layout import FlatLayout, Pair, QuadraticDuals, RowVector, Scalar, Vector
from .packed_stage import PackedStage
from .stage import AbstractStage
from .stage_routine import StageRoutine
from .system import System


def with_kernels(system: System) -> System:
    """The same system, on kernels if the target has them. It cannot then be differentiated."""
    has_kernels = routine_call.in_use() and all(stage.has_kernels for stage in system.stages)
    return PackedSystem.from_plain(system) if has_kernels else system


@record
class PackedLayout(FlatLayout):
    stages: tuple[PackedStage, ...]

    def unsigned(self) -> "PackedLayout":
        return PackedLayout(tuple(stage.unsigned() for stage in self.stages), self.devices, lower_sign=1.0)

    def in_frame(self, cones: Product) -> "PackedLayout":
        if self.stages[0].plain is None:
            return PackedLayout(super().in_frame(cones).stages, self.devices)  # type: ignore[arg-type]
        plain = tuple(dataclasses.replace(stage.plain, probability=stage.probability) for stage in self.stages)
        return PackedLayout(_packed(FlatLayout(plain, self.devices).in_frame(cones).stages), self.devices)

    def windows(self, v: Any) -> list[Window]:
        return _windows(v, self._spans)

    def row_windows(self, rows: Any) -> list[list[Window]]:
        """Each stage's general rows, lower bounds and upper bounds, and last the spare rows."""
        windows = _windows(rows, self._row_spans)
        return [windows[start : start + 3] for start in range(0, len(windows), 3)]

    @property
    def flat_sizes(self) -> tuple[int, ...]:
        """Those of a vector of the variables and of one of the rows."""
        return tuple(sum(span.scenarios * span.width for span in spans) for spans in (self._spans, self._row_spans))

    def _each_stage(self, write: Callable[[StageRoutine], object]) -> list[Any]:
        """The new flat vectors, and then Q(v) in each stage."""
        flats: list[Array] = []
        kept: tuple[Any, ...] = ()
        to_x = None
        for index in reversed(range(len(self.stages))):
            write(p := StageRoutine(self, index, flats, to_x))
            flats, Qv, to_x = p.run()
            kept = (Qv, *kept)
        return [*flats, kept]

    def by_scenario(self, values: Sequence[Array]) -> Pair:
        def spread(p: StageRoutine, parts: list[Slice]) -> None:
            for part in parts:
                p.r.add(part, p.of_scenario(values))

        # Often only one of the two is used.
        of_v = self._each_stage(lambda p: spread(p, [p.new_vector()]))[0]
        return Pair(of_v, self._each_stage(lambda p: spread(p, p.new_rows()))[0])

    def Q(self, v: Vector) -> Any:
        return self._each_stage(lambda p: p.Q(v, keep=True))[0]

    def cost_curvature(self, v: Vector) -> Vector:
        return self._each_stage(lambda p: p.cost_curvature(p.new_vector(), v))[0]

    def row_curvature(self, Qu: Any, v: Vector) -> RowVector:
        if not self.has_quadratic_rows:
            return super().row_curvature(Qu, v)
        return self._each_stage(lambda p: p.row_curvature(p.new_rows(), Qu[p.index], v))[0]

    def dual_curvature(self, Qu: Any, quad_duals: QuadraticDuals) -> Vector:
        if not self.has_quadratic_rows:
            return super().dual_curvature(Qu, quad_duals)
        return self._each_stage(lambda p: p.dual_curvature(p.new_vector(), Qu[p.index], quad_duals))[0]

    def jacobian(self, Qv: Any, dv: Vector, quadratic_share: float = 1.0) -> RowVector:
        rows = self._each_stage(lambda p: p.jacobian(p.new_rows(), Qv and Qv[p.index], dv, quadratic_share))[0]
        return self._rows_in_expectation(rows, dv)

    def adjoint(self, Qv: Any, dual: RowVector) -> Vector:
        force = self._each_stage(lambda p: p.adjoint(p.new_vector(), Qv[p.index], dual))[0]
        return self._force_in_expectation(force, dual)

    def evaluate(self, v: Vector, dual: RowVector, quadratic_share: float) -> tuple[Any, Vector, Vector, RowVector]:
        def write(p: StageRoutine) -> None:
            Qv = p.Q(v, keep=True)
            p.cost_curvature(p.new_vector(), v)
            p.adjoint(p.new_vector(), Qv, dual)
            p.jacobian(p.new_rows(), Qv, v, quadratic_share)

        curved, force, values, Qv = self._each_stage(write)
        return Qv, curved, self._force_in_expectation(force, dual), self._rows_in_expectation(values, v)

    def kkt_product(self, Qv: Any, quad_duals: QuadraticDuals, direction: Pair) -> Pair:
        def write(p: StageRoutine) -> None:
            p.cost_curvature(force := p.new_vector(), direction.v)
            p.dual_curvature(force, p.Q(direction.v), quad_duals)
            p.adjoint(force, Qv[p.index], direction.rows)
            p.jacobian(p.new_rows(), Qv[p.index], direction.v)

        force, rows, _ = self._each_stage(write)
        return Pair(self._force_in_expectation(force, direction.rows), self._rows_in_expectation(rows, direction.v))

    def second_order(self, dv: Vector, quad_duals: QuadraticDuals) -> Pair:
        def write(p: StageRoutine) -> None:
            p.dual_curvature(p.new_vector(), Qdv := p.Q(dv), quad_duals)
            p.row_curvature(p.new_rows(), Qdv, dv)

        return Pair(*self._each_stage(write)[:2]) if self.has_quadratic_rows else super().second_order(dv, quad_duals)

    def factor(self, Qv: Any, quad_duals: QuadraticDuals, diagonals: Pair, pivot_shift: Scalar) -> tuple[Any, ...]:
        factors: list[Any] = []
        schur_complement = None
        for index, stage in reversed(list(enumerate(self.stages))):
            equations = StageRoutine(self, index).equations(Qv[index], quad_duals, diagonals, pivot_shift)
            factors.insert(0, stage.factor(equations, schur_complement))
            if stage.T is not None:
                schur_complement = factors[0].schur_complement(self.devices)
        return tuple(factors)

    def substitute(self, factors: Sequence[Any], Qv: Any, inverse_W: RowVector, sides: Sequence[Pair]) -> list[Pair]:
        count, n1, linked = len(sides), self.stages[0].size, self.stages[-1].T is not None
        sizes, nothing = (
            [0 if f is None else s.work_size(f) for s, f in zip(self.stages, factors, strict=True)],
            [None] * count,
        )

        # Forward through the scenarios.
        work = schur_rhs = None
        if len(self.stages) > 1:
            p = StageRoutine(self, 1)
            works, sums = p.r.result(count * sizes[1]), p.r.sum(count * n1) if linked else None
            for rhs, part, total in zip(
                sides, works.rows(count), nothing if sums is None else sums.rows(count), strict=True
            ):
                p.forward(factors[1], Qv[1], inverse_W, rhs, part, total)
            work, schur_rhs = p.r.run(works, sums)

        # Solve for dx.
        p = StageRoutine(self, 0)
        for rhs, total in zip(
            sides, p.r.read(self.devices.sum(schur_rhs)).rows(count) if linked else nothing, strict=True
        ):
            part = p.r.scratch(sizes[0])
            if factors[0] is not None:
                p.forward(factors[0], Qv[0], inverse_W, rhs, part, total)
            p.backward(factors[0], Qv[0], inverse_W, rhs, part, None)
        flats = p.run()[0]
        flats = [flat for pair in map(Pair, flats[::2], flats[1::2]) for flat in self.agreed(pair)]

        # Back through the scenarios. The call overwrites the vectors that hold dx, so it reads copies.
        if work is not None:
            p = StageRoutine(self, 1, flats)
            for rhs, part, dv in zip(sides, p.r.read(work).rows(count), flats[::2], strict=True):
                p.backward(
                    factors[1], Qv[1], inverse_W, rhs, part, p.r.read(Window(dv[:n1], n1, 1)) if linked else None
                )
            flats = p.run()[0]
        return list(map(Pair, flats[::2], flats[1::2]))


@record
class PackedSystem(PackedLayout, System):
    @classmethod
    def from_plain(cls, system: System) -> "PackedSystem":
        fields: dict[str, Any] = {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
        stages = _packed(system.stages)
        if system.has_cones and not all(stage.turns_itself for stage in stages):
            stages = tuple(dataclasses.replace(new, plain=old) for new, old in zip(stages, system.stages, strict=True))
        return dataclasses.replace(cls(**fields), stages=stages)


def _packed(stages: Sequence[AbstractStage]) -> tuple[PackedStage, ...]:
    held = None if stages[-1].T is None else stages[-1].linked
    return stages[0].packed(held), *(stage.packed(None) for stage in stages[1:])


def _windows(flat: Array, spans: Sequence[tuple[int, int, int]]) -> list[Window]:
    starts = itertools.accumulate((count * width for count, width, _ in spans), initial=0)
    return [Window(flat, width, count, block, at) for (count, width, block), at in zip(spans, starts, strict=False)]

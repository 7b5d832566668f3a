"""One stage's part of the maps and solves on flat vectors, as the operations of a kernel routine."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._native.routine import Routine, Slice
from .._native.windows import Window
from .layout import LARGEST_W_POWER, Pair, QuadraticDuals, RowVector, Scalar, Vector
from .packed_stage import PackedEquations


class StageRoutine:
    """Both stages add their parts to the same new flat vectors, in the order in which they ask for them."""

    def __init__(self, layout: Any, index: int, flats: Sequence[Array] = (), to_x: Window | None = None) -> None:
        """`flats` are those that the other stage began, and `to_x` is the scenarios' part of J†λ in x."""
        self.layout, self.index, self.stage, self.to_x = layout, index, layout.stages[index], to_x
        self.r = Routine(self.stage.grouping)
        self._begun: Iterator[Array] = iter(flats)
        self._flats: list[Slice] = []
        self._sum: Slice | None = None
        self._Qv: Slice | None = None

    def variables(self, v: Vector) -> Slice:
        return self.r.read(self.layout.windows(v)[self.index])

    def rows(self, rows: RowVector) -> list[Slice]:
        """General rows, lower bounds and upper bounds."""
        return [self.r.read(window) for window in self.layout.row_windows(rows)[self.index]]

    def of_scenario(self, arrays: Sequence[Array]) -> Slice:
        return self.stage.read(self.r, arrays[self.index])

    def new_vector(self) -> Slice:
        self._flats.append(self.r.write(self.layout.windows(self._new(self.layout.flat_sizes[0]))[self.index]))
        return self._flats[-1]

    def new_rows(self, filler: float = 1) -> list[Slice]:
        *by_stage, (spare,) = self.layout.row_windows(self._new(self.layout.flat_sizes[1]))
        if self.index == 0:
            self.r.fill(self.r.write(spare), filler)
        parts = [self.r.write(window) for window in by_stage[self.index]]
        self._flats.append(parts[0])
        return parts

    def _new(self, size: int) -> Any:
        return next(self._begun, jax.ShapeDtypeStruct((size,), self.layout.dtype))

    def Q(self, v: Vector, keep: bool = False) -> Any:
        if (Q := self.stage.Q) is None:
            return None
        entries = (self.r.result if keep else self.r.scratch)(Q.entries)
        Q.write(self.r, entries, self.variables(v))
        self._Qv = entries if keep else None
        return Q.operator(entries)

    def cost_curvature(self, to: Slice, v: Vector) -> None:
        self.stage.P.apply(self.r, unweighted := self.r.scratch(len(to)), self.variables(v))
        self.r.multiply(to, self.stage.read(self.r, self.stage.probability), unweighted)

    def row_curvature(self, to: list[Slice], Qu: Any, v: Vector, times: float = 1) -> None:
        if Qu is not None:
            Qu.apply(self.r, to[0][self.stage.linear_rows :], self.variables(v), times)

    def dual_curvature(self, to: Slice, Qu: Any, quad_duals: QuadraticDuals) -> None:
        duals = self.of_scenario(quad_duals)
        if Qu is not None:
            Qu.adjoint(self.r, to, duals)

    def jacobian(self, to: list[Slice], Qv: Any, dv: Vector, quadratic_share: float = 1) -> None:
        r, stage, (general, lower, upper), part = self.r, self.stage, to, self.variables(dv)
        stage.A.apply(r, general, part)
        self.row_curvature(to, Qv, dv, quadratic_share)
        if stage.T is not None:
            stage.T.apply(r, general, r.read(self.layout.windows(dv)[0]))
        r.add(lower, part, self.layout.lower_sign)
        r.add(upper, part)

    def adjoint(self, to: Slice, Qv: Any, dual: RowVector) -> None:
        r, stage, (general, lower, upper) = self.r, self.stage, self.rows(dual)
        stage.apply_adjoint(r, Qv, to, general)
        r.add(to[: len(lower)], lower, self.layout.lower_sign)
        r.add(to[: len(upper)], upper)
        if self.to_x is not None:
            r.add(to, r.read(self.to_x))
        if stage.T is not None:
            self._sum = r.sum(self.layout.stages[0].size)
            stage.T.adjoint(r, self._sum, general)

    def run(self) -> tuple[list[Array], Any, Window | None]:
        """The flat vectors, Q(v) if it was kept, and the sum for the first stage."""
        *flats, Qv, to_x = self.r.run(*self._flats, self._Qv, self._sum)
        return [flat.vector for flat in flats], Qv and self.stage.Q.operator(Qv), self.layout.devices.sum(to_x)

    def equations(self, Qv: Any, quad_duals: QuadraticDuals, diagonals: Pair, pivot_shift: Scalar) -> PackedEquations:
        """Those that `FlatLayout.factor` gives a stage."""
        r, (general, *of_bounds) = self.r, self.rows(diagonals.rows)
        diagonal = r.copy(self.variables(diagonals.v))
        for inverse in of_bounds:
            r.add(diagonal[: len(inverse)], inverse)
        r.fill(inverse := r.copy(general), float(np.finfo(self.layout.dtype).max) ** -LARGEST_W_POWER)
        r.invert(W := r.scratch(len(inverse)), inverse)
        shift = r.read(Window.by_scenario(pivot_shift[None]))
        return PackedEquations(r, Qv, self.of_scenario(quad_duals), diagonal, W, shift, pivot_shift)

    def forward(
        self, factor: Any, Qv: Any, inverse_W: RowVector, rhs: Pair, work: Slice, schur_rhs: Slice | None
    ) -> None:
        """The first stage takes `schur_rhs`, and the second adds to it."""
        r, a = self.r, work[: self.stage.size]
        r.add(a, self.variables(rhs.v))
        for sign, asked, inverse in self._bounds(inverse_W, rhs):
            r.multiply(a[: len(asked)], inverse, asked, sign)
        if self.index == 0 and schur_rhs is not None:
            r.add(a, schur_rhs, -1)
        self.stage.forward(r, factor, Qv, self.rows(rhs.rows)[0], work, schur_rhs if self.index else None)

    def backward(self, factor: Any, Qv: Any, inverse_W: RowVector, rhs: Pair, work: Slice, dx: Slice | None) -> None:
        """Writes dv and dλ."""
        r, dv, (general, *of_bounds) = self.r, self.new_vector(), self.new_rows(filler=0)
        if factor is not None:
            self.stage.backward(r, factor, Qv, work, dx, dv, general)
        for ddual, (sign, asked, inverse) in zip(of_bounds, self._bounds(inverse_W, rhs), strict=True):
            r.add(excess := r.copy(asked, -1), dv, sign)
            r.multiply(ddual, inverse, excess)
        r.keep(general, where=self.rows(inverse_W)[0])

    def _bounds(self, inverse_W: RowVector, rhs: Pair) -> Iterator[tuple[int, Slice, Slice]]:
        """The sign of v, the right-hand side and 1/W in each kind of bound."""
        return zip((-1, 1), self.rows(rhs.rows)[1:], self.rows(inverse_W)[1:], strict=True)

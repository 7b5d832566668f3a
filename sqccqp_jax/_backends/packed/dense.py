"""The dense stage's factorisation and solves as routines, by the dual or the primal normal equations."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._cones.frame_map import FrameMap
from ..._jax.records import record, static
from ..._kkt.maps import own_adjoint, own_jacobian
from ..._kkt.packed import PackedStage, RoutineEquations
from ..._native.expression import Expression, add_image
from ..._native.routine import Routine, Slice
from ..._native.windows import Grouping, Window, triangle
from .. import frames
from ..cost_matrix import CostMatrix
from ..dense_matrix import DenseMatrix
from ..schur import PackedFactor, SchurComplement
from .operators import SymmetricForms, by_columns, by_rows, pack_symmetric

_WIDE_BORDER = 128
"""The length of x beyond which the Schur sum is one large product, and not a sum in the lanes."""


def dense_grouping(count: int, dtype: Any, n: int, m: int) -> Grouping:
    return Grouping.dense(count, dtype, triangle(min(n, m) + n))


def are_definite(
    grouping: Grouping, matrices: Float[Array, "#K m n n"], added: Float[Array, "#K m n"]
) -> Bool[Array, "#K"]:
    """Whether all symmetric parts in a scenario are positive definite, with something added to their diagonals."""
    _, m, n, _ = matrices.shape
    triangles, diagonals = pack_symmetric(grouping, matrices), Window.by_scenario(added)
    r = Routine(grouping.over(triangles, diagonals))
    last_pivots = r.result(1, block=1)
    for given, diagonal in zip(r.read(triangles).rows(m), r.read(diagonals).rows(m), strict=True):
        r.add_diagonal(matrix := r.copy(given), diagonal)
        r.cholesky(matrix, n, r.scratch(1))
        r.add(last_pivots[: min(n, 1)], matrix[-1:])
    return jnp.isfinite(r.run()[0].vector)


def _factored(n1: int, entries: Window, schur: Window) -> PackedFactor:
    return PackedFactor(entries, SchurComplement(tuple(range(n1)), schur))


class _DualNormal(NamedTuple):
    """H = L L', Z = J L'⁻¹ and diag(W) + Z Z' = R R'. If H is diagonal, L holds its inverse and Z is not kept."""

    L: Slice
    Z: Slice
    R: Slice

    def factor(self, r: Routine, Z: Slice, W: Slice, n: int, shift: Slice) -> None:
        """Finds R."""
        r.add_diagonal(self.R, W)
        r.gram(self.R, Z, Z, n)
        r.cholesky(self.R, len(W), shift)

    def forward(self, r: Routine, a: Slice, c: Slice) -> None:
        """In place."""
        r.solve_lower(a, self.L, len(a))
        r.matvec(c, self.Z, a, -1)

    def solve_rows(self, r: Routine, c: Slice) -> None:
        r.solve_lower(c, self.R, len(c))
        r.solve_upper(c, self.R)

    def backward(self, r: Routine, dv: Slice, ddual: Slice) -> None:
        """In place, from what `forward` left in `a`."""
        r.rmatvec(dv, self.Z, ddual, -1)
        r.solve_upper(dv, self.L)


@record
class _PackedDense(PackedStage):
    P: CostMatrix
    A: DenseMatrix
    Q: SymmetricForms | None
    T: DenseMatrix | None

    changes_frame = True

    def in_frame(self, maps: Sequence[FrameMap], first_size: int) -> Self:
        if not maps:
            return self
        r, m = Routine(self.grouping), self.b.shape[1]
        matrices = [matrix for matrix in (self.A, self.T) if matrix is not None]
        for matrix in matrices:
            frames.in_routine(r, by_rows(r, matrix).store(r.result(m * matrix.width)), matrix.width, maps)
        A, *T = (DenseMatrix((new.shaped(m, old.width),)) for new, old in zip(r.run(), matrices, strict=True))
        return dataclasses.replace(self, A=A, T=T[0] if T else None, E=None)

    def _add_hessian(self, r: Routine, to: Slice, equations: RoutineEquations, schur: SchurComplement | None) -> None:
        if self.P.matrix is not None:
            r.multiply(to, r.read(self.P.matrix.triangle), self.read(r, self.probability).entries)
        r.add_diagonal(to, self.hessian_diagonal(equations))
        if self.Q is not None and self.Q.triangles is not None:
            r.rmatvec(to, r.read(self.Q.triangles), equations.quad_duals.entries)
        if schur is not None and len(schur.columns) == self.size:
            r.add(to, r.read(schur.matrix))
        elif schur is not None:
            rows, columns = np.array(schur.columns, int)[np.array(np.tril_indices(len(schur.columns)))]
            r.scatter(to, rows * (rows + 1) // 2 + columns, r.read(schur.matrix), np.arange(len(rows)))

    def _add_jacobian(self, r: Routine, to: Slice, Qv: DenseMatrix | None) -> None:
        by_rows(r, self.A).add_to(to)
        if Qv is not None:
            by_rows(r, Qv).add_to(to[self.linear_rows * self.size :])

    def _run_with_gram_sum(self, r: Routine, left: Slice, right: Slice, rows: int) -> PackedFactor:
        """The Schur complement is the sum of left · right' over the scenarios."""
        if rows <= _WIDE_BORDER or self.parents.several:
            r.gram(self.terms(r, triangle(rows))[0], left, right, len(left) // rows)
            entries, terms = r.run()
            return _factored(rows, entries, self.by_parent(terms))
        for side in dict.fromkeys((left, right)):
            r.add(r.result(len(side), block=self.count), side)
        entries, *sides = r.run()
        first, last = (side.vector.reshape(rows, side.vector.size // rows) for side in (sides[0], sides[-1]))
        return _factored(rows, entries, pack_symmetric(self.grouping, (first @ last.T)[None]))


@record
class PackedDualNormal(_PackedDense):
    """For a stage with few rows."""

    diagonal: bool = static()
    """Whether H is."""

    def factor(self, equations: RoutineEquations, schur_complement: SchurComplement | None = None) -> Any:
        n, m, r = self.size, self.b.shape[1], equations.W.routine
        W, shift = equations.W.entries, self.pivot_shift(equations)
        factor = self._parts(r.result(triangle(m) + (n if self.diagonal else triangle(n) + m * n)))
        if self.diagonal:
            H, J, Z = self.hessian_diagonal(equations), r.scratch(m * n), r.scratch(m * n)
            r.invert(factor.L, H)
            r.invert_root(root := r.scratch(n), H)
            by_rows(r, self.A).add_to(J)
            for scaled, row in zip(Z.rows(m), J.rows(m), strict=True):
                r.multiply(scaled, row, root)
        else:
            self._add_hessian(r, factor.L, equations, schur_complement)
            r.cholesky(factor.L, n, shift)
            self._add_jacobian(r, Z := factor.Z, equations.Qv)
            r.solve_lower(Z, factor.L, n)
        factor.factor(r, Z, W, n, shift)
        return PackedFactor(r.run()[0]) if self.T is None else self._run_with_schur_sum(r, factor.R, self.T)

    def _run_with_schur_sum(self, r: Routine, R: Slice, T: DenseMatrix) -> PackedFactor:
        """It is Σ U U', with U = T'R'⁻¹."""
        m, n1 = self.b.shape[1], T.width
        if all(block.shape[0] == 1 for block in T.blocks) and m < n1:
            # Σ (R R')⁻¹ is the smaller sum, and a shared T can be applied once, after it.
            r.fill((U := r.scratch(m * m))[:: m + 1], 1)
            r.solve_lower(U, R, m)
            r.gram(self.terms(r, triangle(m))[0], U, U, m)
            entries, terms = r.run()
            inverse = self.by_parent(terms)
            r = Routine(dense_grouping(self.parents.count, self.q.dtype, self.size, m))
            columns, images = by_columns(r, T), r.scratch(n1 * m)
            for image, column in zip(images.rows(n1), columns.rows(n1), strict=True):
                r.symmetric_matvec(image, r.read(inverse), column)
            r.gram(r.result(triangle(n1)), columns, images, m)
            return _factored(n1, entries, *r.run())
        r.solve_lower(U := by_columns(r, T), R, m)
        return self._run_with_gram_sum(r, U, U, n1)

    def forward(self, r: Routine, factor: Any, Qv: Any, c: Slice, work: Slice) -> Any:
        parts, (t, rest) = self._parts(r.read(factor.entries)), work.split(self.size)
        r.add(rest, c)
        if self.diagonal:
            add_image(r, rest, self.A.apply, parts.L * Expression.of(r, t), -1)
        else:
            parts.forward(r, t, rest)
        if self.T is None:
            return None
        parts.solve_rows(r, ddual := r.copy(rest, -1))
        return self.T.adjoint_sum(Expression.of(r, ddual))

    def backward(self, r: Routine, factor: Any, Qv: Any, work: Slice, dx: Any, dv: Slice, ddual: Slice) -> None:
        parts, (t, rest) = self._parts(r.read(factor.entries)), work.split(self.size)
        r.add(ddual, rest, -1)
        if self.T is not None:
            add_image(r, ddual, self.T.apply, dx)
        parts.solve_rows(r, ddual)
        if self.diagonal:
            add_image(r, force := r.copy(t), self.A.adjoint, ddual, -1)
            r.multiply(dv, parts.L, force)
        else:
            r.add(dv, t)
            parts.backward(r, dv, ddual)

    def _parts(self, entries: Slice) -> _DualNormal:
        R, rest = entries.split(triangle(self.b.shape[1]))
        L, Z = rest.split(self.size if self.diagonal else triangle(self.size))
        return _DualNormal(L, Z, R)


@record
class PackedPrimalNormal(_PackedDense):
    """For a stage with many more inequalities than variables. They are folded into H, with the weights D = 1/W."""

    def factor(self, equations: RoutineEquations, schur_complement: SchurComplement | None = None) -> Any:
        n, m, kept, r = self.size, self.b.shape[1], self.equalities, equations.W.routine
        W, shift = equations.W.entries, self.pivot_shift(equations)
        entries = r.result(m - kept + triangle(n + kept))
        D, rest = self._parts(entries)
        r.invert(D, W[kept:])
        r.invert_root(root := r.scratch(m - kept), W[kept:])
        self._add_hessian(r, H := r.scratch(triangle(n)), equations, schur_complement)
        self._add_jacobian(r, J := r.scratch(m * n), equations.Qv)
        for index, column in enumerate((folded := r.scratch(n * len(D))).rows(n)):
            r.multiply(column, J[kept * n + index :: n], root)
        r.add(rest.L, H)
        r.gram(rest.L, folded, folded, len(D))
        r.cholesky(rest.L, n, shift)
        r.add(rest.Z, J[: kept * n])
        r.solve_lower(rest.Z, rest.L, n)
        rest.factor(r, rest.Z, W[:kept], n, shift)
        if self.T is not None:
            # The Schur complement is the energy of the response to dx, in which nothing cancels.
            n1 = self.T.width
            responses, forces = r.scratch(n1 * (n + m)), r.scratch(n1 * (n + m))
            for column, response, force in zip(
                by_columns(r, self.T).rows(n1), responses.rows(n1), forces.rows(n1), strict=True
            ):
                self._solve(r, entries, equations.Qv, column, *response.split(n))
                r.symmetric_matvec(force[:n], H, response[:n])
                r.multiply(force[n:], W, response[n:])
            return self._run_with_gram_sum(r, responses, forces, n1)
        return PackedFactor(r.run()[0])

    def forward(self, r: Routine, factor: Any, Qv: Any, c: Slice, work: Slice) -> Any:
        dv, ddual = work.split(self.size)
        self._solve(r, r.read(factor.entries), Qv, c, dv, ddual)
        return self.T and self.T.adjoint_sum(Expression.of(r, ddual))

    def backward(self, r: Routine, factor: Any, Qv: Any, work: Slice, dx: Any, dv: Slice, ddual: Slice) -> None:
        if self.T is not None:
            add_image(r, c := r.scratch(len(ddual)), self.T.apply, dx, -1)
            self._solve(r, r.read(factor.entries), Qv, c, dv, ddual)
        for to, part in zip((dv, ddual), work.split(self.size), strict=True):
            r.add(to, part)

    def _solve(self, r: Routine, entries: Slice, Qv: Any, c: Slice, dv: Slice, ddual: Slice) -> None:
        """`dv` holds the right-hand side a at first, and `ddual` zeros."""
        (D, rest), kept = self._parts(entries), self.equalities
        r.multiply((weighted := r.scratch(len(c)))[kept:], D, c[kept:])
        add_image(r, dv, functools.partial(own_adjoint, self, Qv), weighted)
        rest.forward(r, dv, left := r.copy(c[:kept]))
        r.add(ddual[:kept], left, -1)
        rest.solve_rows(r, ddual[:kept])
        rest.backward(r, dv, ddual[:kept])
        add_image(r, excess := r.copy(c, -1), functools.partial(own_jacobian, self, Qv), dv)
        r.multiply(ddual[kept:], D, excess[kept:])

    def _parts(self, entries: Slice) -> tuple[Slice, _DualNormal]:
        n, kept = self.size, self.equalities
        D, *rest = entries.split(self.b.shape[1] - kept, triangle(n), kept * n)
        return D, _DualNormal(*rest)

"""The sparse stage's factorisation and solves as routines: a sparse L D L', and then a dense tail.

The tail is N = L S L', where S holds +1 for its variables and −1 for its rows. With B its part of the border, the
factor keeps U = B'L'⁻¹, and the tail adds −U S U' to the Schur complement.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax.records import record, static
from ..._kkt.packed import PackedStage, RoutineEquations
from ..._native.expression import Expression
from ..._native.routine import Routine, Slice
from ..._native.windows import Grouping, Window, triangle
from ..cost_matrix import CostMatrix
from ..schur import PackedFactor, SchurComplement
from ..sparse.matrix import SparseForms, SparseMatrix
from ..sparse.ordering import Graph
from .operators import packed
from .symbolic import Symbolic, symbolic_for

_MOST_IN_LANES = 2_000_000
"""Lanes pay even out of cache, since they share the index tables. This only bounds a thread's working memory."""
_USUAL_COLUMN = 4
"""The entries in a column of the factor. Real stochastic programs have 3 to 8."""


def sparse_grouping(stage: Any, entries: int = 0) -> Grouping:
    """The flat vectors are laid out before the factor's entries are known, so its nodes decide whether it is small."""
    likely = _USUAL_COLUMN * (stage.size + stage.b.shape[1])
    grouping = Grouping.of(stage.count, stage.q.dtype, likely, _MOST_IN_LANES)._replace(irregular=True)
    return grouping if entries <= _MOST_IN_LANES else grouping._replace(block=1, small=False)


def is_definite(graph: Graph, *terms: Float[Array, "#K _"]) -> Bool[Array, "#K"]:
    """Whether the terms, which follow the graph's entries, sum to a positive definite matrix."""
    symbolic, count, dtype = symbolic_for(graph), max(map(len, terms)), terms[0].dtype
    columns, size = symbolic.columns, len(symbolic.tail)
    r = Routine(Grouping.of(count, dtype, len(symbolic.keys), _MOST_IN_LANES))
    values, no_shift = r.scratch(len(symbolic.keys)), r.scratch(1)
    places = np.split(symbolic.place(*graph.entries.indices), np.cumsum([term.shape[1] for term in terms]))
    for place, term in zip(places, terms, strict=False):
        _put(r, values, place, r.read(Window.by_scenario(term)))
    r.eliminate(values, no_shift, columns)
    r.cholesky(tail := _take(r, values, symbolic.triangle(symbolic.tail)), size, no_shift)
    kept = columns.pivots + min(size, 1)
    inverses = r.result(kept, block=count)
    _take(r, values, columns.starts[: columns.pivots], inverses)
    r.add(inverses[columns.pivots :], tail[-1:])
    found = r.run()[0].vector.reshape(kept, count)
    return ((found > 0) & (found < jnp.inf)).all(axis=0)


def _put(r: Routine, to: Slice, places: np.ndarray, values: Slice, times: float = 1) -> None:
    r.scatter(to, places, values, np.arange(len(places)), times)


def _take(r: Routine, values: Slice, places: np.ndarray, to: Slice | None = None, times: float = 1) -> Slice:
    to = r.scratch(len(places)) if to is None else to
    r.scatter(to, np.arange(len(places)), values, places, times)
    return to


def _triplets(r: Routine, matrix: Any) -> list[tuple[np.ndarray, np.ndarray, Slice]]:
    """The rows, columns and values of each part of a packed `SparseMatrix`, or of None."""
    parts = () if matrix is None else matrix.parts
    return [(part.pattern.indices[0], part.pattern.indices[1], r.read(part.values)) for part in parts]


@record
class PackedSparse(PackedStage):
    P: CostMatrix
    A: SparseMatrix
    Q: SparseForms | None
    T: SparseMatrix | None
    symbolic: Symbolic = static()
    columns: tuple[int, ...] = static()
    """The entries of x that make up the border."""

    @classmethod
    def of(cls, stage: Any, graph: Graph) -> "PackedSparse":
        symbolic = symbolic_for(graph)
        grouping = sparse_grouping(stage, len(symbolic.keys))
        parts = packed(grouping, {"P": stage.P, "A": stage.A, "Q": stage.Q, "T": stage.T})
        return cls.like(stage, **parts, grouping=grouping, symbolic=symbolic, columns=stage.linked)

    def work_size(self, factor: Any) -> int:
        return len(self.symbolic.turn) + len(self.symbolic.tail)

    def factor(self, equations: RoutineEquations, schur_complement: SchurComplement | None = None) -> Any:
        r, symbolic = equations.W.routine, self.symbolic
        size, shift = len(symbolic.tail), self.pivot_shift(equations)
        sparse, L, U = self._parts(r.result(symbolic.sparse_entries + triangle(size) + size * len(self.columns)))
        values = self._assembled(r, equations, schur_complement)
        r.eliminate(values, shift, symbolic.columns)
        r.add(sparse, values[: len(sparse)])
        self._factor_tail(r, values, L, shift)
        if self.T is None:
            return PackedFactor(r.run()[0])
        r.solve_lower(_take(r, values, symbolic.rectangle(symbolic.border, symbolic.tail), U), L, size)
        signed, count = r.scratch(len(U)), len(self.columns)
        for to, row in zip(signed.rows(count), U.rows(count), strict=True):
            self._add_signed(r, to, row)
        in_triangle, places = symbolic.border_entries()
        r.scatter(schur := self.terms(r, triangle(count))[0], in_triangle, values, places)
        r.gram(schur, U, signed, size, -1)
        entries, terms = r.run()
        return PackedFactor(entries, SchurComplement(self.columns, self.by_parent(terms)))

    def _assembled(self, r: Routine, equations: RoutineEquations, schur: SchurComplement | None) -> Slice:
        n, place, values = self.size, self.symbolic.place, r.scratch(len(self.symbolic.keys))
        diagonal = self.symbolic.columns.starts[self.symbolic.turn]
        _put(r, values, diagonal[:n], self.hessian_diagonal(equations))
        _put(r, values, diagonal[n : n + self.b.shape[1]], equations.W.entries, -1)

        def add_weighted(
            rows: np.ndarray, columns: np.ndarray, entries: Slice, weights: Slice, which: np.ndarray
        ) -> None:
            kept = np.flatnonzero(rows <= columns)
            r.sparse_matvec(values, place(rows, columns)[kept], entries, kept, weights, which[kept])

        for rows, columns, entries in _triplets(r, self.P.matrix):
            add_weighted(rows, columns, entries, self.read(r, self.probability).entries, np.zeros_like(rows))
        if self.Q is not None:
            which, rows, columns = self.Q.pattern.indices
            add_weighted(rows, columns, Expression.of(r, self.Q.values).entries, equations.quad_duals.entries, which)
        for matrix, top in ((self.A, n), (equations.Qv, n + self.linear_rows)):
            for rows, columns, entries in _triplets(r, matrix):
                _put(r, values, place(top + rows, columns), entries)
        for rows, columns, entries in _triplets(r, self.T):
            _put(r, values, place(n + rows, self.symbolic.border[np.searchsorted(self.columns, columns)]), entries)
        if schur is not None:
            _put(r, values, self.symbolic.triangle(np.array(schur.columns, int)), r.read(schur.matrix))
        return values

    def _factor_tail(self, r: Routine, values: Slice, L: Slice, shift: Slice) -> None:
        """N = [H J'; J −W] gives L = [C 0; Z R], where C C' = H, Z = J C'⁻¹ and R R' = W + Z Z'."""
        symbolic, n = self.symbolic, self._tail_variables
        variables, rows = np.split(symbolic.tail, [n])
        r.cholesky(_take(r, values, symbolic.triangle(variables), L[: triangle(n)]), n, shift)
        r.solve_lower(Z := _take(r, values, symbolic.rectangle(rows, variables)), L, n)
        r.gram(R := _take(r, values, symbolic.triangle(rows), times=-1), Z, Z, n)
        r.cholesky(R, len(rows), shift)
        for i, of_Z in enumerate(Z.rows(len(rows))):
            left, right = L[triangle(n + i) : triangle(n + i + 1)].split(n)
            r.add(left, of_Z)
            r.add(right, R[triangle(i) : triangle(i + 1)])

    def forward(self, r: Routine, factor: Any, Qv: Any, c: Slice, work: Slice) -> Any:
        (sparse, L, U), symbolic = self._parts(r.read(factor.entries)), self.symbolic
        nodes, tail = work.split(len(symbolic.turn))
        _, of_c, border = nodes.split(self.size, len(c))
        r.add(of_c, c)
        r.sweep(nodes, sparse, symbolic.columns, down=True)
        r.solve_lower(solved := _take(r, nodes, symbolic.tail), L, len(tail))
        self._add_signed(r, tail, solved)
        if self.T is None:
            return None
        r.matvec(border, U, tail, -1)
        columns, width = np.array(self.columns, int), self.T.parts[0].pattern.shape[1]
        return Expression(r, width, lambda to, times: _put(r, to, columns, border, -times))

    def backward(self, r: Routine, factor: Any, Qv: Any, work: Slice, dx: Any, dv: Slice, ddual: Slice) -> None:
        (sparse, L, U), symbolic = self._parts(r.read(factor.entries)), self.symbolic
        nodes = r.scratch(len(symbolic.turn))
        inner, _, signed = work.split(len(dv) + len(ddual), len(symbolic.border))
        of_v, of_dual, border = nodes.split(len(dv), len(ddual))
        tail = r.copy(signed)
        if dx is not None:
            r.rmatvec(pushed := r.scratch(len(tail)), U, _take(r, dx.entries, np.array(self.columns, int), border), -1)
            self._add_signed(r, tail, pushed)
        r.solve_upper(tail, L)
        # The tail's places hold its right-hand side, which cancels exactly.
        r.add(nodes[: len(inner)], inner)
        r.scatter(nodes, symbolic.tail, inner, symbolic.tail, -1)
        _put(r, nodes, symbolic.tail, tail)
        r.sweep(nodes, sparse, symbolic.columns, down=False)
        r.add(dv, of_v)
        r.add(ddual, of_dual)

    @property
    def _tail_variables(self) -> int:
        return int(np.searchsorted(self.symbolic.tail, self.size))

    def _add_signed(self, r: Routine, to: Slice, tail: Slice) -> None:
        """Adds S times a vector."""
        for part, given, sign in zip(
            to.split(self._tail_variables), tail.split(self._tail_variables), (1, -1), strict=True
        ):
            r.add(part, given, sign)

    def _parts(self, entries: Slice) -> list[Slice]:
        """The sparse columns, L and U."""
        return entries.split(self.symbolic.sparse_entries, triangle(len(self.symbolic.tail)))

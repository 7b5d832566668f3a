"""The sparse stage's factorisation and solves as routines."""

from typing import Any

import numpy as np

from ..._jax.records import record, static
from ..._kkt.packed import PackedStage, RoutineEquations
from ..._native.expression import Expression
from ..._native.routine import Routine, Slice
from ..._native.windows import Grouping, triangle
from ..cost_matrix import CostMatrix
from ..schur import PackedFactor, SchurComplement
from ..sparse.graph import Graph
from ..sparse.matrix import SparseForms, SparseMatrix
from ..sparse.ordering import order
from . import ldl
from .ldl import MOST_IN_LANES, put, take
from .operators import packed
from .symbolic import symbolic_for

_USUAL_COLUMN = 4
"""The entries in a column of the factor. Real stochastic programs have 3 to 8."""
_FEW, _LONG = 4, 50_000
"""So few scenarios of more entries get a thread each. Side by side in the lanes they would all run on one."""


def sparse_grouping(stage: Any, entries: int = 0) -> Grouping:
    """The flat vectors are laid out before the factor's entries are known, so its nodes decide whether it is small."""
    likely = _USUAL_COLUMN * (stage.size + stage.b.shape[1])
    grouping = Grouping.of(stage.count, stage.q.dtype, likely, _LONG if stage.count <= _FEW else MOST_IN_LANES)
    return grouping if entries <= MOST_IN_LANES else grouping._replace(block=1)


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
    graph: Graph = static()
    columns: tuple[int, ...] = static()
    """The entries of x that make up the border."""

    @classmethod
    def of(cls, stage: Any, graph: Graph) -> "PackedSparse":
        grouping = sparse_grouping(stage, order(graph).entries)
        parts = packed(grouping, {"P": stage.P, "A": stage.A, "Q": stage.Q, "T": stage.T})
        return cls.like(stage, **parts, grouping=grouping, graph=graph, columns=stage.linked)

    def work_size(self, factor: Any) -> int:
        return self.graph.size

    def factor(self, equations: RoutineEquations, schur_complement: SchurComplement | None = None) -> Any:
        r, symbolic = equations.W.routine, symbolic_for(self.graph)
        entries, values = r.result(symbolic.sparse_entries + symbolic.panel_entries), self._assembled(r, equations)
        held = None if schur_complement is None else r.read(schur_complement.matrix)
        panels = ldl.factor(r, symbolic, values, self.pivot_shift(equations), entries, held)
        if self.T is None:
            return PackedFactor(r.run()[0])
        in_triangle, places = symbolic.border_entries()
        r.scatter(schur := self.terms(r, triangle(len(self.columns)))[0], in_triangle, values, places)
        put(r, schur, symbolic.border_panel_entries(), panels)
        entries, terms = r.run()
        return PackedFactor(entries, SchurComplement(self.columns, self.by_parent(terms)))

    def _assembled(self, r: Routine, equations: RoutineEquations) -> Slice:
        symbolic = symbolic_for(self.graph)
        n, place, values = self.size, symbolic.place, r.scratch(len(symbolic.keys))
        diagonal = symbolic.columns.starts[symbolic.turn]
        put(r, values, diagonal[:n], self.hessian_diagonal(equations))
        put(r, values, diagonal[n : n + self.b.shape[1]], equations.W.entries, -1)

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
                put(r, values, place(top + rows, columns), entries)
        for rows, columns, entries in _triplets(r, self.T):
            put(r, values, place(n + rows, self.graph.inner + np.searchsorted(self.columns, columns)), entries)
        return values

    def forward(self, r: Routine, factor: Any, Qv: Any, c: Slice, work: Slice) -> Any:
        _, of_c, border = work.split(self.size, len(c))
        r.add(of_c, c)
        ldl.forward(r, symbolic_for(self.graph), r.read(factor.entries), work)
        if self.T is None:
            return None
        columns, width = np.array(self.columns, int), self.T.parts[0].pattern.shape[1]
        return Expression(r, width, lambda to, times: put(r, to, columns, border, -times))

    def backward(self, r: Routine, factor: Any, Qv: Any, work: Slice, dx: Any, dv: Slice, ddual: Slice) -> None:
        nodes, inner = r.scratch(len(work)), self.graph.inner
        r.add(nodes[:inner], work[:inner])
        if dx is not None:
            take(r, nodes[inner:], dx.entries, np.array(self.columns, int))
        ldl.backward(r, symbolic_for(self.graph), r.read(factor.entries), nodes)
        r.add(dv, nodes[: len(dv)])
        r.add(ddual, nodes[len(dv) : inner])

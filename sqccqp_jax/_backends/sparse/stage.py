"""A stage whose matrices are sparse."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._cones.frame_map import FrameMap
from ..._jax.devices import Devices
from ..._jax.records import record, static
from ..._kkt.stage import AbstractStage, GeneralRows, StageEquations, Variables
from ..._native import routine_call
from ..._sparse import Pattern
from .. import frames
from ..cost_matrix import CostMatrix
from ..faults import Convexity, convexity_margin
from ..packed.ldl import is_definite
from ..packed.sparse import PackedSparse, sparse_grouping
from ..schur import SchurComplement
from .extensive import ExtensiveFactor, cheaper_whole
from .factor import SparseLDL, Work, eliminate, has_positive_pivots
from .graph import Graph, tail_density
from .matrix import Entries, SparseForms, SparseMatrix, diagonal_of
from .schedule import schedule_for

Term = tuple[np.ndarray, np.ndarray, Float[Array, "#K _"]]
"""Positions in the Newton matrix, and what to add there."""


@record
class SparseStage(AbstractStage):
    P: CostMatrix
    A: SparseMatrix
    Q: SparseForms | None
    T: SparseMatrix | None
    matrix_eps: tuple[float, float] = static()
    """The precisions in which P and Q were given."""

    has_kernels = True

    @property
    def lanes(self) -> int:
        return sparse_grouping(self).block if self.for_kernels else self.count

    @property
    def linked(self) -> tuple[int, ...]:
        return () if self.T is None else tuple(np.unique(self.T.positions()[1]).tolist())

    def factor(self, equations: StageEquations, schur_complement: SchurComplement | None = None) -> "_SparseFactor":
        schedule = schedule_for(self.graph(() if schur_complement is None else schur_complement.columns))
        slots = eliminate(schedule, [values for *_, values in self.terms(equations)], equations.pivot_shift)
        held_block = None if schur_complement is None else schur_complement.matrix
        ldl = SparseLDL.of(schedule, slots, equations.pivot_shift, self.parents, held_block)
        return _SparseFactor(ldl, self.linked, None if self.T is None else self.T.parts[0].pattern.shape[1])

    def extensive_plan(self, stages: Sequence[Any]) -> Graph | None:
        return cheaper_whole(stages)

    def factor_whole(
        self, stages: Sequence[Any], plan: Graph, equations: Sequence[StageEquations], on_kernels: bool
    ) -> ExtensiveFactor:
        return ExtensiveFactor.of(stages, plan, equations, on_kernels)

    def in_frame(self, maps: Sequence[FrameMap], first_size: int) -> "SparseStage":
        A, T, projected_rows = frames.sparse(self, self.A, self.T, maps) if maps else (self.A, self.T, ())
        m, n = self.b.shape[1], self.size + len(projected_rows)

        def padded(part: Any) -> Any:
            return None if part is None else jnp.pad(part, ((0, 0), (0, n - self.size)))

        P = CostMatrix(self.P.matrix and self.P.matrix.grown(n, n), padded(self.P.added), padded(self.P.diagonal))
        Q = self.Q and SparseForms(Pattern(self.Q.pattern.indices, (self.quadratics, n, n)), self.Q.values)
        vectors = {name: padded(getattr(self, name)) for name in ("q", "lower", "upper")}
        T = T and T.grown(m, first_size)
        return dataclasses.replace(self, P=P, A=A, Q=Q, T=T, E=None, projected_rows=projected_rows, **vectors)

    def packed(self, held: tuple[int, ...] | None) -> PackedSparse:
        return PackedSparse.of(self, self.graph(held or ()))

    def graph(self, held: tuple[int, ...] = ()) -> Graph:
        """That of the Newton matrix. A Schur complement will be added among the `held` variables."""
        n, m = self.size, self.b.shape[1]
        entries = Pattern(list(np.concatenate(self.positions(), axis=1)), (n + m + len(self.linked),) * 2)
        return Graph(entries, n, m, self.equalities, held, tail_density(self.count))

    def positions(self) -> list[Int[np.ndarray, "2 _"]]:
        """Those of each of the `terms`."""
        n, m = self.size, self.b.shape[1]
        positions: list[Any] = []

        def note_positions(stage: SparseStage) -> None:
            v, rows = (jnp.ones((stage.count, size), stage.q.dtype) for size in (n, m))
            equations = StageEquations(stage.Q and stage.Q.at(v), rows[:, stage.linear_rows :], v, rows, v.sum())
            positions.extend(np.array(term[:2]) for term in stage.terms(equations))

        jax.eval_shape(note_positions, self)
        return positions

    def terms(self, equations: StageEquations) -> Iterator[Term]:
        n, inner = self.size, self.size + self.b.shape[1]
        diagonal = jnp.concatenate([equations.diagonal + self.probability * self.P.added, -equations.W], axis=1)
        yield np.arange(inner), np.arange(inner), diagonal
        for part in () if self.P.matrix is None else self.P.matrix.parts:
            rows, columns, values = _upper(part.pattern.indices, part.values)
            yield rows, columns, self.probability * values
        for part in self.A.parts:
            yield n + part.pattern.indices[0], part.pattern.indices[1], part.values
        if self.Q is not None:
            row, *sides = self.Q.pattern.indices
            yield _upper(sides, equations.quad_duals[:, row] * self.Q.values)
            (Qv,) = equations.Qv.parts
            yield n + self.linear_rows + Qv.pattern.indices[0], Qv.pattern.indices[1], Qv.values
        for part in () if self.T is None else self.T.parts:
            yield (
                n + part.pattern.indices[0],
                inner + np.searchsorted(self.linked, part.pattern.indices[1]),
                part.values,
            )

    def convexity(self, unit: Variables) -> Convexity:
        return self._cost_is_convex(unit), self._rows_are_convex(unit)

    def _cost_is_convex(self, unit: Variables) -> Bool[Array, "#K"]:
        diagonal = self.P.added + convexity_margin(self.P.diagonal, unit, self.matrix_eps[0])
        return (diagonal > 0).all(axis=1) if self.P.matrix is None else _is_definite(self.P.matrix.parts[0], diagonal)

    def _rows_are_convex(self, unit: Variables) -> Bool[Array, "#K"]:
        if self.Q is None:
            return jnp.ones(1, bool)
        (row, column), blocks = self.Q.patterns.support.indices, Entries(self.Q.patterns.blocks, self.Q.values)

        def trace(diagonal: Array) -> Array:
            return jax.ops.segment_sum(diagonal.T, row, self.quadratics).T[:, row]

        return _is_definite(
            blocks,
            convexity_margin(diagonal_of(blocks.pattern, blocks.values), unit[:, column], self.matrix_eps[1], trace),
        )


def _upper(indices: Sequence[np.ndarray], values: Array) -> Term:
    rows, columns = indices
    kept = np.flatnonzero(rows <= columns)
    return rows[kept], columns[kept], values[:, kept]


def _is_definite(matrix: Entries, added: Float[Array, "#K n"]) -> Bool[Array, "#K"]:
    """Its terms come in the order of the Newton matrix's, so that a stage without rows is planned only once."""
    rows, columns, values = _upper(matrix.pattern.indices, matrix.values)
    diagonal = np.arange(added.shape[1])
    entries = Pattern((np.r_[diagonal, rows], np.r_[diagonal, columns]), matrix.pattern.shape)
    graph = Graph(entries, len(diagonal), tail_density=tail_density(max(len(values), len(added))))
    if routine_call.in_use():
        return is_definite(graph, added, values)
    return has_positive_pivots(schedule_for(graph), eliminate(schedule_for(graph), [added, values]))


@record
class _SparseFactor:
    ldl: SparseLDL
    linked: tuple[int, ...] = static()
    first_size: int | None = static()
    """The length of x, or None if the stage has no T."""

    def schur_complement(self, devices: Devices) -> SchurComplement:
        return SchurComplement(self.linked, devices.sum(self.ldl.schur))

    def forward(self, a: Variables, c: GeneralRows) -> tuple[Work, Array | None]:
        work, schur_rhs = self.ldl.forward(jnp.concatenate([a.T, c.T]))
        if self.first_size is None:
            return work, None
        return work, jnp.zeros((len(schur_rhs), self.first_size), a.dtype).at[:, np.array(self.linked, int)].set(
            schur_rhs
        )

    def backward(self, work: Work, dx: Array | None) -> tuple[Variables, GeneralRows]:
        at_border = jnp.zeros((1, 0), work[0].dtype) if dx is None else dx[:, np.array(self.linked, int)]
        dv, ddual = jnp.split(self.ldl.backward(work, at_border), [self.ldl.schedule.graph.variables])
        return dv.T, ddual.T

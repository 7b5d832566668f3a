"""Writing a routine: the linear algebra of one scenario, which a single foreign call then does for them all.

A routine is written while JAX traces. Its operands are `Slice`s of entries. Those that it writes start as zeros, and
operations add to their first operand, `to`, unless they solve or factor in place. Matrices are stored by rows, and
symmetric or triangular ones as their lower triangles. `cpp/routine.h` is the other side.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .recorder import Code, Recorder
from .slices import Slice
from .windows import triangle

__all__ = ["PANEL_PADDING", "PANEL_WIDTH", "Panels", "Routine", "Slice", "SparseColumns"]

Indices = Int[np.ndarray, "terms"]

PANEL_WIDTH, PANEL_PADDING = 48, 16
"""As in `cpp/routine.h`."""


class SparseColumns(NamedTuple):
    """A sparse lower triangle, whose first columns are to be eliminated. `cpp/routine.h` explains the tables."""

    pivots: int
    starts: Int[np.ndarray, "columns+1"]
    nodes: Int[np.ndarray, "entries"]
    update_starts: Int[np.ndarray, "columns+1"]
    signs: Int[np.ndarray, "columns"]
    updates: Int[np.ndarray, "updates 2"]


class Panels(NamedTuple):
    """A lower triangle in dense panels, of which the first are to be eliminated. `cpp/routine.h` explains it."""

    pivots: int
    firsts: Int[np.ndarray, "panels+1"]
    row_starts: Int[np.ndarray, "panels+1"]
    value_starts: Int[np.ndarray, "panels+1"]
    update_starts: Int[np.ndarray, "panels+1"]
    task_starts: Int[np.ndarray, "tasks+1"]
    signs: Int[np.ndarray, "columns"]
    rows: Int[np.ndarray, "rows"]
    updates: Int[np.ndarray, "updates 2"]


class Routine(Recorder):
    def copy(self, a: Slice, times: float = 1) -> Slice:
        self.add(copy := self.scratch(len(a)), a, times)
        return copy

    def _scaled(self, a: Slice, times: float) -> Slice:
        return a if times == 1 else self.copy(a, times)

    def fill(self, to: Slice, value: float) -> None:
        self._entrywise(Code.FILL, to, times=value)

    def add(self, to: Slice, a: Slice, times: float = 1) -> None:
        self._entrywise(Code.ADD, to, a, times=times)

    def multiply(self, to: Slice, a: Slice, b: Slice, times: float = 1) -> None:
        self._entrywise(Code.MULTIPLY, to, a, b, times)

    def keep(self, to: Slice, where: Slice) -> None:
        """Clears the entries at which the other is zero."""
        self._entrywise(Code.KEEP, to, b=where)

    def pick(self, to: Slice, a: Slice, b: Slice, above: float) -> None:
        """Adds the entry of b at which a is largest, if it is above the limit there."""
        self._entrywise(Code.PICK, to, a, b, above)

    def invert(self, to: Slice, b: Slice, times: float = 1) -> None:
        self._entrywise(Code.INVERT, to, b=self._scaled(b, 1 / times))

    def invert_root(self, to: Slice, b: Slice) -> None:
        self._entrywise(Code.INVERT_ROOT, to, b=b)

    def add_diagonal(self, to: Slice, a: Slice) -> None:
        self._add(Code.ADD_DIAGONAL, len(a), to, a, n=len(a))

    def symmetrise(self, to: Slice, square: Slice, size: int) -> None:
        self._add(Code.SYMMETRISE, len(square), to, square, n=size)

    def matvec(self, to: Slice, matrix: Slice, b: Slice, times: float = 1) -> None:
        self._add(Code.MATVEC, len(matrix), to, matrix, b, times, m=len(to), n=len(b))

    def rmatvec(self, to: Slice, matrix: Slice, b: Slice, times: float = 1) -> None:
        self._add(Code.RMATVEC, len(matrix), to, matrix, b, times, m=len(b), n=len(to))

    def symmetric_matvec(self, to: Slice, matrix: Slice, b: Slice, times: float = 1) -> None:
        self._add(Code.SYMMETRIC_MATVEC, len(b) ** 2, to, matrix, self._scaled(b, times), n=len(b))

    def product(self, to: Slice, a: Slice, b: Slice, length: int, times: float = 1) -> None:
        """Adds a b', where both have rows of this length."""
        if length:
            self._add(Code.PRODUCT, len(to) * length, to, a, b, times, len(a) // length, length, len(b) // length)

    def gram(self, to: Slice, a: Slice, b: Slice, length: int, times: float = 1) -> None:
        """The same, where the result is symmetric."""
        if length:
            self._add(Code.GRAM, len(to) * length, to, a, b, times, len(a) // length, length)

    def cholesky(self, matrix: Slice, size: int, shift: Slice) -> None:
        """Raises the diagonal by the share `shift`, and leaves the factor L with its diagonal inverted."""
        self._add(Code.CHOLESKY, triangle(size) * size, matrix, b=shift, n=size)

    def solve_lower(self, rows: Slice, L: Slice, size: int) -> None:
        """Multiplies each row by L⁻¹."""
        self._add(Code.SOLVE_LOWER, len(rows) * size, rows, b=L, m=len(rows) // max(size, 1), n=size)

    def solve_upper(self, vector: Slice, L: Slice) -> None:
        """Multiplies by the inverse of L'."""
        self._add(Code.SOLVE_UPPER, len(L), vector, b=L, n=len(vector))

    def scatter(self, to: Slice, i: Indices, a: Slice, j: Indices, times: float = 1) -> None:
        """to[i] += a[j], term by term."""
        terms, covers = np.stack([i, j], axis=1), len(i) == len(to) and _reach_all(i, to)
        self._add(Code.SCATTER, 2 * len(i), to, a, times=times, n=len(i), table=terms, covers=covers)

    def sparse_matvec(
        self, to: Slice, i: Indices, a: Slice, j: Indices, b: Slice, k: Indices, times: float = 1
    ) -> None:
        """to[i] += a[j] b[k], term by term."""
        terms = np.stack([i, j, k], axis=1)[np.argsort(i, kind="stable")]
        self._add(Code.SPARSE_MATVEC, 2 * len(i), to, a, b, times, n=len(i), table=terms, covers=_reach_all(i, to))

    def eliminate(self, values: Slice, shift: Slice, columns: SparseColumns) -> None:
        """Turns the pivots' columns into those of L D, with D inverted, and the others into their Schur complement."""
        count, updates = len(columns.starts) - 1, len(columns.updates)
        table = np.concatenate(
            [columns.starts, columns.nodes, columns.update_starts, columns.signs, columns.updates.ravel()]
        )
        work = len(values) + int(np.square(np.diff(columns.starts[: columns.pivots + 1], prepend=0), dtype=float).sum())
        self._add(Code.ELIMINATE, work, values, self.scratch(count), shift, 1, columns.pivots, count, updates, table)

    def sweep(self, x: Slice, factor: Slice, columns: SparseColumns, down: bool) -> None:
        """Multiplies by (L D)⁻¹ if `down`, and otherwise by the inverse of L'."""
        table = np.concatenate([columns.starts[: columns.pivots + 1], columns.nodes[: len(factor)]])
        code = Code.SWEEP_DOWN if down else Code.SWEEP_UP
        self._add(code, 2 * len(factor), x, b=factor, m=columns.pivots, n=len(x), table=table)

    def factor_panels(self, values: Slice, others: Slice, shift: Slice, panels: Panels) -> None:
        """`eliminate` for panels. The pivots' are in `values`, and then `PANEL_PADDING` entries more."""
        work = np.diff(panels.firsts[: panels.pivots + 1]) @ np.diff(panels.row_starts[: panels.pivots + 1]) ** 2.0
        self._on_panels(Code.FACTOR_PANELS, int(work), values, others, shift, panels)

    def sweep_panels(self, x: Slice, factor: Slice, panels: Panels, down: bool) -> None:
        """`sweep` for panels."""
        shared = len(x) - int(panels.firsts[panels.task_starts[-1]])
        spare = self.scratch(shared * (len(panels.task_starts) - 1) if down else 0)
        work = 2 * int(panels.value_starts[panels.pivots])
        self._on_panels(Code.PANELS_DOWN if down else Code.PANELS_UP, work, x, spare, factor, panels)

    def _on_panels(self, code: Code, work: int, to: Slice, a: Slice, b: Slice, panels: Panels) -> None:
        table = np.concatenate([part.ravel() for part in panels[1:]])
        self._add(code, work, to, a, b, 1, panels.pivots, len(panels.firsts) - 1, len(panels.task_starts) - 1, table)


def _reach_all(indices: Indices, to: Slice) -> bool:
    return len(indices) >= len(to) and bool(np.isin(np.arange(len(to)), indices).all())

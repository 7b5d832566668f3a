"""Arranges a model's rows, columns and numbers as the blocks of a `Problem`."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from .._problem import INFINITE, Cost, Linear, Problem, Quadratic, Stage
from .._sparse import Sparse
from .core import Core, Entry
from .periods import Split
from .stoch import Randomness
from .text import ReadError, quote

Draws = Float[np.ndarray, "K random"]


@dataclass(frozen=True)
class Numbers:
    """A vector of a model's numbers: their fixed values, and for each random one its place in the draws, else −1."""

    fixed: Float[np.ndarray, "n"]
    place: Int[np.ndarray, "n"]

    def __getitem__(self, index: np.ndarray) -> "Numbers":
        return Numbers(self.fixed[index], self.place[index])

    @property
    def random(self) -> Bool[np.ndarray, "n"]:
        return self.place >= 0

    def fill(self, draws: Draws) -> Float[np.ndarray, "*K n"]:
        """The values, with a scenario axis only if one of them is random."""
        if not self.random.any():
            return self.fixed.copy()
        values = np.tile(self.fixed, (len(draws), 1))
        values[:, self.random] = draws[:, self.place[self.random]]
        return values


@dataclass(frozen=True)
class Rows:
    """The file's row behind each row of a block, and −1 where it is negated. A ranged row appears twice."""

    index: Int[np.ndarray, "m"]
    sign: Float[np.ndarray, "m"]


@dataclass(frozen=True)
class StageLayout:
    columns: Int[np.ndarray, "n"]
    blocks: dict[str, Rows]
    """The rows of "eq", "ineq" and "quad"."""


class Layout:
    """The structure that all of a model's scenarios share."""

    def __init__(self, core: Core, split: Split, randomness: Randomness) -> None:
        self._core = core
        places = {entry: place for place, entry in enumerate(randomness.entries)}

        def numbers(entries: Iterable[Entry]) -> Numbers:
            entries = list(entries)
            fixed = [randomness.settled.get(entry, core.value(entry)) for entry in entries]
            return Numbers(np.array(fixed, float), np.array([places.get(entry, -1) for entry in entries], int))

        rows, columns = range(len(core.rows)), range(len(core.columns))
        self._rhs, self._range = (numbers(Entry(kind, row) for row in rows) for kind in ("rhs", "range"))
        self._lower, self._upper = (numbers(Entry(kind, column=j) for j in columns) for kind in ("lower", "upper"))
        self._cost = numbers(Entry("coefficient", core.objective, column) for column in columns)
        self._offset = numbers([Entry("rhs", core.objective)])

        matrix = [entry for entry in core.numbers | randomness.settled | places if entry.kind == "coefficient"]
        coefficients = numbers(matrix)
        stored = coefficients.random | (coefficients.fixed != 0)
        self._coefficients = coefficients[stored]
        self._row, self._column = np.array([entry[1:] for entry in matrix], int).reshape(-1, 2)[stored].T

        self._types = np.array(core.row_types, str)
        self._forms = {
            row: terms
            for row, form in core.forms.items()
            if (terms := {position: value for position, value in form.entries.items() if value != 0})
        }
        self.first = self._stage_layout(~split.rows, ~split.columns)
        self.second = self._stage_layout(split.rows, split.columns) if split.columns.any() else None
        self._check_forms(split)

    @property
    def scenario_size(self) -> int:
        """About how many numbers each further scenario takes: variables, rows, and the entries of random matrices."""
        if self.second is None:
            return 1
        size = self.second.columns.size + sum(rows.index.size for rows in self.second.blocks.values())
        return size + self._row.size * bool(self._coefficients.random[self._row != self._core.objective].any())

    def problem(self, draws: Draws, probabilities: Float[np.ndarray, "K"]) -> Problem:
        offset = -self._core.sense * self._offset.fill(draws)[..., 0]
        first_offset, second_offset = (0.0, offset) if offset.ndim else (float(offset), 0.0)
        first = self._stage(self.first, draws, first_offset)
        if self.second is None:
            return Problem(first)
        return Problem(first, self._stage(self.second, draws, second_offset), probabilities)

    def _stage_layout(self, in_rows: Bool[np.ndarray, "rows"], in_columns: Bool[np.ndarray, "columns"]) -> StageLayout:
        types, width, varies = self._types, self._range.fixed, self._range.random
        constrains = in_rows & (types != "N")
        equal = constrains & (width == 0) & ~varies
        ranged = varies | (np.abs(width) < INFINITE)
        above = constrains & ~equal & (ranged | (types == "L") | ((types == "E") & (width < 0)))
        below = constrains & ~equal & (ranged | (types == "G") | ((types == "E") & (width > 0)))
        curved = np.isin(np.arange(types.size), list(self._forms))

        for row in np.flatnonzero(curved & (equal | (above & below))):
            raise self._form_error(int(row), "is an equation or has a range, so its quadratic terms are not convex")

        def rows(kept: np.ndarray, negated: np.ndarray) -> Rows:
            index, side = np.nonzero(np.stack([kept, negated], axis=1))
            return Rows(index, 1.0 - 2.0 * side)

        blocks = {
            "eq": rows(equal, np.zeros_like(equal)),
            "ineq": rows(above & ~curved, below & ~curved),
            "quad": rows(above & curved, below & curved),
        }
        return StageLayout(np.flatnonzero(in_columns), blocks)

    def _check_forms(self, split: Split) -> None:
        for row, terms in self._forms.items():
            stages = split.columns[np.array(list(terms))]
            if row == self._core.objective:
                mixed = (stages[:, 0] != stages[:, 1]).any()
            else:
                mixed = self._types[row] != "N" and (stages != split.rows[row]).any()
            if mixed:
                reason = "has quadratic terms across the stages; use a second-stage copy of the first-stage column"
                raise self._form_error(row, reason)

    def _form_error(self, row: int, reason: str) -> ReadError:
        core = self._core
        subject = "the objective" if row == core.objective else f"row {quote(list(core.rows)[row])}"
        return ReadError(f"{subject} {reason}", core.source.path, core.forms[row].line)

    def _stage(self, stage: StageLayout, draws: Draws, offset: float | np.ndarray) -> Stage:
        eq, ineq, quad = (self._linear(stage, rows, draws) for rows in stage.blocks.values())
        lower, upper = (_with_infinities(side[stage.columns].fill(draws)) for side in (self._lower, self._upper))
        return Stage(
            self._stage_cost(stage.columns, draws, offset),
            eq,
            ineq,
            None if quad is None else Quadratic(self._curvature(stage.blocks["quad"], stage.columns), **vars(quad)),
            None if np.isneginf(lower).all() else lower,
            None if np.isposinf(upper).all() else upper,
        )

    def _stage_cost(self, columns: np.ndarray, draws: Draws, offset: float | np.ndarray) -> Cost:
        sense, n = self._core.sense, columns.size
        q = sense * self._cost[columns].fill(draws)
        P = self._curvature(Rows(np.array([self._core.objective]), np.array([float(sense)])), columns)
        _, i, j = P.indices
        if i.size == 0:
            return Cost(q, constant=offset)
        if (i == j).all():
            return Cost(q, P_diag=np.bincount(i, P.values, n), constant=offset)
        return Cost(q, Sparse(P.values, (i, j), (n, n)), constant=offset)

    def _curvature(self, rows: Rows, columns: np.ndarray) -> Sparse:
        forms = [self._forms.get(row, {}) for row in rows.index.tolist()]
        layer = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
        values = rows.sign[layer] * np.array([value for form in forms for value in form.values()])
        positions = np.array([position for form in forms for position in form], int).reshape(-1, 2)
        i, j = _positions(columns, len(self._core.columns))[positions].T
        own = i >= 0
        return Sparse(values[own], (layer[own], i[own], j[own]), (len(forms), columns.size, columns.size))

    def _linear(self, stage: StageLayout, rows: Rows, draws: Draws) -> Linear | None:
        if rows.index.size == 0:
            return None
        T = self._matrix(rows, self.first.columns, draws) if stage is self.second else None
        A = self._matrix(rows, stage.columns, draws)
        return Linear(A, self._right_hand_side(rows, draws), T if T is not None and T.values.size else None)

    def _matrix(self, rows: Rows, columns: np.ndarray, draws: Draws) -> Sparse:
        # Look each coefficient up once among the rows as written, and once among the negated ones.
        count = len(self._core.rows)
        row_position = _positions(rows.index + count * (rows.sign < 0), 2 * count)
        i = row_position[np.stack([self._row, self._row + count])]
        j = _positions(columns, len(self._core.columns))[self._column]
        side, entry = np.nonzero((i >= 0) & (j >= 0))
        order = np.lexsort((j[entry], i[side, entry]))
        side, entry = side[order], entry[order]
        values = self._coefficients[entry].fill(draws)
        values *= 1.0 - 2.0 * side
        return Sparse(values, (i[side, entry], j[entry]), (rows.index.size, columns.size))

    def _right_hand_side(self, rows: Rows, draws: Draws) -> Float[np.ndarray, "*K m"]:
        # A range reaches down from an L row, up from a G row, and as its sign says from an E row.
        types, width = self._types[rows.index], self._range[rows.index].fill(draws)
        reach = np.select([types == "L", types == "G"], [-np.abs(width), np.abs(width)], width)
        return _with_infinities(rows.sign * self._rhs[rows.index].fill(draws) + np.maximum(rows.sign * reach, 0))


def _positions(chosen: Int[np.ndarray, "n"], count: int) -> Int[np.ndarray, "count"]:
    """Where each of `range(count)` is in `chosen`, or −1."""
    positions = np.full(count, -1)
    positions[chosen] = np.arange(chosen.size)
    return positions


def _with_infinities(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < INFINITE, values, np.copysign(np.inf, values))

"""Arranges a model's rows, columns and numbers as the blocks of its stages."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._problem import INFINITE, Cones, Cost, Linear, Quadratic, Stage
from .._sparse import Sparse
from .cones import Cone
from .convexity import ROUNDING
from .core import Core, Entry
from .curved import Curved
from .distribution import Scenarios
from .factors import Randomness
from .nodes import first_scenarios
from .periods import Split
from .text import ReadError

Draws = Float[np.ndarray, "K random"]
"""The random numbers at each of a stage's nodes."""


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
        """The values, with an axis of nodes only if one of them is random."""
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
    """A stage sees only its parent, so it holds copies of the earlier columns that later stages need.

    The copies follow its own columns, and the equations that set them follow its own equations.
    """

    own: Int[np.ndarray, "n"]
    copies: Int[np.ndarray, "copies"]
    inherited: Int[np.ndarray, "parents_columns"]
    """The `columns` of the stage before."""
    blocks: dict[str, Rows]
    """The rows of "eq", "ineq" and "quad"."""
    cones: tuple[Cone, ...]

    @property
    def columns(self) -> Int[np.ndarray, "n+copies"]:
        return np.concatenate([self.own, self.copies])


class Layout:
    """The structure that all of a model's scenarios share."""

    faults: Sequence[ReadError] = ()
    """Why the model is not convex."""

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
        curved = Curved(core, split, randomness)
        self._forms, self.faults = curved.forms, curved.faults
        self._row_stages = np.where(self._types == "N", -1, split.rows)
        last_holder = self._last_holders(split, curved.cones)
        self.stages: list[StageLayout] = []
        for stage, cones in enumerate(curved.cones):
            own = np.flatnonzero(split.columns == stage)
            copies = np.flatnonzero((split.columns < stage) & (stage <= last_holder))
            inherited = self.stages[-1].columns if stage else own[:0]
            self.stages.append(StageLayout(own, copies, inherited, self._blocks(stage, cones), tuple(cones)))

    @property
    def core(self) -> Core:
        return self._core

    def node_sizes(self) -> list[int]:
        """About how many numbers a node of each stage takes: variables, rows, and the entries of random matrices."""
        in_matrix, sizes = self._row != self._core.objective, []
        stages = self._row_stages[self._row[in_matrix]]
        for index, stage in enumerate(self.stages):
            random = self._coefficients.random[in_matrix][stages == index]
            rows = sum(rows.index.size for rows in stage.blocks.values()) + stage.copies.size
            rows += sum(len(cone.entries) for cone in stage.cones)
            sizes.append(stage.columns.size + rows + random.size * bool(random.any()))
        return sizes

    def fill(self, scenarios: Scenarios) -> list[Stage]:
        """The data of each stage. What is not random is shared by its nodes."""
        offset = -self._core.sense * self._offset.fill(scenarios.values)[..., 0]
        offsets: list[float | np.ndarray] = [0.0] * len(self.stages)
        offsets[-1 if offset.ndim else 0] = offset if offset.ndim else float(offset)
        stages = []
        for index, first in enumerate(first_scenarios(scenarios.parents)):
            layout = self.stages[index]
            draws = scenarios.values if layout is self.stages[-1] else scenarios.values[first]
            stages.append(
                self._stage(layout, self._cost_of(layout, draws, scenarios.weights[index], offsets[index]), draws)
            )
        return stages

    def _last_holders(self, split: Split, cones: Sequence[Sequence[Cone]]) -> Int[np.ndarray, "columns"]:
        """The last stage that must hold each column, or a copy: the parent of the last to use it."""
        last, in_matrix = split.columns.copy(), self._row != self._core.objective
        np.maximum.at(last, self._column[in_matrix], self._row_stages[self._row[in_matrix]] - 1)
        for stage in range(2, len(cones)):
            for cone in cones[stage]:
                np.maximum.at(last, cone.columns, stage - 1)
                # A row's dual needs its heads, and a solution does not say which node is whose parent.
                np.maximum.at(last, np.array([head.column for head in cone.heads], int), stage)
        return last

    def _blocks(self, stage: int, cones: Sequence[Cone]) -> dict[str, Rows]:
        types, width, varies = self._types, self._range.fixed, self._range.random
        constrains = self._row_stages == stage
        constrains[[cone.row for cone in cones if cone.row is not None]] = False
        equal = constrains & (width == 0) & ~varies
        ranged = varies | (np.abs(width) < INFINITE)
        above = constrains & ~equal & (ranged | (types == "L") | ((types == "E") & (width < 0)))
        below = constrains & ~equal & (ranged | (types == "G") | ((types == "E") & (width > 0)))
        curved = np.isin(np.arange(types.size), list(self._forms))

        def rows(kept: np.ndarray, negated: np.ndarray) -> Rows:
            index, side = np.nonzero(np.stack([kept, negated], axis=1))
            return Rows(index, 1.0 - 2.0 * side)

        return {
            "eq": rows(equal, np.zeros_like(equal)),
            "ineq": rows(above & ~curved, below & ~curved),
            "quad": rows(above & curved, below & curved),
        }

    def _stage(self, stage: StageLayout, cost: Cost, draws: Draws) -> Stage:
        eq, ineq, quad = (self._linear(stage, rows, draws) for rows in stage.blocks.values())
        lower = _with_infinities(_padded(self._lower[stage.own].fill(draws), stage.copies.size, -np.inf))
        upper = _with_infinities(_padded(self._upper[stage.own].fill(draws), stage.copies.size, np.inf))
        return Stage(
            cost,
            self._with_copying(stage, eq) if stage.copies.size else eq,
            ineq,
            None if quad is None else Quadratic(self._curvature(stage.blocks["quad"], stage), **vars(quad)),
            None if np.isneginf(lower).all() else lower,
            None if np.isposinf(upper).all() else upper,
            self._cones(stage, draws) if stage.cones else None,
        )

    def _with_copying(self, stage: StageLayout, eq: Linear | None) -> Linear:
        """Adds the equations copy − original = 0."""
        count, given = stage.copies.size, stage.blocks["eq"].index.size

        def extended(matrix: Any, columns: np.ndarray, value: float) -> Sparse:
            values, (i, j) = (np.zeros(0), np.zeros((2, 0), int)) if matrix is None else (matrix.values, matrix.indices)
            indices = np.append(i, given + np.arange(count)), np.append(j, self._places(columns)[stage.copies])
            return Sparse(_padded(values, count, value), indices, (given + count, columns.size))

        A, b, T = (None, np.zeros(0), None) if eq is None else (eq.A, np.asarray(eq.b), eq.T)
        return Linear(extended(A, stage.columns, 1.0), _padded(b, count, 0.0), extended(T, stage.inherited, -1.0))

    def _places(self, columns: np.ndarray) -> Int[np.ndarray, "columns"]:
        return _positions(columns, len(self._core.columns))

    def _cones(self, stage: StageLayout, draws: Draws) -> Cones:
        entries = [entry for cone in stage.cones for entry in cone.entries]
        sizes = tuple(len(cone.entries) for cone in stage.cones)
        i = np.repeat(np.arange(len(entries)), [len(entry.coefficients) for entry in entries])
        j = np.array([column for entry in entries for column in entry.coefficients], int)
        values = -np.array([value for entry in entries for value in entry.coefficients.values()], float)

        def matrix(columns: np.ndarray, width: int) -> Sparse:
            position = self._places(columns)[j]
            own = position >= 0
            return Sparse(values[own], (i[own], position[own]), (len(entries), width))

        b = np.array([entry.constant for entry in entries], float)
        if any(cone.ceiling is not None for cone in stage.cones):
            b = np.tile(b, (len(draws), 1))
        for cone, last in zip(stage.cones, np.cumsum(sizes) - 1, strict=True):
            if cone.ceiling is not None:
                rhs = _with_infinities(self._rhs[np.array([cone.row])].fill(draws)[:, 0])
                gap = cone.ceiling - cone.sign * rhs
                b[:, last] = np.where(gap < -ROUNDING * abs(cone.ceiling), np.nan, np.sqrt(gap.clip(0)))
        T = matrix(stage.inherited, stage.inherited.size)
        return Cones(matrix(stage.own, stage.columns.size), b, sizes, T if T.values.size else None)

    def _cost_of(self, stage: StageLayout, draws: Draws, weight: float, offset: float | np.ndarray) -> Cost:
        factor, n = self._core.sense * weight, stage.columns.size
        q = _padded(factor * self._cost[stage.own].fill(draws), stage.copies.size, 0.0)
        P = self._curvature(Rows(np.array([self._core.objective]), np.array([factor])), stage)
        _, i, j = P.indices
        if i.size == 0:
            return Cost(q, constant=offset)
        if (i == j).all():
            return Cost(q, P_diag=np.bincount(i, P.values, n), constant=offset)
        return Cost(q, Sparse(P.values, (i, j), (n, n)), constant=offset)

    def _curvature(self, rows: Rows, stage: StageLayout) -> Sparse:
        forms = [self._forms.get(row, {}) for row in rows.index.tolist()]
        layer = np.repeat(np.arange(len(forms)), [len(form) for form in forms])
        values = rows.sign[layer] * np.array([value for form in forms for value in form.values()])
        positions = np.array([position for form in forms for position in form], int).reshape(-1, 2)
        i, j = self._places(stage.own)[positions].T
        own, n = i >= 0, stage.columns.size
        return Sparse(values[own], (layer[own], i[own], j[own]), (len(forms), n, n))

    def _linear(self, stage: StageLayout, rows: Rows, draws: Draws) -> Linear | None:
        if rows.index.size == 0:
            return None
        A = self._matrix(rows, stage.own, stage.columns.size, draws)
        T = self._matrix(rows, stage.inherited, stage.inherited.size, draws)
        return Linear(A, self._right_hand_side(rows, draws), T if T.values.size else None)

    def _matrix(self, rows: Rows, columns: np.ndarray, width: int, draws: Draws) -> Sparse:
        # Look each coefficient up once among the rows as written, and once among the negated ones.
        count = len(self._core.rows)
        row_position = _positions(rows.index + count * (rows.sign < 0), 2 * count)
        i = row_position[np.stack([self._row, self._row + count])]
        j = self._places(columns)[self._column]
        side, entry = np.nonzero((i >= 0) & (j >= 0))
        order = np.lexsort((j[entry], i[side, entry]))
        side, entry = side[order], entry[order]
        values = self._coefficients[entry].fill(draws)
        values *= 1.0 - 2.0 * side
        return Sparse(values, (i[side, entry], j[entry]), (rows.index.size, width))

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


def _padded(values: Float[np.ndarray, "*K n"], count: int, value: float) -> Float[np.ndarray, "*K n+count"]:
    return np.concatenate([values, np.full((*values.shape[:-1], count), value)], axis=-1) if count else values


def _with_infinities(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < INFINITE, values, np.copysign(np.inf, values))

"""Sorts a model's quadratic terms into convex rows, cones and faults."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from .._problem import INFINITE
from .cones import Affine, Cone, Squares, as_squares, from_columns
from .convexity import ROUNDING, concave_column, symmetric_part
from .core import Core, Entry
from .factors import Randomness
from .forms import Terms
from .periods import Split
from .text import ReadError


class Curved:
    """What is not linear in a model.

    Attributes:
        forms: By row, the nonzeros of each P that stays a quadratic cost or constraint.
        cones: Those of each stage.
        faults: Why the model is not convex. It can still be described, so these are raised only with a problem.
    """

    def __init__(self, core: Core, split: Split, randomness: Randomness) -> None:
        self._core, self._split, self._settled = core, split, randomness.settled
        self._random, self._row_names = set(randomness.entries), list(core.rows)
        self.forms: dict[int, Terms] = {}
        self.cones: list[list[Cone]] = [[] for _ in split.periods]
        self.faults: list[ReadError] = []

        self._linear: dict[int, list[Entry]] = defaultdict(list)
        for entry in core.numbers | self._settled | dict.fromkeys(randomness.entries):
            if entry.row in core.forms and entry.kind == "coefficient":
                self._linear[entry.row].append(entry)
        for row in sorted(core.forms):
            terms = {position: value for position, value in core.forms[row].entries.items() if value != 0}
            if terms and row == core.objective:
                self._add_cost(terms)
            elif terms and core.row_types[row] != "N":
                self._add_row(row, terms)
        for cone in map(from_columns, core.cones):
            self.cones[split.columns[cone.columns].max()].append(cone)

    def _add_cost(self, terms: Terms) -> None:
        core, stages = self._core, self._split.columns[np.array(list(terms))]
        if (stages[:, 0] != stages[:, 1]).any():
            raise self._across_stages(core.objective)
        self.forms[core.objective] = terms
        if (column := concave_column(symmetric_part(terms, core.sense))) is not None:
            shape = "is minimised but is not convex" if core.sense > 0 else "is maximised but is not concave"
            self.faults.append(self._error(core.objective, f"{shape}: see its terms in {core.describe_column(column)}"))

    def _add_row(self, row: int, terms: Terms) -> None:
        core, stage = self._core, self._split.rows[row]
        sign = self._sign(row)
        Q = symmetric_part(terms, sign / 2)
        linear = {entry.column: sign * value for entry in self._linear[row] if (value := self._value(entry))}
        squares = as_squares(Q, linear, self._direction)
        obstacle = squares and next(self._obstacles(row, sign, squares), None)
        stages = self._split.columns[np.array(list(terms))]
        if squares and not obstacle and stages.max() <= stage:
            self.cones[stage].append(self._cone(row, sign, squares))
            return
        self.forms[row] = terms
        if (column := concave_column(Q)) is not None and stages.max() <= stage:
            reason = obstacle or f"see its terms in {core.describe_column(column)}"
            self.faults.append(self._error(row, f"is neither convex nor a second-order cone: {reason}"))
        elif (stages != stage).any():
            raise self._across_stages(row)

    def _sign(self, row: int) -> float:
        """1 if the row is bounded above, and −1 if below."""
        kind, width = self._core.row_types[row], self._value(Entry("range", row))
        if Entry("range", row) in self._random or abs(width) < INFINITE:
            raise self._error(row, "is an equation or has a range, so its quadratic terms are not convex")
        return 1.0 if kind == "L" or (kind == "E" and width < 0) else -1.0

    def _direction(self, column: int, apex: float) -> float:
        lower, upper = (self._value(Entry(side, column=column)) for side in ("lower", "upper"))
        return -1.0 if lower < apex and upper <= apex + ROUNDING * abs(apex) else 1.0

    def _obstacles(self, row: int, sign: float, squares: Squares) -> Iterator[str]:
        """What keeps a row with a cone's terms from being one. Random bounds and right-hand sides are checked later."""
        for entry in self._linear[row]:
            if entry in self._random:
                yield f"{self._core.describe(entry)} is random. Move it to a linear row that defines a new column"
        rhs = Entry("rhs", row)
        if rhs not in self._random and not -INFINITE < sign * self._value(rhs) <= squares.remainder + squares.rounding:
            limit = f"at {'most' if sign > 0 else 'least'} {sign * squares.remainder + 0.0:g}"
            yield f"its right-hand side would have to be finite and {limit}"
        for column, direction, apex in squares.heads:
            bound = Entry("lower" if direction > 0 else "upper", column=column)
            if bound not in self._random and direction * (self._value(bound) - apex) < -ROUNDING * abs(apex):
                yield f"it would be one if {self._core.describe(bound)} were {apex + 0.0:g}"

    def _cone(self, row: int, sign: float, squares: Squares) -> Cone:
        name, entries, rhs = self._row_names[row], squares.entries, Entry("rhs", row)
        if rhs in self._random:
            return Cone(name, (*entries, Affine({})), row, sign, squares.heads, squares.remainder)
        if (gap := squares.remainder - sign * self._value(rhs)) > 0:
            entries = (*entries, Affine({}, math.sqrt(gap)))
        return Cone(name, entries, row, sign, squares.heads)

    def _value(self, entry: Entry) -> float:
        return self._settled.get(entry, self._core.value(entry))

    def _across_stages(self, row: int) -> ReadError:
        return self._error(row, "has quadratic terms across the stages; use a later copy of the earlier column")

    def _error(self, row: int, reason: str) -> ReadError:
        core = self._core
        subject = "the objective" if row == core.objective else core.describe_row(row)
        return ReadError(f"{subject} {reason}", core.source.path, core.forms[row].line)

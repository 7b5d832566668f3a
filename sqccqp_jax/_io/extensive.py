"""A model that one file gives as an extensive form, and the user's patterns split into stages."""

import fnmatch
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Bool

from .._problem import Problem
from .._solution import Solution
from .._sparsify import sparsify
from .decomposition import BLOCKS, Decomposition, Indivisible
from .model import Model, Names, StageNames
from .seats import FIRST, JOINING, stems
from .text import ReadError, quote

_MOST_NAMED = 8
"""The most columns that a message gives as examples."""


class ExtensiveModel(Model):
    """Every scenario has names of its own, so results are those of `whole`, the same file as one stage."""

    def __init__(self, whole: Model, patterns: Sequence[str], path: Path) -> None:
        self.whole, self._path, names = whole, path, whole.names.first
        named = np.any([self._matches(pattern, names.variables) for pattern in patterns], axis=0)
        try:
            self._parts = parts = Decomposition(whole._single_stage(), names, named)
        except Indivisible as error:
            raise ReadError(str(error), path) from None
        seats = {"variables": parts.columns} | parts.rows

        def names_at(items: dict[str, Any]) -> StageNames:
            return StageNames(**{field: tuple(getattr(names, field)[i] for i in items[field]) for field in seats})

        first = names_at({field: np.flatnonzero(each.owner == FIRST) for field, each in seats.items()})
        second = names_at({field: each.first_items() for field, each in seats.items()})
        self.name, self.sense, self.names = whole.name, whole.sense, Names((first, second), None)
        self.scenario_count = self.max_scenarios = parts.scenarios
        self.node_counts = 1, parts.scenarios
        self.column_owners = dict(zip(names.variables, parts.columns.owner.tolist(), strict=True))
        """The scenario of each column, which is negative outside the scenarios."""
        self.row_owners = {
            name: owner
            for block in BLOCKS
            for name, owner in zip(getattr(names, block), parts.rows[block].owner.tolist(), strict=True)
        }
        self.joining_rows = [name for name, owner in self.row_owners.items() if owner == JOINING]
        if len(self.joining_rows) > parts.scenarios:
            warnings.warn(
                f"{path}: {len(self.joining_rows)} rows, such as {quote(self.joining_rows[0])}, join only "
                f"{parts.scenarios} scenarios. Check that the patterns match the whole first stage",
                stacklevel=3,
            )

    def problem(self) -> Problem:
        return sparsify(self._parts.problem())

    def sample(self, *_: Any, **__: Any) -> NoReturn:
        raise ReadError("an extensive form cannot be sampled, since it does not give its probabilities", self._path)

    def rejoin(self, solution: Solution) -> Solution:
        """The same solution for `whole`."""
        return self._parts.rejoin(solution)

    def by_name(self, solution: Solution) -> dict[str, Any]:
        named = self.whole.by_name(self.rejoin(solution))

        def part(values: dict[str, Any], owners: dict[str, int], later: bool) -> dict[str, float]:
            return {name: float(value) for name, value in values.items() if (owners[name] >= 0) == later}

        x, y = (part(named["x"], self.column_owners, later) for later in (False, True))
        first, second = (part(named["first_duals"], self.row_owners, later) for later in (False, True))
        return named | {"x": x, "y": y, "first_duals": first, "second_duals": second}

    def _matches(self, pattern: str, columns: Sequence[str]) -> Bool[np.ndarray, "columns"]:
        expression = re.compile(fnmatch.translate(pattern.replace("[", "[[]")))  # Names are full of brackets.
        matches = np.array([expression.match(name) is not None for name in columns])
        if not matches.any():
            kinds = np.unique(stems(columns), return_index=True)[1]
            examples = ", ".join(quote(columns[j]) for j in kinds[:_MOST_NAMED]) + ", ..." * (kinds.size > _MOST_NAMED)
            raise ReadError(
                f"the pattern {quote(pattern)} matches no column. They have names like {examples}", self._path
            )
        return matches

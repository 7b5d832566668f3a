"""Where the columns or rows of an extensive form sit in two stages, and their numbers arranged accordingly."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._sparse import Sparse
from .limits import MAX_NUMBERS, TooManyScenarios

FIRST, JOINING, DROPPED = -1, -2, -3
"""The owners that are not scenarios."""

_DIGITS = re.compile(r"\d+")
_PADDING_FOR_NAMES = 1.25
"""How much wider a scenario may get by giving each kind of name its own places, which keeps its matrices alike."""


@dataclass(frozen=True)
class Seats:
    """The owner of each column or row, and its place among that owner's."""

    owner: Int[np.ndarray, "items"]
    place: Int[np.ndarray, "items"]
    scenarios: int
    width: int
    """The places in a scenario. Some may be empty."""

    @classmethod
    def by_kind(cls, owner: Int[np.ndarray, "items"], scenarios: int, kinds: Int[np.ndarray, "items"]) -> "Seats":
        """Items keep their order, but in the scenarios each kind has a run of places to itself."""
        kinds = np.where(owner >= 0, kinds, 0)
        order = np.lexsort((kinds, owner))
        groups = (owner * (kinds.max(initial=0) + 1) + kinds)[order]
        rank = np.empty_like(order)
        rank[order] = np.arange(order.size) - np.searchsorted(groups, groups)
        widths = np.zeros(kinds.max(initial=0) + 1, int)
        np.maximum.at(widths, kinds[owner >= 0], rank[owner >= 0] + 1)
        return cls(owner, rank + (np.cumsum(widths) - widths)[kinds], scenarios, int(widths.sum()))

    @classmethod
    def by_name(cls, owner: Int[np.ndarray, "items"], scenarios: int, names: Sequence[str]) -> "Seats":
        """Names tell which item a scenario lacks, unless they spell the scenario out in words."""
        named, plain = (cls.by_kind(owner, scenarios, kinds) for kinds in (stems(names), np.zeros_like(owner)))
        return named if named.width <= _PADDING_FOR_NAMES * plain.width else plain

    def count(self, owner: int) -> int:
        return int(np.count_nonzero(self.owner == owner))

    def table(self, values: Any, empty: Any) -> Float[np.ndarray, "*K width"]:
        """The scenarios' values, with one row if they all agree."""
        table, later = np.full((self.scenarios, self.width), empty, float), self.owner >= 0
        table[self.owner[later], self.place[later]] = values[later]
        return _shared(table)

    def first_items(self) -> Int[np.ndarray, "width"]:
        """The first item to sit in each place of the scenarios."""
        later = np.flatnonzero(self.owner >= 0)
        return later[np.unique(self.place[later], return_index=True)[1]]

    def rejoin(self, first: Any, second: Any) -> Float[np.ndarray, "items"]:
        """The values of both stages in the file's order, with 0 for any other owner."""
        values, later = np.zeros(self.owner.size), self.owner >= 0
        if self.count(FIRST):
            values[self.owner == FIRST] = first
        if self.width:
            values[later] = np.asarray(second)[self.owner[later], self.place[later]]
        return values


def stems(names: Sequence[str]) -> Int[np.ndarray, "names"]:
    """Numbers the names, so that those agree which differ only in their digits."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(_DIGITS.sub("", name), len(numbers)) for name in names], int)


def stacked(
    values: Float[np.ndarray, "nnz"],
    scenario: Int[np.ndarray, "nnz"],
    indices: Sequence[Int[np.ndarray, "nnz"]],
    shape: tuple[int, ...],
) -> Sparse:
    """A matrix for each scenario, in the union of their patterns. `shape` leads with the scenarios."""
    if not values.size:
        return Sparse(values, indices, shape[1:])
    positions, slot = np.unique(np.ravel_multi_index(tuple(indices), shape[1:]), return_inverse=True)
    size = shape[0] * positions.size
    if size > MAX_NUMBERS + 2 * values.size:
        raise TooManyScenarios(
            f"the scenarios are too unlike: one pattern for their {values.size:,} coefficients takes {size:,} numbers. "
            "Solve the model without --first-stage"
        )
    table = np.bincount(scenario * positions.size + slot, values, size).reshape(shape[0], -1)
    return Sparse(_shared(table), np.unravel_index(positions, shape[1:]), shape[1:])


def _shared(table: Float[np.ndarray, "K n"]) -> Float[np.ndarray, "*K n"]:
    return table[0] if (table == table[0]).all() else table

"""From the records of a stoch file to a distribution: what varies, and in which stage it is seen."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from .core import Core, Entry
from .distribution import MODIFIERS, Continuous, Discrete, Distribution
from .limits import MAX_NUMBERS
from .periods import Split
from .text import Record, quote

_PROBABILITY_ROUNDING = 1e-7
"""How far probabilities may sum from 1 without a warning: about the rounding of a field of fixed format."""

Table = Float[np.ndarray, "outcomes width"]


@dataclass(frozen=True)
class Randomness:
    """What a stoch file says."""

    entries: tuple[Entry, ...] = ()
    """The numbers that differ between scenarios, in the order of `distribution`."""
    distribution: Distribution = field(default_factory=lambda: Distribution(np.zeros(0)))
    settled: dict[Entry, float] = field(default_factory=dict)
    """The numbers that it sets to one value in every scenario."""
    scenario_names: tuple[str, ...] | None = None


@dataclass
class Outcome:
    start: Record
    probability: float
    stage: int | None
    """That in which it is seen, if the file says."""
    parent: int | None = None
    values: dict[Entry, float] = field(default_factory=dict)


@dataclass
class Factor:
    """An independent variable, a block or the list of scenarios, as it is being read."""

    label: str
    start: Record
    modifier: str
    entries: dict[Entry, Record] = field(default_factory=dict)
    outcomes: list[Outcome] = field(default_factory=list)
    law: tuple[str, tuple[float, float], int | None] | None = None
    """The family, parameters and stage of a continuous variable."""
    is_tree: bool = False
    """Whether each outcome parts from its parent in a stage of its own. Otherwise all part at once."""
    resolved: dict[tuple[object, ...], list[Entry]] = field(default_factory=dict)
    """The entries of records that have been read, by their length and names."""


def combine(factors: list[Factor], core: Core, split: Split, names: tuple[str, ...] | None) -> Randomness:
    """Tabulates the factors, and sets aside the numbers that turn out not to vary."""
    owners = Counter(entry for factor in factors for entry in factor.entries)
    random: dict[Entry, int] = {}
    settled: dict[Entry, float] = {}
    parts: list[Discrete | Continuous] = []
    for factor in factors:
        table = _tabulate(factor, core)
        varies = np.ptp(table, axis=0) > 0 if factor.outcomes else np.ones(len(factor.entries), bool)
        varying = []
        for index, (entry, record) in enumerate(factor.entries.items()):
            if entry in random and factor.modifier == "REPLACE":
                raise record.error(f"{core.describe(entry)} already has a distribution, which this would replace")
            varies[index] |= owners[entry] > 1
            if varies[index]:
                varying.append(entry)
            else:
                settled[entry] = float(MODIFIERS[factor.modifier](np.array(core.value(entry)), table[0, index]))
            if varies[index] and split.stage(core, entry) == 0:
                raise record.error(f"{core.describe(entry)} is random, but belongs to the first stage")
            if (varies[index] or settled[entry]) and (reason := split.looking_ahead(core, entry)):
                raise record.error(reason)
        targets = np.array([random.setdefault(entry, len(random)) for entry in varying], int)
        timing, table = _Timing(factor, varying, core, split), table[:, varies]
        if factor.law:
            family, parameters, stage = factor.law
            parts.append(Continuous(targets, factor.modifier, family, parameters, timing.stage(stage)))
        elif len(split.periods) > 1:
            parts.append(Discrete(targets, factor.modifier, table, _probabilities(factor), timing.nodes(table)))
    base = np.array([core.value(entry) for entry in random])
    return Randomness(tuple(random), Distribution(base, tuple(parts), len(split.periods)), settled, names)


class _Timing:
    """When a factor's outcomes are told apart. That may be before a number is needed, but not after."""

    def __init__(self, factor: Factor, entries: list[Entry], core: Core, split: Split) -> None:
        self.factor, self.entries, self.core, self.periods = factor, entries, core, split.periods
        self.needed = np.array([split.stage(core, entry) for entry in entries], int)
        self.last = len(split.periods) - 1

    def stage(self, stated: int | None) -> int:
        """For a factor that is seen at once."""
        needed, label = int(self.needed.min(initial=self.last)), self.factor.label
        if stated is None:
            return needed
        if stated > needed and self.entries:
            raise self.factor.start.error(self._too_late(label, stated, int(self.needed.argmin())))
        if stated == 0 and self.entries:
            self.factor.start.note(f"{label} is taken as seen in the second period, since the first has one node")
        return max(stated, 1)

    def nodes(self, table: Table) -> Int[np.ndarray, "stages outcomes"]:
        outcomes = self.factor.outcomes
        if not self.factor.is_tree:
            return np.outer(np.arange(self.last + 1) >= self.stage(outcomes[0].stage), np.arange(len(outcomes)))
        # A node is known by the scenario that starts it, and those of the core's own path by −1.
        starters = np.full((len(outcomes), self.last + 1), -1)
        for k, outcome in enumerate(outcomes):
            if outcome.parent is not None:
                starters[k] = starters[outcome.parent]
            starters[k, self._branch(k, table) :] = k
        nodes = np.empty_like(starters.T)
        for stage, starter in enumerate(starters.T):
            _, first, nodes[stage] = np.unique(starter, return_index=True, return_inverse=True)
            if first.size < len(outcomes):
                self._check_shared(table, stage, first[nodes[stage]])
        return nodes

    def _branch(self, k: int, table: Table) -> int:
        """The first stage in which a scenario has a node of its own."""
        outcome = self.factor.outcomes[k]
        if outcome.stage is not None:
            return max(outcome.stage, 1)
        outcome.start.note("a scenario with no known period is taken to branch where it first differs from its parent")
        return 1 if outcome.parent is None else self.needed[table[k] != table[outcome.parent]].min(initial=self.last)

    def _check_shared(self, table: Table, stage: int, first: Int[np.ndarray, "outcomes"]) -> None:
        """Each scenario must agree, in a stage's numbers, with the first that passes through its node."""
        places = np.flatnonzero(self.needed == stage)
        for k, place in np.argwhere(table[:, places] != table[np.ix_(first, places)])[:1]:
            start = self.factor.outcomes[k].start
            raise start.error(
                self._too_late(f"scenario {quote(start.fields[1])}", self._branch(k, table), places[place])
            )

    def _too_late(self, label: str, stage: int, place: int) -> str:
        seen, needed = quote(self.periods[stage]), quote(self.periods[self.needed[place]])
        number = self.core.describe(self.entries[place])
        return f"{label} is seen in period {seen}, but changes {number}, which the earlier period {needed} needs"


def _tabulate(factor: Factor, core: Core) -> Table:
    """Each outcome in full: what it does not list comes from its parent, and in the end leaves the core as it is."""
    if len(factor.outcomes) * len(factor.entries) > MAX_NUMBERS:
        raise factor.start.error(
            f"the outcomes of {factor.label} hold more than the limit of {MAX_NUMBERS:,} numbers. "
            "Give independent parts as separate blocks, and draw from them with --sample"
        )
    position = {entry: index for index, entry in enumerate(factor.entries)}
    unchanged = np.array([{"ADD": 0.0, "MULTIPLY": 1.0}.get(factor.modifier, core.value(entry)) for entry in position])
    table = np.empty((len(factor.outcomes), len(position)))
    for row, outcome in zip(table, factor.outcomes, strict=True):
        row[:] = unchanged if outcome.parent is None else table[outcome.parent]
        row[[position[entry] for entry in outcome.values]] = list(outcome.values.values())
    return table


def _probabilities(factor: Factor) -> Float[np.ndarray, "outcomes"]:
    probabilities = np.array([outcome.probability for outcome in factor.outcomes])
    total = math.fsum(probabilities)
    if total == 0:
        raise factor.start.error(f"the probabilities of {factor.label} are all 0")
    if abs(total - 1) > _PROBABILITY_ROUNDING:
        factor.start.note(f"the probabilities of {factor.label} sum to {total:.9g}; only a sample rescales them to 1")
    return probabilities

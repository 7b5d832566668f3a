"""The stoch file: which numbers are random, and how they are distributed."""

import math
import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from jaxtyping import Float

from .core import Core, Entry
from .distribution import FAMILIES, MODIFIERS, Continuous, Discrete, Distribution
from .periods import Split
from .sections import Handler, Section, refused, scan
from .text import Record, Source, quote, to_number

MAX_NUMBERS = 50_000_000
"""The most numbers that all scenarios together may take, unless the caller sets a limit."""

_PROBABILITY_ROUNDING = 1e-7
"""How far probabilities may sum from 1 without a warning: about the rounding of a field of fixed format."""
_BOUND_SIDES = {"LO": ("lower",), "UP": ("upper",), "FX": ("lower", "upper")}
_USUAL_RHS_NAME = re.compile(r"RHS.*|RIGHT.*|B", re.IGNORECASE)
_USUAL_RANGES_NAME = re.compile(r"(RANGES?|RNG)\d*", re.IGNORECASE)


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
class _Outcome:
    probability: float
    parent: int | None = None
    values: dict[Entry, float] = field(default_factory=dict)


@dataclass
class _Factor:
    """An independent variable, a block or the scenario tree, as it is being read."""

    label: str
    start: Record
    modifier: str
    entries: dict[Entry, Record] = field(default_factory=dict)
    outcomes: list[_Outcome] = field(default_factory=list)
    law: tuple[str, tuple[float, float]] | None = None


def parse_stoch(source: Source, core: Core, split: Split) -> Randomness:
    parser = _Parser(core, split)
    sections = {
        **dict.fromkeys(("INDEP", "BLOCKS", "SCENARIOS"), Section(parser.open, arguments=2)),
        **dict.fromkeys(("CHANCE", "ICC"), refused("chance constraints are not supported")),
        **dict.fromkeys(("SIMPLE", "ROBUST", "PLINQUAD"), refused("write these penalties as second-stage columns")),
        **dict.fromkeys(("NODES", "DISTRIB"), refused("only INDEP, BLOCKS and SCENARIOS are supported")),
    }
    scan(source, "an SMPS stoch file", ("STOCH", "NAME"), sections)
    _check_periods(parser.periods, parser.known_periods)
    names = tuple(parser.scenarios) if parser.scenarios and len(parser.factors) == 1 else None
    return _combine(list(parser.factors.values()), core, split, names)


class _Parser:
    def __init__(self, core: Core, split: Split) -> None:
        self.core = core
        self.known_periods = [" ".join(name.upper().split()) for name in split.periods]
        self.spaced_periods = [name.split() for name in self.known_periods if " " in name]
        self.factors: dict[Hashable, _Factor] = {}
        self.scenarios: dict[str, int] = {}
        self.periods: dict[str, Record] = {}
        """Those in which something is revealed, each with the first record to name it."""
        self.current: _Factor | None = None
        self.rhs_name = core.set_names.get("RHS") or None

    def open(self, header: Record) -> Handler:
        family, modifier, self.current = "DISCRETE", "REPLACE", None
        for word in map(str.upper, header.fields[1:]):
            word = "LOGNORM" if word == "LOGNORMAL" else word
            if word in MODIFIERS:
                modifier = word
            elif word == "DISCRETE" or (word in FAMILIES and header.keyword == "INDEP"):
                family = word
            else:
                known = ", ".join(["DISCRETE", *(FAMILIES if header.keyword == "INDEP" else ()), *MODIFIERS])
                raise header.error(f"{header.keyword} {quote(word)} is not supported; it takes {known}")
        if header.keyword == "INDEP":
            return partial(self.independent, family, modifier)
        return partial(self.block if header.keyword == "BLOCKS" else self.scenario, modifier)

    def factor(self, key: Hashable, label: str, record: Record, modifier: str) -> _Factor:
        factor = self.factors.setdefault(key, _Factor(label, record, modifier))
        if factor.modifier != modifier:
            raise record.error(f"{label} began with {factor.modifier}, and cannot go on with {modifier}")
        return factor

    def independent(self, family: str, modifier: str, record: Record) -> None:
        owner, rest = self.split_owner(record)
        rest = self.joining_period(rest, 2)
        if len(rest) not in (3, 4):
            raise record.expected("a column, a row, a value, perhaps a period, and a probability or second parameter")
        self.note_period(record, rest[2:-1])
        entries, label = self.entries(record, owner, rest[0]), quote(f"{owner} {rest[0]}".strip())
        if family == "DISCRETE":
            factor = self.factor((entries, modifier), label, record, modifier)
            factor.outcomes.append(_Outcome(_probability(record, rest[-1])))
            self.assign(factor, record, entries, rest[1])
            return
        parameters = record.number(rest[1], finite=True), record.number(rest[-1], finite=True)
        if not FAMILIES[family].allows(*parameters):
            raise record.expected(f"for {family} {FAMILIES[family].parameters}")
        targets = dict.fromkeys(entries, record)
        self.factors[record.line] = _Factor(label, record, modifier, targets, law=(family, parameters))

    def block(self, modifier: str, record: Record) -> None:
        if not self.starts_outcome(record, "BL"):
            self.outcome_values(record, "BL")
            return
        fields = self.joining_period(record.fields, 2)
        if len(fields) not in (3, 4):
            raise record.expected("BL, a block, its period and a probability")
        self.note_period(record, fields[2:-1])
        name = fields[1]
        self.current = self.factor(("BL", name), f"block {quote(name)}", record, modifier)
        parent = 0 if self.current.outcomes else None
        self.current.outcomes.append(_Outcome(_probability(record, fields[-1]), parent))

    def scenario(self, modifier: str, record: Record) -> None:
        if not self.starts_outcome(record, "SC"):
            self.outcome_values(record, "SC")
            return
        if len(record.fields) < 4:
            raise record.expected("SC, a scenario, its parent, a probability and a period")
        name, parent_name, probability = record.fields[1:4]
        if name in self.scenarios:
            raise record.error(f"scenario {quote(name)} is declared twice")
        from_root = parent_name not in self.scenarios and parent_name.strip("'\"").upper() == "ROOT"
        parent = None if from_root else record.find(parent_name, self.scenarios, "parent scenario")
        # The first scenario may begin in the first period, whatever it calls that.
        if self.scenarios or " ".join(record.fields[4:]).upper() in self.known_periods:
            self.note_period(record, record.fields[4:])
        self.scenarios[name] = len(self.scenarios)
        self.current = self.factor("SC", "the scenarios", record, modifier)
        self.current.outcomes.append(_Outcome(_probability(record, probability), parent))

    def note_period(self, record: Record, words: list[str]) -> None:
        if words:
            self.periods.setdefault(" ".join(words).upper(), record)

    def joining_period(self, fields: list[str], start: int) -> list[str]:
        """Makes one field of a period whose name holds spaces, if it is at `start`."""
        for words in self.spaced_periods:
            end = start + len(words)
            if [word.upper() for word in fields[start:end]] == words:
                return [*fields[:start], " ".join(fields[start:end]), *fields[end:]]
        return fields

    def starts_outcome(self, record: Record, code: str) -> bool:
        return record.keyword == code and not self.is_coefficient(record.fields)

    def is_coefficient(self, fields: list[str]) -> bool:
        """Tells a column that is named like a code (BL, SC, UP, ...) from the code."""
        in_core = len(fields) > 2 and fields[0] in self.core.columns and fields[1] in self.core.rows
        return in_core and to_number(fields[2]) is not None

    def outcome_values(self, record: Record, code: str) -> None:
        if self.current is None:
            raise record.expected(f"a {code} record")
        owner, rest = self.split_owner(record)
        for name, text in record.pairs(rest, "a column, then rows with their values"):
            self.assign(self.current, record, self.entries(record, owner, name), text)

    def assign(self, factor: _Factor, record: Record, entries: tuple[Entry, ...], text: str) -> None:
        for entry in entries:
            is_equation = entry.kind == "rhs" and self.core.row_types[entry.row] == "E"
            value = record.number(text, finite=entry.kind == "coefficient" or is_equation)
            if factor.outcomes[-1].values.setdefault(entry, value) != value:
                raise record.error(f"{self.core.describe(entry)} is given twice in one outcome")
            factor.entries.setdefault(entry, record)

    def split_owner(self, record: Record) -> tuple[str, list[str]]:
        """Parts the column, set name or bound type from the fields that follow, which start with a name."""
        first, *rest = record.fields
        if record.keyword in _BOUND_SIDES and len(rest) > 1 and not self.is_coefficient(record.fields):
            has_set_name = rest[1] in self.core.columns or to_number(rest[1]) is None
            if has_set_name:
                self.check_set(record, "BOUNDS", rest[0])
            return f"{record.keyword} bound", rest[has_set_name:]
        if rest and first in self.core.rows and rest[0] not in self.core.rows and to_number(rest[0]) is not None:
            return "", record.fields
        return first, rest

    def entries(self, record: Record, owner: str, name: str) -> tuple[Entry, ...]:
        core = self.core
        if owner not in core.columns and owner.endswith(" bound"):
            column = record.find(name, core.columns, "column")
            return tuple(Entry(side, column=column) for side in _BOUND_SIDES[owner[:2]])
        row = record.find(name, core.rows, "row")
        if owner in core.columns:
            if owner == self.rhs_name:
                raise record.error(f"{quote(owner)} names both a column and the right-hand side; rename one")
            return (Entry("coefficient", row, core.columns[owner]),)
        if owner.upper() == (self.rhs_name or "").upper() or not owner:
            return (Entry("rhs", row),)
        for section in ("RHS", "RANGES"):
            self.check_set(record, section, owner)
        if owner == core.set_names.get("RANGES") or _USUAL_RANGES_NAME.fullmatch(owner):
            return (Entry("range", row),)
        # Files often call the right-hand side by another name than the core does, but so would a misspelt column.
        if not _USUAL_RHS_NAME.fullmatch(owner):
            if self.rhs_name is not None:
                raise record.error(f"unknown column {quote(owner)}; the right-hand side is {quote(self.rhs_name)}")
            self.rhs_name = owner
            record.note(f"{quote(owner)} is not a column, and is taken as the right-hand side")
        return (Entry("rhs", row),)

    def check_set(self, record: Record, section: str, name: str) -> None:
        if (section, name) in self.core.other_sets and name not in self.core.set_names.values():
            raise record.error(f"the {section} set {quote(name)} is left out, since only the core's first applies")


def _check_periods(named: dict[str, Record], known: list[str]) -> None:
    """Files often have their own name for the second period. But two names after the first mean a third stage."""
    later, unknown = [name for name in named if name not in known[:1]], [name for name in named if name not in known]
    if not unknown or len(known) < 2:
        return
    if len(later) > 1:
        others = " and ".join(quote(name) for name in later[:3] if name != unknown[-1])
        raise named[unknown[-1]].error(
            f"period {quote(unknown[-1])} is not in the time file. Beside {others} it is a third stage, "
            "and only two-stage problems can be solved"
        )
    if known[0] in named:
        named[unknown[0]].note(f"period {quote(unknown[0])} is not in the time file, and is taken as its second")


def _probability(record: Record, text: str) -> float:
    value = record.number(text)
    if not 0 <= value <= 1:
        raise record.error(f"expected a probability between 0 and 1, found {quote(text)}")
    return value


def _combine(factors: list[_Factor], core: Core, split: Split, names: tuple[str, ...] | None) -> Randomness:
    """Tabulates the factors, and sets aside the numbers that turn out not to vary."""
    owners = Counter(entry for factor in factors for entry in factor.entries)
    random: dict[Entry, int] = {}
    settled: dict[Entry, float] = {}
    parts: list[Discrete | Continuous] = []
    for factor in factors:
        table = _tabulate(factor, core)
        varies = np.ptp(table, axis=0) > 0 if factor.outcomes else np.ones(len(factor.entries), bool)
        targets = []
        for index, (entry, record) in enumerate(factor.entries.items()):
            if entry in random and factor.modifier == "REPLACE":
                raise record.error(f"{core.describe(entry)} already has a distribution, which this would replace")
            varies[index] |= owners[entry] > 1
            if varies[index]:
                targets.append(random.setdefault(entry, len(random)))
            else:
                settled[entry] = float(MODIFIERS[factor.modifier](np.array(core.value(entry)), table[0, index]))
            if varies[index] and split.is_first_stage(core, entry):
                raise record.error(f"{core.describe(entry)} is random, but belongs to the first stage")
            if settled.get(entry) and split.looks_ahead(core, entry):
                raise record.error(f"{core.describe(entry)} puts a second-stage column in a first-stage row")
        if factor.law:
            parts.append(Continuous(np.array(targets, int), factor.modifier, *factor.law))
        else:
            parts.append(Discrete(np.array(targets, int), factor.modifier, table[:, varies], _probabilities(factor)))
    base = np.array([core.value(entry) for entry in random])
    return Randomness(tuple(random), Distribution(base, tuple(parts)), settled, names)


def _tabulate(factor: _Factor, core: Core) -> Float[np.ndarray, "outcomes width"]:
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


def _probabilities(factor: _Factor) -> Float[np.ndarray, "outcomes"]:
    probabilities = np.array([outcome.probability for outcome in factor.outcomes])
    total = math.fsum(probabilities)
    if total == 0:
        raise factor.start.error(f"the probabilities of {factor.label} are all 0")
    if abs(total - 1) > _PROBABILITY_ROUNDING:
        factor.start.note(f"the probabilities of {factor.label} sum to {total:.9g}; only a sample rescales them to 1")
    return probabilities

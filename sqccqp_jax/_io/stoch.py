"""The stoch file: which numbers are random, and how they are distributed."""

import re
from collections.abc import Hashable
from functools import partial

from .core import Core, Entry
from .distribution import FAMILIES, MODIFIERS
from .factors import Factor, Outcome, Randomness, combine
from .periods import Split
from .sections import Handler, Section, refused, scan
from .text import HUGE, Record, Source, quote, to_number

_BOUND_SIDES = {"LO": ("lower",), "UP": ("upper",), "FX": ("lower", "upper")}
_USUAL_RHS_NAME = re.compile(r"RHS.*|RIGHT.*|B", re.IGNORECASE)
_USUAL_RANGES_NAME = re.compile(r"(RANGES?|RNG)\d*", re.IGNORECASE)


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
    return combine(list(parser.factors.values()), core, split, names)


class _Parser:
    def __init__(self, core: Core, split: Split) -> None:
        self.core = core
        self.known_periods = [" ".join(name.upper().split()) for name in split.periods]
        self.spaced_periods = [name.split() for name in self.known_periods if " " in name]
        self.factors: dict[Hashable, Factor] = {}
        self.stages = {name: stage for stage, name in enumerate(self.known_periods)}
        self.scenarios: dict[str, int] = {}
        self.periods: dict[str, Record] = {}
        """Those in which something is revealed, each with the first record to name it."""
        self.current: Factor | None = None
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

    def factor(self, key: Hashable, label: str, record: Record, modifier: str) -> Factor:
        factor = self.factors.setdefault(key, Factor(label, record, modifier))
        if factor.modifier != modifier:
            raise record.error(f"{label} began with {factor.modifier}, and cannot go on with {modifier}")
        return factor

    def independent(self, family: str, modifier: str, record: Record) -> None:
        owner, rest = self.split_owner(record)
        rest = self.joining_period(rest, 2)
        if len(rest) not in (3, 4):
            raise record.expected("a column, a row, a value, perhaps a period, and a probability or second parameter")
        stage = self.stage(record, rest[2:-1])
        entries, label = self.entries(record, owner, rest[0]), quote(f"{owner} {rest[0]}".strip())
        if family == "DISCRETE":
            factor = self.factor((entries, modifier, stage), label, record, modifier)
            factor.outcomes.append(Outcome(record, _probability(record, rest[-1]), stage))
            self.assign(factor, record, entries, rest[1])
            return
        parameters = record.number(rest[1], finite=True), record.number(rest[-1], finite=True)
        if not FAMILIES[family].allows(*parameters):
            raise record.expected(f"for {family} {FAMILIES[family].parameters}")
        targets = dict.fromkeys(entries, record)
        self.factors[record.line] = Factor(label, record, modifier, targets, law=(family, parameters, stage))

    def block(self, modifier: str, record: Record) -> None:
        if not self.starts_outcome(record, "BL"):
            self.outcome_values(record, "BL")
            return
        fields = self.joining_period(record.fields, 2)
        if len(fields) not in (3, 4):
            raise record.expected("BL, a block, its period and a probability")
        name, stage = fields[1], self.stage(record, fields[2:-1])
        self.current = self.factor(("BL", name, stage), f"block {quote(name)}", record, modifier)
        parent = 0 if self.current.outcomes else None
        self.current.outcomes.append(Outcome(record, _probability(record, fields[-1]), stage, parent))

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
        is_named = self.scenarios or " ".join(record.fields[4:]).upper() in self.stages
        stage = self.stage(record, record.fields[4:]) if is_named else 1
        self.scenarios[name] = len(self.scenarios)
        self.current = self.factor("SC", "the scenarios", record, modifier)
        self.current.is_tree = True
        self.current.outcomes.append(Outcome(record, _probability(record, probability), stage, parent))

    def stage(self, record: Record, words: list[str]) -> int | None:
        """The stage in which a record says that its outcome is seen, or None if that is left to the time file."""
        name = " ".join(words).upper()
        if name:
            self.periods.setdefault(name, record)
        return self.stages.get(name) if len(self.stages) > 2 else 1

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
        fields, values = record.fields, self.current.outcomes[-1].values
        # Long files repeat the same names in every outcome, so those are looked up once.
        names = len(fields), fields[0], *fields[1::2]
        if known := self.current.resolved.get(names):
            for entry, text in zip(known, fields[2::2], strict=True):
                value = to_number(text)
                if value is None or abs(value) == HUGE or values.setdefault(entry, value) != value:
                    self.assign(self.current, record, (entry,), text)
            return
        owner, rest = self.split_owner(record)
        pairs = record.pairs(rest, "a column, then rows with their values")
        found = [(self.entries(record, owner, name), text) for name, text in pairs]
        for entries, text in found:
            self.assign(self.current, record, entries, text)
        if owner == fields[0] and record.keyword not in _BOUND_SIDES and not owner.endswith(" bound"):
            self.current.resolved[names] = [entry for (entry,), _ in found]

    def assign(self, factor: Factor, record: Record, entries: tuple[Entry, ...], text: str) -> None:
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
    """Files often have their own names for the periods. But a name too many is a stage that the time file lacks."""
    later, unknown = [name for name in named if name not in known[:1]], [name for name in named if name not in known]
    if not unknown or len(known) < 2:
        return
    if len(later) >= len(known) or later != unknown:
        others = " and ".join(quote(name) for name in later[:3] if name != unknown[-1])
        raise named[unknown[-1]].error(
            f"period {quote(unknown[-1])} is not in the time file, which has {len(known)} periods. "
            f"Beside {others} it is misspelt, or a further stage"
        )
    if len(known) > 2 or known[0] in named:
        named[unknown[0]].note(
            f"period {quote(unknown[0])} is not in the time file, so each number is seen in the period that needs it"
        )


def _probability(record: Record, text: str) -> float:
    value = record.number(text)
    if not 0 <= value <= 1:
        raise record.error(f"expected a probability between 0 and 1, found {quote(text)}")
    return value

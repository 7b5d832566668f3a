"""The time file: the stage to which each row and column belongs."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Int

from .core import Core, Entry
from .sections import Handler, Section, scan
from .text import ReadError, Record, Source, quote


@dataclass(frozen=True)
class Split:
    """The stage of each row and column, from 0."""

    rows: Int[np.ndarray, "rows"]
    columns: Int[np.ndarray, "columns"]
    periods: tuple[str, ...] = ("",)
    """The names of the stages."""

    @classmethod
    def single_stage(cls, core: Core) -> "Split":
        return cls(np.zeros(len(core.rows), int), np.zeros(len(core.columns), int))

    def stage(self, core: Core, entry: Entry) -> int:
        """The stage that holds this number. The objective's constant can wait for the last."""
        if entry.kind in ("lower", "upper") or (entry.kind == "coefficient" and entry.row == core.objective):
            return self.columns.item(entry.column)
        return len(self.periods) - 1 if core.row_types[entry.row] == "N" else self.rows.item(entry.row)

    def looking_ahead(self, core: Core, entry: Entry) -> str | None:
        """What is wrong, if this is the coefficient of a column in a row of an earlier stage."""
        if entry.kind != "coefficient" or self.columns[entry.column] <= self.stage(core, entry):
            return None
        column, row = (quote(self.periods[stage]) for stage in (self.columns[entry.column], self.rows[entry.row]))
        return f"{core.describe(entry)} puts a column of period {column} in a row of the earlier period {row}"


def parse_periods(source: Source, core: Core) -> Split:
    split = _Parser(source, core).run()
    for entry, value in core.numbers.items():
        if value != 0 and (reason := split.looking_ahead(core, entry)):
            raise ReadError(reason, source.path)
    return split


class _Parser:
    def __init__(self, source: Source, core: Core) -> None:
        self.source, self.core = source, core
        self.periods: dict[str, int] = {}
        self.starts: list[tuple[int, int]] = []
        self.listed: dict[str, dict[int, int]] = {"row": {}, "column": {}}

    def run(self) -> Split:
        sections = {
            "PERIODS": Section(self.open_periods),
            "ROWS": Section(lambda _: partial(self.member, "row", self.core.rows), 0, turn=1),
            **dict.fromkeys(
                ("COLUMNS", "COLS"), Section(lambda _: partial(self.member, "column", self.core.columns), 0, turn=1)
            ),
        }
        scan(self.source, "an SMPS time file", ("TIME", "NAME"), sections)
        if not self.periods:
            raise ReadError("no periods are declared", self.source.path)
        if len(self.periods) == 1:
            return Split.single_stage(self.core)
        is_listed = self.listed["column"] or len(self.starts) < len(self.periods)
        rows, columns = self.from_lists() if is_listed else self.from_starts()
        for name, stage in self.periods.items():
            if stage not in columns:
                raise ReadError(f"each stage needs a column, and period {quote(name)} has none", self.source.path)
        return Split(rows, columns, tuple(self.periods))

    def open_periods(self, header: Record) -> Handler:
        return self.period if header.fields[-1].upper() == "EXPLICIT" else self.start

    def period(self, record: Record) -> None:
        if len(record.fields) >= 3 and record.fields[0] in self.core.columns:
            self.start(record)
        else:
            self.declare(record, record.text)

    def start(self, record: Record) -> None:
        if len(record.fields) < 3:
            raise record.expected("the first column, the first row and the name of a period")
        column, row, *words = record.fields
        start = record.find(row, self.core.rows, "row"), record.find(column, self.core.columns, "column")
        self.declare(record, " ".join(words))
        if self.starts:
            last_row, last_column = self.starts[-1]
            is_placeholder = len(self.starts) == 1 and last_row == self.core.objective
            if start[1] <= last_column or (start[0] < last_row and not is_placeholder):
                raise record.error("this period starts before the one above it has begun in the core file")
        self.starts.append(start)

    def declare(self, record: Record, name: str) -> None:
        if name in self.periods:
            raise record.error(f"period {quote(name)} is declared twice")
        self.periods[name] = len(self.periods)

    def member(self, kind: str, known: dict[str, int], record: Record) -> None:
        if len(record.fields) < 2:
            raise record.expected(f"a {kind} and its period")
        index, period = (
            record.find(record.fields[0], known, kind),
            record.find(" ".join(record.fields[1:]), self.periods, "period"),
        )
        if self.listed[kind].setdefault(index, period) != period:
            raise record.error(f"{kind} {quote(record.fields[0])} is put in two periods")

    def from_starts(self) -> tuple[Int[np.ndarray, "rows"], Int[np.ndarray, "columns"]]:
        if self.listed["row"]:
            raise ReadError("a ROWS section needs a COLUMNS section too", self.source.path)
        rows, columns = np.transpose(self.starts[1:])
        return np.digitize(np.arange(len(self.core.rows)), rows), np.digitize(
            np.arange(len(self.core.columns)), columns
        )

    def from_lists(self) -> tuple[Int[np.ndarray, "rows"], Int[np.ndarray, "columns"]]:
        free_rows = {row: 0 for row, kind in enumerate(self.core.row_types) if kind == "N"}
        return (
            self.stages("row", self.core.rows, free_rows | self.listed["row"]),
            self.stages("column", self.core.columns, self.listed["column"]),
        )

    def stages(self, kind: str, known: dict[str, int], periods: dict[int, int]) -> Int[np.ndarray, "n"]:
        for name, index in known.items():
            if index not in periods:
                raise ReadError(f"{kind} {quote(name)} is in no period", self.source.path)
        return np.array([periods[index] for index in known.values()], int)

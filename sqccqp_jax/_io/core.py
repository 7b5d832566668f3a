"""The core file: a deterministic problem in MPS format, with its quadratic extensions."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from .text import HUGE, Handler, ReadError, Record, Section, Source, quote, refused

NO_ROW = -1
"""The objective's row in a file that has none."""

_SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
_VALUED_BOUNDS = {"LO": ["lower"], "LI": ["lower"], "UP": ["upper"], "UI": ["upper"], "FX": ["lower", "upper"]}
_PLAIN_BOUNDS = {
    "MI": {"lower": -HUGE},
    "PL": {"upper": HUGE},
    "FR": {"lower": -HUGE, "upper": HUGE},
    "BV": {"lower": 0.0, "upper": 1.0},
}


class Entry(NamedTuple):
    """Where a number sits. `kind` is "coefficient", "rhs", "range", "lower" or "upper"."""

    kind: str
    row: int = NO_ROW
    column: int = -1


@dataclass
class QuadraticForm:
    """The P of a row's ½ v'Pv, and the line of the section that gave it."""

    line: int
    entries: dict[tuple[int, int], float] = field(default_factory=dict)


@dataclass
class Core:
    """What a core file says, by row and column number."""

    source: Source
    sense: int = 1
    objective: int = NO_ROW
    rows: dict[str, int] = field(default_factory=dict)
    row_types: list[str] = field(default_factory=list)
    columns: dict[str, int] = field(default_factory=dict)
    numbers: dict[Entry, float] = field(default_factory=dict)
    forms: dict[int, QuadraticForm] = field(default_factory=dict)
    set_names: dict[str, str] = field(default_factory=dict)
    """The name of the set in use, for "RHS", "RANGES" and "BOUNDS"."""

    def value(self, entry: Entry) -> float:
        """The number given for an entry, or else the format's default."""
        if entry in self.numbers:
            return self.numbers[entry]
        unlimited = entry.kind == "upper" or (entry.kind == "range" and self.row_types[entry.row] != "E")
        return HUGE if unlimited else 0.0

    def describe(self, entry: Entry) -> str:
        row = f"row {quote(list(self.rows)[entry.row])}" if entry.row != NO_ROW else ""
        column = f"column {quote(list(self.columns)[entry.column])}" if entry.column >= 0 else ""
        noun = {"rhs": "right-hand side", "lower": "lower bound", "upper": "upper bound"}.get(entry.kind, entry.kind)
        return f"the {noun} of " + " in ".join(filter(None, (column, row)))


def parse_core(source: Source, relax: bool) -> Core:
    return _Parser(Core(source), relax).run()


class _Parser:
    def __init__(self, core: Core, relax: bool) -> None:
        self.core, self.relax = core, relax
        self.objective_name: Record | None = None
        self.between_markers = False
        self.integers: dict[int, Record] = {}
        self.negative_uppers: dict[int, Record] = {}

    def run(self) -> Core:
        sections = {
            **dict.fromkeys(("OBJSENSE", "OBJSENS"), Section(partial(_inline_or_below, self.sense))),
            "OBJNAME": Section(partial(_inline_or_below, self.name_objective)),
            "ROWS": Section(lambda _: self.row),
            "COLUMNS": Section(lambda _: self.column),
            "RHS": Section(lambda _: partial(self.row_values, "RHS", "rhs")),
            "RANGES": Section(lambda _: partial(self.row_values, "RANGES", "range")),
            "BOUNDS": Section(lambda _: self.bound),
            **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), Section(self.open_form)),
            **dict.fromkeys(("SOS", "SETS", "INDICATORS"), refused("integer and logical constraints are not convex")),
            "CSECTION": refused("cones are not supported"),
        }
        # Some writers append the quadratic terms as a sequel, with its own NAME and ENDATA.
        self.core.source.scan("an MPS file", ("NAME",), sections, sequel=True)
        if not self.core.columns:
            raise ReadError("the model has no columns", self.core.source.path)
        if self.objective_name and self.core.objective == NO_ROW:
            raise self.objective_name.error("OBJNAME must name a row of type N")
        self.settle_bounds()
        self.check_forms()
        return self.core

    def sense(self, record: Record) -> None:
        if len(record.fields) != 1 or record.keyword not in _SENSES:
            raise record.expected("MIN or MAX")
        self.core.sense = _SENSES[record.keyword]

    def name_objective(self, record: Record) -> None:
        if self.core.rows or self.objective_name:
            raise record.error("OBJNAME takes one name, and comes before ROWS")
        self.objective_name = record

    def row(self, record: Record) -> None:
        core = self.core
        if len(record.fields) != 2 or record.keyword not in ("N", "E", "L", "G"):
            raise record.expected("a row type (N, E, L or G) and a name")
        name = record.fields[1]
        if name in core.rows:
            raise record.error(f"row {quote(name)} is declared twice")
        core.rows[name] = len(core.rows)
        core.row_types.append(record.keyword)
        if record.keyword != "N":
            return
        if core.objective == NO_ROW and (not self.objective_name or " ".join(self.objective_name.fields) == name):
            core.objective = core.rows[name]
        else:
            record.note("rows of type N other than the objective constrain nothing, and are left out")

    def column(self, record: Record) -> None:
        core, (name, *rest) = self.core, record.fields
        if rest and rest[0].strip("'\"").upper() == "MARKER" and rest[0] not in core.rows:
            marker = rest[-1].strip("'\"").upper()
            if marker not in ("INTORG", "INTEND"):
                raise record.expected("the marker 'INTORG' or 'INTEND'")
            self.between_markers = marker == "INTORG"
            return
        column = core.columns.setdefault(name, len(core.columns))
        if self.between_markers:
            self.integer(record, name)
        for row, text in record.pairs(rest, "a column, then rows with their values"):
            entry = Entry("coefficient", record.find(row, core.rows, "row"), column)
            if entry in core.numbers:
                raise record.error(f"{core.describe(entry)} is given twice")
            core.numbers[entry] = record.number(text, finite=True)

    def integer(self, record: Record, name: str) -> None:
        if not self.relax:
            raise record.error(
                f"column {quote(name)} is an integer variable, and only continuous problems can be solved. "
                "--relax (relax=True in Python) drops integrality"
            )
        self.integers.setdefault(self.core.columns[name], record)

    def in_first_set(self, record: Record, section: str, name: str) -> bool:
        first = self.core.set_names.setdefault(section, name)
        if name != first:
            record.note(f"the {section} set {quote(name)} is left out, since only the first, {quote(first)}, applies")
        return name == first

    def row_values(self, section: str, kind: str, record: Record) -> None:
        # The set's name may be blank or look like a row's, so only the number of fields tells if it is there.
        core, named = self.core, len(record.fields) % 2
        pairs = record.pairs(record.fields[named:], "a set name, then rows with their values")
        if named and not self.in_first_set(record, section, record.fields[0]):
            return
        for name, text in pairs:
            row = record.find(name, core.rows, "row")
            entry, value = Entry(kind, row), record.number(text, finite=kind == "rhs" and core.row_types[row] == "E")
            if core.numbers.setdefault(entry, value) != value:
                raise record.error(f"{core.describe(entry)} is given twice")
            if kind == "range" and core.row_types[row] == "N":
                record.note("a range on a row of type N means nothing, and is left out")

    def bound(self, record: Record) -> None:
        core, kind, names = self.core, record.keyword, record.fields[1:]
        if kind in ("SC", "SI"):
            raise record.error("semi-continuous variables are a kind of integer variable, and are not supported")
        if kind in _VALUED_BOUNDS and len(names) in (2, 3):
            sides = dict.fromkeys(_VALUED_BOUNDS[kind], record.number(names.pop(), finite=kind == "FX"))
        elif kind in _PLAIN_BOUNDS and len(names) in (1, 2, 3):
            sides = _PLAIN_BOUNDS[kind]
            if len(names) == 3 or (len(names) == 2 and names[0] in core.columns and names[1] not in core.columns):
                record.number(names.pop())  # some writers fill in a value where none is needed
        else:
            raise record.expected("a bound type (LO, UP, FX, FR, MI or PL), a set name, a column and a value")
        if sides.get("lower") == HUGE or sides.get("upper") == -HUGE:
            raise record.error("no value meets this infinite bound")
        column = record.find(names[-1], core.columns, "column")
        if len(names) == 2 and not self.in_first_set(record, "BOUNDS", names[0]):
            return
        if kind in ("LI", "UI", "BV"):
            self.integer(record, names[-1])
        if sides.get("upper", 0) < 0:
            self.negative_uppers[column] = record
        core.numbers.update({Entry(side, column=column): value for side, value in sides.items()})

    def settle_bounds(self) -> None:
        """Applies the defaults that depend on which bounds were not given."""
        numbers = self.core.numbers
        for column, record in self.negative_uppers.items():
            lower, upper = Entry("lower", column=column), Entry("upper", column=column)
            if lower not in numbers and numbers[upper] < 0:
                numbers[lower] = -HUGE
                record.note("a column with a negative upper bound and no lower bound is taken as unbounded below")
        for column, record in self.integers.items():
            lower, upper = Entry("lower", column=column), Entry("upper", column=column)
            record.note(f"integrality is dropped from {len(self.integers)} columns")
            if lower not in numbers and upper not in numbers:
                numbers[upper] = 1.0
                record.note("an integer column with no bounds is taken as binary, so it lies between 0 and 1")

    def open_form(self, header: Record) -> Handler:
        core, row = self.core, self.core.objective
        if header.keyword in ("QSECTION", "QCMATRIX") and len(header.fields) == 2:
            row = header.find(header.fields[1], core.rows, "row")
        elif header.keyword == "QCMATRIX":
            raise header.expected("QCMATRIX and a row")
        if row in core.forms:
            raise header.error(f"this row's quadratic terms were already given on line {core.forms[row].line}")
        core.forms[row] = QuadraticForm(header.line)
        return partial(self.form_entries, header.keyword, core.forms[row], set())

    def form_entries(self, section: str, form: QuadraticForm, seen: set[tuple[int, int]], record: Record) -> None:
        i = record.find(record.fields[0], self.core.columns, "column")
        for name, text in record.pairs(record.fields[1:], "two columns and a value"):
            j, value = record.find(name, self.core.columns, "column"), record.number(text, finite=True)
            if (i, j) in seen:
                raise record.error("this quadratic term is given twice")
            if section in ("QMATRIX", "QCMATRIX"):
                form.entries[i, j] = 2 * value if section == "QCMATRIX" else value  # QCMATRIX alone has no ½
            elif (j, i) not in seen:
                form.entries[i, j] = form.entries[j, i] = value
            elif form.entries[i, j] == value:
                record.note(f"{section} lists both triangles, and is read as the whole matrix")
            else:
                raise record.error(f"{section} takes one triangle, and this term contradicts its mirror image")
            seen.add((i, j))

    def check_forms(self) -> None:
        for form in self.core.forms.values():
            if any(form.entries.get((j, i), 0.0) != value for (i, j), value in form.entries.items()):
                self.core.source.note("this matrix is not symmetric; its symmetric part is used", form.line)


def _inline_or_below(handle: Handler, header: Record) -> Handler:
    """Opens a section whose one value may share the header's line."""
    if len(header.fields) > 1:
        handle(Record(header.source, header.line, header.fields[1:], indented=True))
    return handle

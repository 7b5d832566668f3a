"""From the bytes of a file to records in sections, which is all that the three SMPS files have in common."""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .._problem import INFINITE

T = TypeVar("T")

MAX_BYTES = 256 * 2**20
HUGE = 1e30
"""Stands for infinity while reading, so that ranges and modifiers never make a NaN."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FIXED_FIELDS = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{23})")
_FORTRAN_EXPONENT = str.maketrans("dD−", "ee-")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f]")


class ReadError(ValueError):
    """A file is unreadable, malformed or beyond what the solver handles. The message names the file and line.

    Attributes:
        path: The file or folder at fault.
        line: The line, counted from 1, or `None` if no one line is at fault.
    """

    def __init__(self, reason: str, path: Path, line: int | None = None) -> None:
        super().__init__(reason, path, line)
        self.path, self.line = path, line

    def __str__(self) -> str:
        return _located(*self.args)


def _located(reason: str, path: Path, line: int | None) -> str:
    return f"{path}: {reason}" if line is None else f"{path}:{line}: {reason}"


def quote(text: str) -> str:
    """A piece of a file, made fit for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def to_number(text: str) -> float | None:
    """The value of a field, or None if it has none."""
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(text.translate(_FORTRAN_EXPONENT))
        except ValueError:
            return None
    if math.isnan(value) or "_" in text:
        return None
    return value if abs(value) < INFINITE else math.copysign(HUGE, value)


@dataclass(slots=True)
class Record:
    """A line that is neither blank nor a comment."""

    source: "Source"
    line: int
    fields: list[str]
    indented: bool

    @property
    def keyword(self) -> str:
        return self.fields[0].upper()

    def error(self, reason: str) -> ReadError:
        return ReadError(reason, self.source.path, self.line)

    def expected(self, form: str) -> ReadError:
        return self.error(f"expected {form}, found {quote(' '.join(self.fields))}")

    def note(self, remark: str) -> None:
        self.source.note(remark, self.line)

    def number(self, text: str, *, finite: bool = False) -> float:
        value = to_number(text)
        if value is None or (finite and abs(value) >= INFINITE):
            raise self.error(f"expected a {'finite ' * finite}number, found {quote(text)}")
        return value

    def find(self, name: str, known: Mapping[str, T], kind: str) -> T:
        if name not in known:
            raise self.error(f"unknown {kind} {quote(name)}")
        return known[name]

    def pairs(self, fields: list[str], form: str) -> Iterator[tuple[str, str]]:
        """Splits `name value name value ...`."""
        if not fields or len(fields) % 2:
            raise self.expected(form)
        return zip(fields[::2], fields[1::2], strict=True)


Handler = Callable[[Record], None]


@dataclass(frozen=True)
class Section:
    """A kind of section: `open` takes the header and returns what reads the records below it."""

    open: Callable[[Record], Handler]
    arguments: int = 1
    """The most fields that follow the keyword in a header. A longer line is data that starts with the same word."""


def refused(reason: str) -> Section:
    """A section that is valid in the format and beyond the solver."""

    def refuse(header: Record) -> Handler:
        raise header.error(f"{header.keyword} section: {reason}")

    return Section(refuse, arguments=3)


class Source:
    """One file, decompressed and decoded, with the remarks that reading it has raised."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.title = ""
        self.notes: dict[str, str] = {}
        self._data = _without_wide_encoding(_load(path), path)
        self._fixed = False

    def note(self, remark: str, line: int | None = None) -> None:
        self.notes.setdefault(remark, _located(remark, self.path, line))

    def parse(self, parser: Callable[["Source"], T]) -> T:
        """Tries free format, then fixed columns, in which alone a name may hold a space."""
        try:
            return parser(self)
        except ReadError as as_free:
            self._fixed = True
            self.notes.clear()
            try:
                return parser(self)
            except ReadError as as_fixed:
                # The reading that got further is the one that the author meant.
                raise max(as_free, as_fixed, key=lambda error: error.line or math.inf) from None

    def scan(
        self, kind: str, titles: tuple[str, ...], sections: Mapping[str, Section], *, sequel: bool = False
    ) -> None:
        """Hands each record to its section's handler.

        The file may open with one of `titles` and a name. With `sequel`, a title after ENDATA resumes it.
        """
        records = self._records()
        record = next(records, None)
        if record is None:
            raise ReadError(f"not {kind}: it is empty", self.path)
        if record.keyword not in titles and not _is_header(record, sections):
            raise record.error(f"not {kind}: it starts with {quote(' '.join(record.fields))} instead of {titles[0]}")
        if not re.search(rb"ENDD?ATA", self._data, re.IGNORECASE):
            raise self._truncated()
        self.title = " ".join(record.fields[1:]) if record.keyword in titles else ""

        while record is not None:
            handle = _outside_sections if record.keyword in titles else sections[record.keyword].open(record)
            self._scan_to_end(records, handle, sections)
            record = next(records, None)
            if record is not None and not (sequel and record.keyword in titles):
                record.note("the text after ENDATA is ignored")
                return

    def _scan_to_end(self, records: Iterator[Record], handle: Handler, sections: Mapping[str, Section]) -> None:
        for record in records:
            if record.keyword in ("ENDATA", "ENDDATA") and len(record.fields) == 1:
                return
            if _is_header(record, sections):
                handle = sections[record.keyword].open(record)
                continue
            try:
                handle(record)
            except ReadError:
                if _resembles_header(record):
                    raise record.error(f"unknown section {quote(record.fields[0])}") from None
                raise
        raise self._truncated()

    def _truncated(self) -> ReadError:
        last = sum(1 for _ in self._lines())
        return ReadError("the file ends without ENDATA, so it may be truncated", self.path, last)

    def _lines(self) -> Iterator[str]:
        # Latin-1 keeps every byte, so that each line can be decoded by itself.
        return io.TextIOWrapper(io.BytesIO(self._data), "latin-1", newline=None)

    def _records(self) -> Iterator[Record]:
        for line, text in enumerate(self._lines(), 1):
            if text.isspace() or text.startswith("*"):
                continue
            if not text.isascii():
                text = self._decode(text.encode("latin-1"), line)
            if _CONTROL_CHARACTER.search(text):
                raise ReadError("this is not text: it holds a control character", self.path, line)
            fields = _fixed_fields(text) if self._fixed else text.split()
            if "$" in fields:
                fields = fields[: fields.index("$")]
            if fields and fields[0].strip("*"):
                yield Record(self, line, fields, text[0].isspace())

    def _decode(self, raw: bytes, line: int) -> str:
        try:
            return raw.decode("utf-8")
        except UnicodeDecodeError:
            self.note("the file is not UTF-8, so its names are shown as Windows-1252", line)
            return "".join(bytes([byte]).decode("cp1252", "ignore") or f"%{byte:X}" for byte in raw)


def _load(path: Path) -> bytes:
    data = bytearray()
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            while len(data) <= MAX_BYTES and (chunk := stream.read(2**16)):
                data += chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ReadError(f"the gzip data is truncated or damaged ({error})", path) from None
    except OSError as error:
        raise ReadError(f"cannot be read ({error.strerror})", path) from None
    if len(data) > MAX_BYTES:
        raise ReadError(
            f"holds more than the limit of {MAX_BYTES / 2**20:g} MiB of text. If it lists scenarios, give their "
            "distribution as INDEP or BLOCKS instead and draw from it with --sample",
            path,
        )
    return bytes(data)


def _without_wide_encoding(data: bytes, path: Path) -> bytes:
    """Recodes UTF-16 and UTF-32 as UTF-8, and drops the marks that editors put at either end."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except UnicodeDecodeError:
            raise ReadError(f"starts as {encoding.upper()} text, but is truncated or damaged", path) from None
    return data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x00\x1a\r\n")


def _fixed_fields(text: str) -> list[str]:
    match = _FIXED_FIELDS.match(text.rstrip().ljust(72))
    if match is None:
        return text.split()
    fields = [field.strip() for field in match.groups()]
    comment = next((index for index in (2, 4) if fields[index].startswith("$")), None)
    return [field for field in fields[:comment] if field]


def _is_header(record: Record, sections: Mapping[str, Section]) -> bool:
    # Indentation cannot decide: there are files with indented headers, and files with data in the first column.
    section, arguments = sections.get(record.keyword), record.fields[1:]
    if section is None or len(arguments) > section.arguments:
        return False
    return not record.indented or all(to_number(field) is None for field in arguments)


def _resembles_header(record: Record) -> bool:
    words_only = all(to_number(field) is None for field in record.fields)
    return not record.indented and words_only and len(record.fields[0]) > 2 and record.fields[0].isalpha()


def _outside_sections(record: Record) -> None:
    raise record.expected("a section header")

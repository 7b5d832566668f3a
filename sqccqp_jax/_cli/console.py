"""Where output goes: the result to standard output, and all else to standard error."""

import json
import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

_LABELS = {"x": "decision", "evpi": "EVPI", "vss": "VSS", "cvar": "CVaR"}
_RESIDUALS = ("primal_residual", "dual_residual", "gap")


@dataclass(frozen=True)
class Console:
    as_json: bool
    quiet: bool

    def progress(self, line: str) -> None:
        if not self.quiet:
            print(line, file=sys.stderr, flush=True)

    def warn(self, message: str) -> None:
        print(f"warning: {message}", file=sys.stderr, flush=True)

    def fail(self, status: str, message: str) -> None:
        print(f"error: {message}", file=sys.stderr, flush=True)
        if self.as_json:
            self.result({"status": status, "objective": None, "error": message})

    def result(self, report: Mapping[str, Any]) -> None:
        print(to_json(report, indent=2) if self.as_json else "\n".join(_lines(report, named=False)))


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, which has null in place of inf and NaN."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(value), indent=indent, allow_nan=False)


def _lines(report: Mapping[str, Any], named: bool, indent: str = "") -> Iterator[str]:
    """A report as aligned text. The keys are ours, unless they are the `named` columns of the user's file."""
    labels = {key: key if named else _LABELS.get(key, key.replace("_", " ")) for key in report}
    width = max(map(len, labels.values()), default=0)
    for key, value in report.items():
        if isinstance(value, Mapping):
            yield f"\n{indent}{labels[key]}"
            is_vector = key in ("x", "ray")
            yield from _lines(_without_dust(value) if is_vector else value, named=is_vector, indent=indent + "  ")
        elif isinstance(value, list):
            yield f"\n{indent}{labels[key]}"
            yield from (f"{indent}  {row}" for row in _table(value))
        else:
            text = f"{value:.1e}" if key in _RESIDUALS and not named else _text(value)
            yield f"{indent}{labels[key]:{width}}  {text}"


def _without_dust(vector: Mapping[str, float]) -> dict[str, float]:
    """An interior point stops just short of a bound of 0, which would read as 3.9e-13."""
    floor = 1e-9 * min(1.0, max(map(abs, vector.values()), default=0.0))
    return {name: 0.0 if abs(value) < floor else value for name, value in vector.items()}


def _table(rows: list[dict[str, Any]]) -> Iterator[str]:
    cells = [list(row) for row in rows[:1]] + [[_text(value) for value in row.values()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return " to ".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value + 0.0:.8g}"  # adding 0 drops the sign of −0
    return "-" if value is None else str(value)

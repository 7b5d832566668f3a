"""Writes the full solution by name, as JSON or CSV."""

import contextlib
import csv
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from tqdm import tqdm

from .console import to_json
from .nodes import Nodes

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_TAKEN_FOR_A_VALUE = re.compile(rf"[\W\d]|(true|false|{_MONTH}[-/. ]?\d[-/., \d]*)$", re.IGNORECASE)
_OTHER_SEPARATORS = re.compile(r"([;\t])")
"""Where a spreadsheet may split a line instead of at commas. It then takes no notice of our quotes."""

Node = dict[str, Any]
"""The `stage`, `scenario`, `parent`, `probability`, `y` and `duals` of a node after the root."""


def export(path: Path, report: dict[str, Any], named: dict[str, Any], stages: Sequence[Nodes], quiet: bool) -> None:
    """Writes `named`, which is what `Model.by_name` gives, a node at a time."""
    count, is_tree = sum(len(stage.names) for stage in stages), len(stages) > 1
    nodes = tqdm(_nodes(named, stages), "writing", count, disable=quiet, delay=2.0)
    is_csv = path.suffix.lower() == ".csv"
    # Excel needs a byte-order mark to read UTF-8, and other readers do better without one.
    scenarios = stages[-1].names if stages else ()
    texts = (*named["x"], *named["y"], *named["first_duals"], *named["second_duals"], *map(str, scenarios))
    with _replacing(path, "utf-8-sig" if is_csv and not all(map(str.isascii, texts)) else "utf-8") as file:
        if is_csv:
            _write_csv(file, named, nodes, is_tree)
        else:
            _write_json(file, report | {"duals": named["first_duals"]}, nodes, is_tree)


def _nodes(named: dict[str, Any], stages: Sequence[Nodes]) -> Iterator[Node]:
    for number, stage in enumerate(stages, start=2):
        for k, (y, duals) in enumerate(stage.results(named)):
            place = {"stage": number, "scenario": stage.names[k], "parent": stage.parents[k]}
            yield place | {"probability": stage.probabilities[k], "y": y, "duals": duals}


def _write_json(file: TextIO, summary: dict[str, Any], nodes: Iterable[Node], is_tree: bool) -> None:
    file.write(to_json(summary).removesuffix("}") + f', "{"later_stages" if is_tree else "second_stage"}": [')
    for k, node in enumerate(nodes):
        if not is_tree:
            del node["stage"], node["parent"]
        file.write("," * (k > 0) + "\n" + to_json(node))
    file.write("\n]}\n")


def _write_csv(file: TextIO, named: dict[str, Any], nodes: Iterable[Node], is_tree: bool) -> None:
    writer = csv.writer(file)
    cells = {name: _as_text(name) for part in ("x", "y", "first_duals", "second_duals") for name in named[part]}
    fields = ("stage", "scenario", "parent", "probability") if is_tree else ("stage", "scenario", "probability")

    def write(node: Node) -> None:
        prefix = [_as_text(value) if isinstance(value, str) else value for value in map(node.get, fields)]
        writer.writerows((*prefix, "variable", cells[name], value) for name, value in node["y"].items())
        writer.writerows((*prefix, "dual", cells[name], value) for name, value in node["duals"].items())

    writer.writerow((*fields, "kind", "name", "value"))
    writer.writerow((*[""] * len(fields), "objective", "", named["objective"]))
    write({"stage": 1, "y": named["x"], "duals": named["first_duals"]})
    for node in nodes:
        write(node)


def _as_text(name: str) -> str:
    """Puts an apostrophe before a name that a spreadsheet could take for a formula, number, date or truth value.

    So it does after each semicolon or tab in the name. If nothing follows one, the next field would start that cell.
    """
    parts = _OTHER_SEPARATORS.split(name)
    parts[::2] = [f"'{part}" if not part or _TAKEN_FOR_A_VALUE.match(part) else part for part in parts[::2]]
    return "".join(parts)


@contextlib.contextmanager
def _replacing(path: Path, encoding: str) -> Iterator[TextIO]:
    """A file that takes the place of `path` only once it is complete."""
    target = Path(os.path.realpath(path))  # Path.resolve raises on a loop of links.
    # Not the process number, which in a container is the same as that of the run that was killed.
    draft = target.with_name(f".sqccqp-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding=encoding, newline="") as file:
            yield file
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(f"{path}: cannot be written ({error.strerror})") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()

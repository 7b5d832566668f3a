"""From paths to a model."""

import os
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from .core import parse_core
from .extensive import ExtensiveModel
from .factors import Randomness
from .locate import locate
from .model import Model
from .periods import Split, parse_periods
from .stoch import parse_stoch
from .text import ReadError, Source

_MAX_WARNINGS = 8
"""The most warnings from one file. The rest are counted."""


def read(
    path: str | os.PathLike[str],
    *others: str | os.PathLike[str],
    relax: bool = False,
    max_scenarios: int | None = None,
    first_stage: str | Sequence[str] | None = None,
) -> Model:
    """Reads an SMPS model, or one MPS or QPS file. Whatever it leaves out or has to assume raises a warning.

    Args:
        path: A folder that holds a core, a time and a stoch file, any one of these, or an MPS or QPS file.
        *others: More files of the triple, where the folder holds several to choose from.
        relax: Whether to take integer variables as continuous instead of refusing them.
        max_scenarios: The most scenarios to list or draw. By default, as many as take 50 million numbers.
        first_stage: For one file that holds an extensive form, the names of its first-stage columns, in which `*`
            stands for any text and `?` for any character. The scenarios are then found.

    Raises:
        ReadError: A file is missing, malformed or too large, or the model is of a kind that cannot be solved.
    """
    if max_scenarios is not None and not max_scenarios >= 0:
        raise ValueError(f"max_scenarios must not be negative; got {max_scenarios}")
    patterns = [first_stage] if isinstance(first_stage, str) else list(first_stage or ())
    if first_stage is not None and not (patterns and all(isinstance(pattern, str) for pattern in patterns)):
        raise ValueError(f"first_stage must hold one or more patterns, such as ['build_*']; got {first_stage!r}")
    # The choice of files is reported at once, since it may explain an error in them.
    remarks: list[str] = []
    files = locate([Path(each) for each in (path, *others)], remarks.append)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    if patterns and "time" in files:
        raise ReadError("this gives the stages, so --first-stage (first_stage in Python) does not apply", files["time"])
    sources = {role: Source(file) for role, file in files.items()}
    core = sources["core"].parse(partial(parse_core, relax=relax))
    split, randomness = Split.single_stage(core), Randomness()
    if "time" in sources:
        split = sources["time"].parse(partial(parse_periods, core=core))
        randomness = sources["stoch"].parse(partial(parse_stoch, core=core, split=split))
    model = Model(core, split, randomness, files, max_scenarios)

    for source in sources.values():
        notes = list(source.notes.values())
        if len(notes) > _MAX_WARNINGS:
            notes[_MAX_WARNINGS:] = [f"{source.path}: and {len(notes) - _MAX_WARNINGS} more warnings"]
        for note in notes:
            warnings.warn(note, stacklevel=2)
    return ExtensiveModel(model, patterns, files["core"]) if patterns else model

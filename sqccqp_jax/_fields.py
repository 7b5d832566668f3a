"""The fields of a stage by name, such as `ineq.T`, and their axes."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from ._problem import Cones, Cost, Linear, Problem, Quadratic, Stage
from ._tree import Tree

BLOCKS = {"cost": Cost, "eq": Linear, "ineq": Linear, "quad": Quadratic, "cones": Cones, "expectation": Linear}
# The axes of each field in one scenario: n variables, m rows, and the x of the stage before.
_AXES = {"q": "n", "P": "nn", "P_diag": "n", "constant": "", "A": "mn", "b": "m", "T": "mx", "lower": "n", "upper": "n"}


@dataclasses.dataclass(frozen=True)
class Linking:
    """The rows that join the scenarios, held as a stage holds its blocks."""

    expectation: Any


Holder = TypeVar("Holder", Stage, Linking)
Staged = TypeVar("Staged", bound=Problem | Tree)


def axes_of(name: str) -> str:
    """The axes of a field, such as `quad.P`, in one scenario."""
    return "mnn" if name == "quad.P" else _AXES[name.rpartition(".")[2]]


def arrays_of(block: Any) -> dict[str, Any]:
    return {field: value for field, value in vars(block).items() if field in _AXES and value is not None}


def fields(stage: Stage | Linking) -> Iterator[tuple[str, Any]]:
    """The arrays that are present, by names such as `ineq.T`."""
    for name, block in vars(stage).items():
        if name in BLOCKS and block is not None:
            yield from ((f"{name}.{field}", value) for field, value in arrays_of(block).items())
        elif block is not None:
            yield name, block


def map_fields(function: Callable[[str, Any], Any], stage: Holder) -> Holder:
    """Replaces each array that is present by `function(name, value)`."""
    changes: dict[str, dict[str, Any]] = {}
    for name, value in fields(stage):
        if (new := function(name, value)) is not value:
            block, _, field = name.rpartition(".")
            changes.setdefault(block, {})[field] = new
    own = changes.pop("", {})
    own |= {block: dataclasses.replace(getattr(stage, block), **parts) for block, parts in changes.items()}
    return dataclasses.replace(stage, **own) if own else stage


def constraints(stage: Stage) -> dict[str, Any]:
    """The blocks of rows that are present."""
    return {name: block for name in BLOCKS if name != "cost" and (block := getattr(stage, name, None)) is not None}


def stages_of(problem: Problem | Tree) -> dict[str, Stage]:
    """From the root, by the prefix of their fields' names in a message."""
    if isinstance(problem, Tree):
        return {f"stages[{index}].": stage for index, stage in enumerate(problem.stages)}
    return {"first.": problem.first} | ({} if problem.second is None else {"second.": problem.second})


def with_stages(problem: Staged, stages: Sequence[Stage]) -> Staged:
    of_two: dict[str, Any] = dict(zip(("first", "second"), stages, strict=False))
    return dataclasses.replace(problem, **({"stages": tuple(stages)} if isinstance(problem, Tree) else of_two))


def holders(problem: Problem | Tree) -> dict[str, Any]:
    """What holds a problem's arrays: its stages, and last its rows in expectation, which a tree never has."""
    return {**stages_of(problem), "": Linking(getattr(problem, "expectation", None))}


def map_holders(function: Callable[[str, Any], Any], problem: Staged) -> Staged:
    *stages, linking = (function(prefix, holder) for prefix, holder in holders(problem).items())
    return dataclasses.replace(with_stages(problem, stages), **({} if isinstance(problem, Tree) else vars(linking)))


def varies(name: str, value: Any) -> bool:
    """Whether a field leads with a scenario axis."""
    return value.ndim > len(axes_of(name))


def scenario_axes(stage: Holder) -> Holder:
    """The `in_axes` that maps over the scenarios of a standardised second stage."""
    return map_fields(lambda name, value: 0 if varies(name, value) else None, stage)

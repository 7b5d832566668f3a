"""The graph of a program. Each node reads some slots and writes others, and no slot has two writers."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .views import Shape, View

# These follow `cpp/plan.h`.
Function = enum.IntEnum(
    "Function",
    "ADD SUBTRACT MULTIPLY DIVIDE REMAINDER POWER MAXIMUM MINIMUM SHIFT_RIGHT EQUAL NOT_EQUAL GREATER GREATER_EQUAL "
    "SELECT ADD_PRODUCT SUBTRACT_PRODUCT NEGATE ABS SQRT EXP LOG LOG1P SIN COS CEIL IS_FINITE "
    "TO_INT32 TO_INT64 TO_FLOAT32 TO_FLOAT64",
    start=0,
)
Term = enum.IntEnum("Term", "PLAIN PRODUCT GATHER SCATTER", start=0)
Combine = enum.IntEnum("Combine", "SET ADD MAXIMUM MINIMUM", start=0)
TYPES = {np.dtype(name): code for code, name in enumerate(("bool", "int32", "int64", "float32", "float64"))}
GREATEST_WIDTH = 64

Slots = tuple[int, ...]
Place = tuple[int, int]
"""A slot, and an offset in bytes."""


class Unsupported(Exception):
    """The program has something that only XLA can run."""


class Operand(NamedTuple):
    slot: int
    offset: int
    entry_size: int
    repeats: int = 0
    """If not 0, so many entries stand for the whole: one for each member, or one for all."""


class Step(NamedTuple):
    """An entrywise function of arrays of one length."""

    reads: Slots
    writes: Slots
    function: Function
    dtype: np.dtype
    """Of the last operand."""
    length: int
    operands: tuple[Operand, ...]
    entry_size: int
    """Of the result."""
    total_width: int = 0
    """If not 0, it reduces its second operand to so many entries, starting from its first."""


class Nest(NamedTuple):
    """Loops over strided arrays, which combine a term with an entry of the result at each point."""

    term: Term
    combine: Combine
    offset: int
    a: Place
    b: Place
    axes: tuple[Shape, ...]
    """Each has a length, and a stride in the result, in a and in b."""
    limit: int


class Write(NamedTuple):
    reads: Slots
    writes: Slots
    dtype: np.dtype
    base: View | None
    """What the result holds before the nests run. Otherwise they write all of it."""
    nests: tuple[Nest, ...]


class Call(NamedTuple):
    reads: Slots
    writes: Slots
    recording: Any
    arguments: tuple[View, ...]
    width: int


class Block(NamedTuple):
    nodes: list[Any]
    results: list[View]
    """Each is contiguous."""
    reads: frozenset[int]
    """The slots that it does not write itself."""
    has_reports: bool


class Loop(NamedTuple):
    reads: Slots
    writes: Slots
    start: list[View]
    carried: list[View]
    test: Block
    body: Block


class Branch(NamedTuple):
    reads: Slots
    writes: Slots
    flag: View
    if_false: Block
    if_true: Block


class Batched(NamedTuple):
    inner: View
    """A chunk's part."""
    place: Place
    axes: list[tuple[int, int]]
    """The batch's lengths, and strides in bytes."""


class Map(NamedTuple):
    reads: Slots
    writes: Slots
    batch: Shape
    width: int
    in_order: bool
    arguments: list[Batched]
    body: Block


class Report(NamedTuple):
    reads: Slots
    writes: Slots
    listen: Callable[[np.ndarray], object]
    message: View
    batch: Shape
    """Of all the maps around it."""


def has_reports(node: Any) -> bool:
    if isinstance(node, Loop | Branch | Map):
        return any(isinstance(field, Block) and field.has_reports for field in node)
    return isinstance(node, Report)

"""A graph as it grows: its slots, its constants, and the block in which each new node belongs."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from .nodes import TYPES, Block, Slots, Unsupported, has_reports
from .views import CONSTANTS, Shape, View

_ALIGNMENT = 8


@dataclasses.dataclass
class Scope:
    """A block that is still open."""

    repeats: bool = False
    batch: Shape | None = None
    """That of a map's body."""
    nodes: list[Any] = dataclasses.field(default_factory=list)
    seen: dict[Hashable, Slots] = dataclasses.field(default_factory=dict)

    def closed(self, results: list[View]) -> Block:
        """Without the nodes that nothing needs."""
        needed, live, reports = {view.slot for view in results}, [], False
        for node in reversed(self.nodes):
            reporting = has_reports(node)
            if reporting or not needed.isdisjoint(node.writes):
                live.append(node)
                needed.difference_update(node.writes)
                needed.update(node.reads)
                reports |= reporting
        return Block(live[::-1], results, frozenset(needed), reports)


class Graph:
    def __init__(self) -> None:
        self.constants = bytearray(_ALIGNMENT)
        self.sizes = [0]
        """Of each slot, in bytes."""
        self.scopes = [Scope()]
        self._levels = [0]
        """Of each slot, the index of the scope that writes it."""
        self._fixed = {CONSTANTS}
        """The slots that depend on constants alone."""
        self._offsets: dict[bytes, int] = {}

    def new(self, dtype: Any, shape: Shape, level: int | None = None) -> View:
        dtype = supported(dtype)
        return View.of(self._new_slot(math.prod(shape) * dtype.itemsize, level), dtype, shape)

    def _new_slot(self, size: int, level: int | None) -> int:
        self.sizes.append(size)
        self._levels.append(len(self.scopes) - 1 if level is None else level)
        return len(self.sizes) - 1

    def constant(self, value: Any, dtype: Any) -> View:
        array = np.asarray(value, supported(dtype))
        return View.of(CONSTANTS, array.dtype, (*array.shape, 1), self.stored(array.tobytes()))

    def stored(self, data: bytes) -> int:
        """Where these bytes are among the constants."""
        if data not in self._offsets:
            self._offsets[data] = len(self.constants)
            self.constants += data + bytes(-len(data) % _ALIGNMENT)
        return self._offsets[data]

    def known(self, view: View) -> Any:
        """Its value if that is one constant throughout, and otherwise None."""
        if view.slot != CONSTANTS or any(view.strides):
            return None
        return np.frombuffer(self.constants[view.offset : view.offset + view.dtype.itemsize], view.dtype)[0]

    @contextlib.contextmanager
    def inside(self, scope: Scope) -> Iterator[Scope]:
        self.scopes.append(scope)
        yield scope
        self.scopes.pop()

    def add(
        self, kind: Callable[..., Any], reads: Slots, sizes: Sequence[int], *fields: Any, level: int, key: Any = None
    ) -> Slots:
        """Adds a node with results of these sizes to a scope, unless that has one with the same key."""
        scope = self.scopes[level]
        if key in scope.seen:
            return scope.seen[key]
        writes = tuple([self._new_slot(size, level) for size in sizes])
        scope.nodes.append(kind(reads, writes, *fields))
        if key is not None:
            scope.seen[key] = writes
        if self._fixed.issuperset(reads):
            self._fixed.update(writes)
        return writes

    @property
    def innermost(self) -> int:
        return len(self.scopes) - 1

    def level_for(self, reads: Slots, worth_keeping: bool = True) -> int:
        """Where a node belongs: before the loops and maps in which its arguments do not change.

        What is as cheap to compute again as to read back is not `worth_keeping` through a loop.
        """
        outermost, innermost = max([self._levels[slot] for slot in reads], default=0), self.innermost
        if worth_keeping or self._fixed.issuperset(reads):
            return next((at for at in range(outermost, innermost) if self.scopes[at + 1].repeats), innermost)
        return innermost - (outermost < innermost and self.scopes[-1].batch is not None)


def supported(dtype: Any) -> np.dtype:
    if not isinstance(dtype, np.dtype | type) or np.dtype(dtype) not in TYPES:
        raise Unsupported(f"arrays of {dtype}")
    return np.dtype(dtype)

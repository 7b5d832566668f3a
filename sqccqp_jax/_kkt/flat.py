"""Flat vectors over the stages, and where each stage's arrays lie in them.

A method works on two kinds of flat vector, one over all variables and one over all rows. An entrywise operation on all
stages is then a single operation, which matters: the time to trace and to compile goes by their number.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax import workarounds
from .._jax.devices import Devices
from .._jax.records import record
from .._native.windows import Window, from_blocks, to_blocks
from .stage import AbstractStage, StageRows, Variables

Scalar = Float[Array, ""]
Vector = Float[Array, "variables"]
RowVector = Float[Array, "rows"]

_NO_VECTOR: Any = None


class Pair(NamedTuple):
    """A value for each variable and one for each row: (dv, dλ), or the two sides of their equations."""

    v: Vector
    rows: RowVector


@record
class FlatVectors:
    """Moves between flat vectors and the stages' arrays. A vector of rows ends with a few spare ones, all absent."""

    stages: tuple[AbstractStage, ...]
    devices: Devices

    @property
    def dtype(self) -> Any:
        return self.stages[0].q.dtype

    @property
    def sizes(self) -> tuple[int, int]:
        """Those of a vector of the variables and of one of the rows."""
        return self.windows[-1].end, self.row_windows[-1].end

    @property
    def row_starts(self) -> list[int]:
        """Where each stage's rows begin, and then the spare rows."""
        return [window.start for window in self.row_windows[::3]]

    @property
    def expectation_rows(self) -> slice:
        """Their place in a flat vector."""
        E, end = self.stages[-1].E, self.stages[0].first_cone_row
        return slice(end - (0 if E is None else E.shape[1]), end)

    def siblings_devices(self, index: int) -> Devices:
        """Those that share the children of one parent in this stage. Below the root, each has whole subtrees."""
        return self.devices if index == 1 else Devices()

    def split(self, v: Vector) -> list[Variables]:
        return _unravel(v, self.windows)

    def split_rows(self, rows: RowVector) -> list[StageRows]:
        *parts, _ = _unravel(rows, self.row_windows)
        return [
            StageRows(general, *(part if part.size else jnp.zeros((1, stage.size), rows.dtype) for part in bounds))
            for stage, general, *bounds in zip(self.stages, parts[::3], parts[1::3], parts[2::3], strict=True)
        ]

    def join(self, parts: Iterable[Variables]) -> Vector:
        return self._ravel(parts, self.windows)

    def join_rows(self, parts: Iterable[Sequence[Array]], spare: float = 1) -> RowVector:
        """Spare rows are marked false, and by default hold 1 so that dividing by them is safe."""
        given = [part for rows in parts for part in rows]
        filler = jnp.full((1, 1), False if given[0].dtype == bool else spare, given[0].dtype)
        return self._ravel([*given, filler], self.row_windows)

    @functools.cached_property
    def windows(self) -> list[Window]:
        """Where each stage's variables lie."""
        return _in_turn([(stage.size, stage.count, stage.block) for stage in self.stages])

    @functools.cached_property
    def row_windows(self) -> list[Window]:
        """Where each stage's general rows, lower bounds and upper bounds lie, and last the spare rows."""
        shapes = [
            (0 if part is None else part.shape[1], stage.count, window.block)
            for stage, window in zip(self.stages, self.windows, strict=True)
            for part in (stage.b, stage.lower, stage.upper)
        ]
        windows = _in_turn(shapes)
        return [*windows, Window(_NO_VECTOR, workarounds.padding_to_vectorise(end := windows[-1].end), 1, start=end)]

    def _ravel(self, parts: Iterable[Array], windows: list[Window]) -> Array:
        pieces = []
        for part, window in zip(parts, windows, strict=True):
            if part.shape != (shape := (window.count, window.entries)):
                part = jnp.broadcast_to(part[:, : window.entries], shape)
            pieces += to_blocks(part, window.block)
        return workarounds.concatenate(pieces, as_rows=self.stages[-1].lanes is not None or bool(self.stages[-1].cones))


def _in_turn(shapes: list[tuple[int, int, int]]) -> list[Window]:
    """Windows that follow one another, from the entries, count and block of each."""
    windows: list[Window] = []
    for shape in shapes:
        windows.append(Window(_NO_VECTOR, *shape, start=windows[-1].end if windows else 0))
    return windows


def _unravel(flat: Array, windows: list[Window]) -> list[Array]:
    pieces = jnp.split(flat, np.array([window.start for window in windows[1:]], int))
    return [from_blocks(piece, w.count, w.entries, w.block) for piece, w in zip(pieces, windows, strict=True)]

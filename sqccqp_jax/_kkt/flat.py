"""Flat vectors over the stages, and where each stage's arrays lie in them.

A method works on two kinds of flat vector, one over all variables and one over all rows. An entrywise operation on all
stages is then a single operation, which matters: the time to trace and to compile goes by their number.
"""

import itertools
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


class Pair(NamedTuple):
    """A value for each variable and one for each row: (dv, dλ), or the two sides of their equations."""

    v: Vector
    rows: RowVector


class _Span(NamedTuple):
    """The shape of one array of a stage, and the `block` in which a flat vector holds it."""

    scenarios: int
    width: int
    block: int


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
        return _starts(self._spans)[-1], _starts(self._row_spans)[-1]

    @property
    def row_starts(self) -> list[int]:
        """Where each stage's rows begin, and then the spare rows."""
        return _starts(self._row_spans)[:-1:3]

    @property
    def expectation_rows(self) -> slice:
        """Their place in a flat vector."""
        E, end = self.stages[-1].E, self.stages[0].first_cone_row
        return slice(end - (0 if E is None else E.shape[1]), end)

    def split(self, v: Vector) -> list[Variables]:
        return _unravel(v, self._spans)

    def split_rows(self, rows: RowVector) -> list[StageRows]:
        *parts, _ = _unravel(rows, self._row_spans)
        zeros = [jnp.zeros((1, stage.size), rows.dtype) for stage in self.stages]
        return [
            StageRows(general, lower if lower.size else zero, upper if upper.size else zero)
            for general, lower, upper, zero in zip(parts[::3], parts[1::3], parts[2::3], zeros, strict=True)
        ]

    def join(self, parts: Iterable[Variables]) -> Vector:
        return _ravel(parts, self._spans, self._transposes)

    def join_rows(self, parts: Iterable[Sequence[Array]], spare: float = 1) -> RowVector:
        """Spare rows are marked false, and by default hold 1 so that dividing by them is safe."""
        given = [part for rows in parts for part in rows]
        filler = jnp.full((1, 1), False if given[0].dtype == bool else spare, given[0].dtype)
        return _ravel([*given, filler], self._row_spans, self._transposes)

    def windows(self, v: Vector) -> list[Window]:
        """Each stage's variables, in place."""
        return _windows(v, self._spans)

    def row_windows(self, rows: RowVector) -> list[list[Window]]:
        """Each stage's general rows, lower bounds and upper bounds, and last the spare rows."""
        windows = _windows(rows, self._row_spans)
        return [windows[start : start + 3] for start in range(0, len(windows), 3)]

    @property
    def _transposes(self) -> bool:
        return self.stages[-1].lanes is not None or bool(self.stages[-1].cones)

    @property
    def _spans(self) -> list[_Span]:
        return [_Span(stage.count, stage.size, stage.block) for stage in self.stages]

    @property
    def _row_spans(self) -> list[_Span]:
        spans = [
            _Span(stage.count, 0 if part is None else part.shape[1], block)
            for stage, (_, _, block) in zip(self.stages, self._spans, strict=True)
            for part in (stage.b, stage.lower, stage.upper)
        ]
        return [*spans, _Span(1, workarounds.padding_to_vectorise(_starts(spans)[-1]), 1)]


def _starts(spans: Sequence[_Span]) -> list[int]:
    """Where each begins, and then where the last ends."""
    return list(itertools.accumulate((span.scenarios * span.width for span in spans), initial=0))


def _ravel(parts: Iterable[Array], spans: list[_Span], transposes: bool) -> Array:
    def laid_out(part: Array, span: _Span) -> list[Array]:
        return to_blocks(jnp.broadcast_to(part[:, : span.width], (span.scenarios, span.width)), span.block)

    return workarounds.concatenate([piece for pieces in map(laid_out, parts, spans) for piece in pieces], transposes)


def _unravel(flat: Array, spans: list[_Span]) -> list[Array]:
    pieces = jnp.split(flat, np.array(_starts(spans)[1:-1], int))
    return [from_blocks(piece, *span) for piece, span in zip(pieces, spans, strict=True)]


def _windows(flat: Array, spans: list[_Span]) -> list[Window]:
    placed = zip(spans, _starts(spans), strict=False)
    return [Window(flat, span.width, span.scenarios, span.block, start) for span, start in placed]

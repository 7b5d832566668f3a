"""An array for each of the user's constraints, held in one flat array for each stage.

A model written in a loop has hundreds of constraints, and a program with an output for each takes seconds to compile.
"""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float, Int

from ._conic import joined


class Packing(NamedTuple):
    rows: list[Int[np.ndarray, "rows"]]
    """For each stage, the rows of the constraints whose arrays lead with its nodes."""
    shapes: str
    """For each constraint, its stage and the shapes of its parts. JSON, so that it can be static."""

    @classmethod
    def of(cls, parts: Sequence[Sequence[np.ndarray]], stages: Sequence[int], count: int) -> Self:
        """`parts` has arrays of rows for each constraint, and there are `count` stages."""
        rows: list[list[np.ndarray]] = [[] for _ in range(count)]
        for stage, each in zip(stages, parts, strict=True):
            rows[stage] += map(np.ravel, each)
        shapes = [(stage, [part.shape for part in each]) for stage, each in zip(stages, parts, strict=True)]
        return cls(list(map(joined, rows)), json.dumps(shapes))


def unpack(shapes: str, flat: Sequence[Float[Array, "*batch_and_nodes rows"]]) -> tuple[Any, ...]:
    """An array for each constraint of one part, and a tuple of them for any other."""
    take, items = list(map(_taker, flat)), []
    for stage, parts in json.loads(shapes):
        arrays = tuple(map(take[stage], parts))
        items.append(arrays[0] if len(arrays) == 1 else arrays)
    return tuple(items)


def _taker(flat: Array) -> Callable[[Sequence[int]], Array]:
    end = 0

    def take(shape: Sequence[int]) -> Array:
        nonlocal end
        start, end = end, end + math.prod(shape)
        return flat[..., start:end].reshape((*flat.shape[:-1], *shape))

    return take

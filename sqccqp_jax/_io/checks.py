"""Names, by row, column and scenario, a number that no problem can hold. Some arise only once scenarios are drawn."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from .._problem import INFINITE, Cones, Stage
from .._sparse import Sparse
from .convexity import ROUNDING
from .core import NO_ROW, Entry
from .layout import Layout, StageLayout
from .nodes import Parents, first_scenarios
from .text import quote

Suspects = tuple[Bool[np.ndarray, "*K n"], Callable[[int], Entry], str]
"""Which numbers are at fault, where each sits in the file, and what is wrong with it."""

_NOT_FINITE = "must be finite, and below 1e20 in size"
_UNMEETABLE = "is infinite, and no value meets it"


def first_fault(
    layout: Layout, stages: Sequence[Stage], parents: Parents, names: Sequence[str] | None
) -> tuple[str, bool] | None:
    """What is wrong with the stages that `layout` has just filled, and whether the number is random."""
    for index, (part, stage) in enumerate(zip(layout.stages, stages, strict=True)):
        for bad, entry, reason in _suspects(layout, part, stage):
            if bad.any():
                *node, place = map(int, np.unravel_index(bad.argmax(), bad.shape))
                where = "".join(
                    f" in scenario {names[k] if names else k + 1}" for k in first_scenarios(parents)[index][node]
                )
                return f"{layout.core.describe(entry(place))}{where} {reason}", bool(node)
    return None


def _suspects(layout: Layout, part: StageLayout, stage: Stage) -> Iterator[Suspects]:
    core = layout.core

    def of_columns(kind: str, row: int = NO_ROW) -> Callable[[int], Entry]:
        return lambda j: Entry(kind, row, part.columns[j])

    def of_rows(rows: Sequence[int] | np.ndarray) -> Callable[[int], Entry]:
        return lambda i: Entry("rhs", rows[i])

    def of_matrix(matrix: Sparse, rows: np.ndarray, columns: np.ndarray) -> Callable[[int], Entry]:
        return lambda k: Entry("coefficient", rows[matrix.indices[0][k]], columns[matrix.indices[1][k]])

    def always(entry: Entry) -> Callable[[int], Entry]:
        return lambda _: entry

    def not_finite(values: object) -> Bool[np.ndarray, "*K n"]:
        return ~(np.abs(np.asarray(values)) < INFINITE)

    lower = np.full(part.columns.size, -np.inf) if stage.lower is None else np.asarray(stage.lower)
    upper = np.full(part.columns.size, np.inf) if stage.upper is None else np.asarray(stage.upper)
    yield not_finite(stage.cost.q), of_columns("coefficient", core.objective), _NOT_FINITE
    yield not_finite(stage.cost.constant)[..., None], of_rows([core.objective]), _NOT_FINITE
    yield lower == np.inf, of_columns("lower"), _UNMEETABLE
    yield upper == -np.inf, of_columns("upper"), _UNMEETABLE
    for name, rows in part.blocks.items():
        if (block := getattr(stage, name)) is None:
            continue
        yield (np.isinf(block.b) if name == "eq" else np.isneginf(block.b)), of_rows(rows.index), _UNMEETABLE
        for matrix, columns in ((block.A, part.columns), (block.T, part.inherited)):
            if matrix is not None:
                yield not_finite(matrix.values), of_matrix(matrix, rows.index, columns), _NOT_FINITE

    if isinstance(stage.cones, Cones):
        rows_of_entries = [cone.row or 0 for cone in part.cones for _ in cone.entries]
        yield ~np.isfinite(stage.cones.b), of_rows(rows_of_entries), "keeps the row from being a second-order cone"
    own = {column: j for j, column in enumerate(part.own.tolist())}
    for cone in (cone for each in layout.stages for cone in each.cones):
        for column, direction, apex in (head for head in cone.heads if head.column in own):
            side, bounds = ("lower", lower) if direction > 0 else ("upper", upper)
            beyond = direction * (bounds[..., own[column], None] - apex) < -ROUNDING * abs(apex)
            entry = Entry(side, column=column)
            yield beyond, always(entry), f"is beyond {apex + 0.0:g}, so row {quote(cone.name)} is not a cone"

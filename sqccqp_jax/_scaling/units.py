"""Units for a problem given as matrices.

Scenarios are pooled before the fit, so the work hardly depends on their number.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.targets import largest_to_the
from .._jax.workarounds import materialised
from .._kkt.layout import FlatLayout
from .._problem import INFINITE
from .log_fit import Data, Kind, fit_logs


def pool(values: Float[Array, "#K *shape"]) -> Float[Array, "*shape"]:
    """The mean magnitude over scenarios. Shared data keeps its sign, and so needs no kernel."""
    return values[0] if len(values) == 1 else jnp.abs(values).mean(axis=0)


def estimate_units(layout: FlatLayout) -> tuple[list[Array], list[Array], Array]:
    """The units of each stage's variables, of its general rows, and of the objective.

    The last is NaN if a coefficient is not finite or a right-hand side is not a number.
    """
    widths = [width for stage in layout.stages for width in (stage.size, stage.b.shape[1])]
    starts = np.cumsum([0, *widths])
    parts = list(_data(layout, starts))
    row, column, kind = (
        np.concatenate([np.broadcast_to(part[field], part.magnitude.shape) for part in parts]).astype(dtype)
        for field, dtype in enumerate((np.int32, np.int32, np.int8))
    )
    row = (shared := _shared_units(layout, starts))[row]
    magnitude = materialised(layout.devices.mean(jnp.abs(jnp.concatenate([part.magnitude for part in parts]))))
    logs = fit_logs(Data(row, column, kind, magnitude), starts[-1] + 1)
    logs = logs[shared] if layout.has_cones else logs
    # A product of six units must not overflow.
    widest = largest_to_the(1 / 6, layout.dtype)
    *units, cost = jnp.split(jnp.clip(jnp.exp(logs), 1 / widest, widest)[None], starts[1:], axis=1)
    return units[::2], units[1::2], jnp.where(jnp.isfinite(magnitude.sum()), cost[0, 0], jnp.nan)


def _shared_units(layout: FlatLayout, starts: np.ndarray) -> np.ndarray:
    """For each unit, the one that it equals. Some rows of a cone share theirs."""
    shared = np.arange(starts[-1] + 1, dtype=np.int32)
    for stage, first_row in zip(layout.stages, starts[1::2], strict=False):
        first = first_row + stage.first_cone_row
        shared[first : first_row + stage.linear_rows] = first + stage.cones.table.unit
    return shared


def _data(layout: FlatLayout, starts: np.ndarray) -> Iterator[Data]:
    def finite(rhs: Array) -> Array:
        return jnp.where(jnp.abs(rhs) >= INFINITE, 0, rhs)

    cost = starts[-1]
    stage: Any
    for index, stage in enumerate(layout.stages):
        parents_column, first_column, first_row = starts[2 * index - 2], starts[2 * index], starts[2 * index + 1]
        columns = first_column + np.arange(stage.size)
        matrices = [(stage.A, first_row, first_column, Kind.COEFFICIENT)]
        matrices.append((stage.T, first_row, parents_column, Kind.COEFFICIENT))
        if stage.Q is not None:
            matrices.append((stage.Q.diagonals(), first_row + stage.linear_rows, first_column, Kind.CURVATURE))
        for matrix, top, left, kind in matrices:
            if matrix is not None:
                row, column, magnitude = matrix.pooled_entries()
                yield Data(top + row, left + column, kind, magnitude)
        mass = stage.probability.sum() * (layout.devices.count if first_column else 1)
        if stage.E is not None:
            row, column = np.indices(stage.E.shape[1:]).reshape(2, -1)
            magnitude = layout.scenario_count * jnp.abs(stage.E).mean(axis=0).ravel()
            yield Data(
                starts[1] + layout.expectation_rows.start + row, first_column + column, Kind.COEFFICIENT, magnitude
            )
        yield Data(cost, columns, Kind.COEFFICIENT, mass * pool(stage.q))
        yield Data(cost, columns, Kind.CURVATURE, mass * pool(stage.P.diagonal))
        rows, b = np.arange(stage.b.shape[1]), finite(stage.b)
        one_sided = rows >= stage.equalities
        one_sided[stage.first_cone_row : stage.linear_rows] = ~stage.cones.table.tangential
        met = (b > 0) & one_sided[None]
        yield Data(first_row + rows, 0, Kind.DEMAND, pool(jnp.where(met, 0, b)))
        yield Data(first_row + rows, 0, Kind.ALLOWANCE, pool(jnp.where(met, b, 0)))
        for bound in (stage.lower, stage.upper):
            if bound is not None:
                yield Data(columns, 0, Kind.BOUND, pool(finite(bound)))

"""Units for a problem given as matrices.

They are the scales that bring the logarithms of the data closest to zero: Curtis and Reid's criterion, extended to
costs, right-hand sides and bounds. Its minimiser follows a change of units exactly, which equilibration by norms does
not. Scenarios are pooled first, so the work hardly depends on their number.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._knobs import E
from .._newton.stage import INFINITE
from .._newton.system import Layout, Units

_BOUND_WEIGHT = 0.02  # Bounds are often far looser than the solution, so they count only where little else does.
_RIDGE = 1e-6
_REFITS = 3
_OUTLIER = 4.0  # A datum this far from the fit, in its logarithm, has half its weight in the next.
_MAX_STEPS = 50


class _Data(NamedTuple):
    """Numbers that would be near 1 when multiplied by (unit of `column`)^power / (unit of `row`)."""

    row: Int[Array, "data"]
    column: Int[Array, "data"]
    magnitude: Float[Array, "data"]
    power: Any = 1.0
    weight: Any = 1.0


def estimate_units(layout: Layout) -> tuple[list[Array], list[Array], Array]:
    """The units of each stage's variables, of its general rows, and of the objective."""
    widths = [width for stage in layout.stages for width in (stage.size, stage.b.shape[1])]
    starts = np.cumsum([0, *widths])
    parts = [jnp.broadcast_arrays(*data) for data in _data(layout, starts)]
    data = _Data(*(jnp.concatenate(field) for field in zip(*parts, strict=True)))
    logs = _fit(data._replace(magnitude=layout.devices.mean(data.magnitude)), starts[-1] + 1)
    reach = np.log(float(jnp.finfo(layout.dtype).max)) / 6
    *units, cost = jnp.split(jnp.exp(jnp.clip(logs, -reach, reach))[None], starts[1:], axis=1)
    return units[::2], units[1::2], cost[0, 0]


def _data(layout: Layout, starts: np.ndarray) -> Iterator[_Data]:
    def pooled(values: Array) -> Array:
        return jnp.where(jnp.abs(values) < INFINITE, jnp.abs(values), 0).mean(axis=0)

    def entries(row: Any, column: Any, magnitude: Array, power: float = 1.0, weight: float = 1.0) -> _Data:
        indices = (jnp.asarray(index, jnp.int32) for index in (row, column))
        return _Data(*indices, magnitude, *(jnp.asarray(value, layout.dtype) for value in (power, weight)))

    cost = starts[-1]
    stage: Any
    for stage, first_column, first_row in zip(layout.stages, starts[::2], starts[1::2], strict=False):
        columns = first_column + np.arange(stage.size)
        matrices = [(stage.A, first_row, first_column, 1), (stage.T, first_row, 0, 1)]
        if stage.Q is not None:
            matrices.append((stage.Q.diagonals(), first_row + stage.linear_rows, first_column, 2))
        for matrix, top, left, power in matrices:
            if matrix is not None:
                row, column, magnitude = matrix.pooled_entries()
                yield entries(top + row, left + column, magnitude, power, 1.0 if power == 1 else E("WQ", 0.05))
        mass = stage.weight.sum() * (layout.devices.count if first_column else 1)
        yield entries(cost, columns, mass * pooled(stage.q))
        yield entries(cost, columns, mass * pooled(stage.P.diagonal), power=2, weight=E("WP", 0.02))
        yield entries(first_row + np.arange(stage.b.shape[1]), 0, pooled(stage.b), power=0, weight=E("WB", 1))
        for bound in (stage.lower, stage.upper):
            if bound is not None:
                yield entries(columns, 0, pooled(bound), power=0, weight=_BOUND_WEIGHT)


def _fit(data: _Data, size: int) -> Float[Array, "size"]:
    """Iteratively reweighted least squares, so that a loose limit or a stray tiny entry does not drag the rest."""
    present = (data.magnitude > 0) & (data.magnitude < jnp.inf)
    terms = jax.ops.segment_sum((present & (data.power > 0)).astype(data.magnitude.dtype), data.row, size)
    target = -jnp.log(
        jnp.where(
            present, data.magnitude / jnp.where(data.power == 0, jnp.maximum(terms[data.row], 1) ** E("NZ", 0.5), 1), 1
        )
    )
    ends = jnp.concatenate([data.column, data.row])

    def scaling(logs: Array) -> Array:
        return data.power * logs[data.column] - logs[data.row]

    def gather(at_columns: Array, at_rows: Array) -> Array:
        return jax.ops.segment_sum(jnp.concatenate([at_columns, at_rows]), ends, size)

    def refit(fits: Array, logs: Array) -> Array:
        misfit = jnp.where(fits > 0, (scaling(logs) - target) / _OUTLIER, 0)
        weight = jnp.where(present, data.weight, 0) / (1 + misfit**2)
        diagonal = gather(weight * data.power**2, weight) + _RIDGE

        def normal(logs: Array) -> Array:
            force = weight * scaling(logs)
            return gather(data.power * force, -force) + _RIDGE * logs

        force = weight * (target - scaling(logs))
        return logs + _conjugate_gradients(normal, gather(data.power * force, -force) - _RIDGE * logs, diagonal)

    return jax.lax.fori_loop(0, _REFITS, refit, jnp.zeros(size, target.dtype))


def _conjugate_gradients(matrix: Any, rhs: Array, diagonal: Array) -> Array:
    """Unlike the library's, this stops on an absolute test, once no logarithm would move by much."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, solution, residual, search, last_energy = state
        energy = jnp.sum(residual**2 / diagonal)
        search = residual / diagonal + energy / last_energy * search
        image = matrix(search)
        length = energy / jnp.sum(search * image)
        return count + 1, solution + length * search, residual - length * image, search, energy

    def unsettled(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_STEPS) & (jnp.abs(state[2] / diagonal).max() > 1e-3)

    zero = jnp.zeros_like(rhs)
    return jax.lax.while_loop(unsettled, step, (jnp.asarray(0), zero, rhs, zero, jnp.ones((), rhs.dtype)))[1]

"""Units for a problem given as matrices.

They are the scales that bring the logarithms of the data closest to zero: Curtis and Reid's criterion, extended to
costs, right-hand sides and bounds. Its minimiser follows a change of units exactly, which equilibration by norms does
not. Scenarios are pooled first, so the work hardly depends on their number.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._newton.layout import Layout
from .._problem import INFINITE
from .dense_matrix import pool

_BOUND_WEIGHT = 0.02  # Bounds are often far looser than the solution, so they count only where little else does.
_RIDGE = 1e-6
_REFITS = 3
_OUTLIER = 4.0  # A datum this far from the fit, in its logarithm, has half its weight in the next.
_MAX_STEPS = 50


_CURVATURE_WEIGHT = 0.02  # Curvature only caps a variable, and a slight one says little about its size.

# The kinds of datum, by the power of their variable's unit and by their weight in the fit.
_COEFFICIENT, _CURVATURE, _LIMIT, _BOUND = range(4)
_POWERS, _WEIGHTS = (1.0, 2.0, 0.0, 0.0), (1.0, _CURVATURE_WEIGHT, 1.0, _BOUND_WEIGHT)


class _Data(NamedTuple):
    """Numbers that would be near 1 when multiplied by a power of the unit of `column` and divided by that of `row`."""

    row: Any
    column: Any
    kind: Any
    magnitude: Float[Array, "data"]


def estimate_units(layout: Layout) -> tuple[list[Array], list[Array], Array]:
    """The units of each stage's variables, of its general rows, and of the objective.

    The last is NaN if a coefficient is not finite or a limit is not a number.
    """
    widths = [width for stage in layout.stages for width in (stage.size, stage.b.shape[1])]
    starts = np.cumsum([0, *widths])
    parts = list(_data(layout, starts))
    row, column, kind = (
        np.concatenate([np.broadcast_to(part[field], part.magnitude.shape) for part in parts]).astype(dtype)
        for field, dtype in enumerate((np.int32, np.int32, np.int8))
    )
    magnitude = layout.devices.mean(jnp.abs(jnp.concatenate([part.magnitude for part in parts])))
    magnitude = jax.lax.optimization_barrier(magnitude)  # XLA would compile a sum for each part.
    logs = _fit(_Data(row, column, kind, magnitude), starts[-1] + 1)
    reach = math.log(jnp.finfo(layout.dtype).max) / 6
    *units, cost = jnp.split(jnp.exp(jnp.clip(logs, -reach, reach))[None], starts[1:], axis=1)
    return units[::2], units[1::2], jnp.where(jnp.isfinite(magnitude.sum()), cost[0, 0], jnp.nan)


def _data(layout: Layout, starts: np.ndarray) -> Iterator[_Data]:
    def pooled(limits: Array) -> Array:
        return pool(jnp.where(jnp.abs(limits) >= INFINITE, 0, limits))

    cost = starts[-1]
    stage: Any
    for stage, first_column, first_row in zip(layout.stages, starts[::2], starts[1::2], strict=False):
        columns = first_column + np.arange(stage.size)
        matrices = [(stage.A, first_row, first_column, _COEFFICIENT), (stage.T, first_row, 0, _COEFFICIENT)]
        if stage.Q is not None:
            matrices.append((stage.Q.diagonals(), first_row + stage.linear_rows, first_column, _CURVATURE))
        for matrix, top, left, kind in matrices:
            if matrix is not None:
                row, column, magnitude = matrix.pooled_entries()
                yield _Data(top + row, left + column, kind, magnitude)
        mass = stage.weight.sum() * (layout.devices.count if first_column else 1)
        yield _Data(cost, columns, _COEFFICIENT, mass * pool(stage.q))
        yield _Data(cost, columns, _CURVATURE, mass * pool(stage.P.diagonal))
        yield _Data(first_row + np.arange(stage.b.shape[1]), 0, _LIMIT, pooled(stage.b))
        for bound in (stage.lower, stage.upper):
            if bound is not None:
                yield _Data(columns, 0, _BOUND, pooled(bound))


def _fit(data: _Data, size: int) -> Float[Array, "size"]:
    """Iteratively reweighted least squares, so that a loose limit or a stray tiny entry does not drag the rest."""
    dtype, present = data.magnitude.dtype, (data.magnitude > 0) & (data.magnitude < jnp.inf)
    power, trust = (jnp.asarray(table, dtype)[data.kind] for table in (_POWERS, _WEIGHTS))
    ends = np.concatenate([data.column, data.row])
    # A limit is met by the sum of its row's terms, so it is larger than any one of them.
    terms = jax.ops.segment_sum((present & (power > 0)).astype(dtype), data.row, size)[data.row]
    target = -jnp.log(jnp.where(present, data.magnitude / jnp.sqrt(jnp.where(power > 0, 1, jnp.maximum(terms, 1))), 1))

    def scaling(logs: Array) -> Array:
        return power * logs[data.column] - logs[data.row]

    def gather(at_columns: Array, at_rows: Array) -> Array:
        return jax.ops.segment_sum(jnp.concatenate([at_columns, at_rows]), ends, size)

    def refit(fits: Array, logs: Array) -> Array:
        misfit = jnp.where(fits > 0, (scaling(logs) - target) / _OUTLIER, 0)
        weight = jnp.where(present, trust, 0) / (1 + misfit**2)
        diagonal = gather(weight * power**2, weight) + _RIDGE

        def normal(logs: Array) -> Array:
            force = weight * scaling(logs)
            return gather(power * force, -force) + _RIDGE * logs

        force = weight * (target - scaling(logs))
        return logs + _conjugate_gradients(normal, gather(power * force, -force) - _RIDGE * logs, diagonal)

    return jax.lax.fori_loop(0, _REFITS, refit, jnp.zeros(size, target.dtype))


def _conjugate_gradients(matrix: Any, rhs: Array, diagonal: Array) -> Array:
    """Unlike the library's, this stops on an absolute test, once no logarithm would move by much."""

    def step(state: Any) -> Any:
        count, solution, residual, search, last_energy = state
        energy = jnp.sum(residual**2 / diagonal)
        search = residual / diagonal + energy / last_energy * search
        image = matrix(search)
        length = energy / jnp.sum(search * image)
        return count + 1, solution + length * search, residual - length * image, search, energy

    def unsettled(state: Any) -> Array:
        return (state[0] < _MAX_STEPS) & (jnp.abs(state[2] / diagonal).max() > 1e-3)

    zero = jnp.zeros_like(rhs)
    return jax.lax.while_loop(unsettled, step, (jnp.asarray(0), zero, rhs, zero, jnp.ones((), rhs.dtype)))[1]

"""The scales of rows and columns that bring the logarithms of some data closest to zero.

This is Curtis and Reid's criterion. Its minimiser follows a change of units exactly, which equilibration by norms does
not. But 1e-17 is far from 1 in its logarithm, so it is refitted with less weight on data that is negligible or loose.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Kind(enum.IntEnum):
    COEFFICIENT = 0
    CURVATURE = 1
    DEMAND = 2
    """A right-hand side that the origin does not meet."""
    ALLOWANCE = 3
    """One that it meets, which may be loose."""
    BOUND = 4


# By kind. Curvature only caps a variable, and bounds are often far looser than the solution, so they count only where
# little else does.
_POWERS, _TRUST = (1.0, 2.0, 0.0, 0.0, 0.0), (1.0, 0.02, 1.0, 1.0, 0.05)

_RIDGE = 1e-6
_FITS = 4
_MAX_STEPS = 50

# These are differences of natural logarithms.
_OUTLIER = 4.0
"""A datum this far from the fit has half its weight in the next."""
_DRAGGED = 6.0
"""A first fit that leaves a coefficient this far above it was dragged down by tiny ones."""
_SMALL_TERM, _ODD_LIMIT = 4.0, 6.0
"""The distances from the data that matter at which weights begin to fall."""
_LOOSEST = 23.0
"""Demands this far below the largest right-hand side are taken for rounding errors."""


class Data(NamedTuple):
    """Numbers that would be near 1 when multiplied by a power of the unit of `column` and divided by that of `row`."""

    row: Any
    column: Any
    kind: Any
    magnitude: Float[Array, "data"]


def fit_logs(data: Data, size: int) -> Float[Array, "size"]:
    """The logarithms of the units, by iteratively reweighted least squares."""
    dtype, present = data.magnitude.dtype, (data.magnitude > 0) & (data.magnitude < jnp.inf)
    power, trust = (jnp.asarray(table, dtype)[data.kind] for table in (_POWERS, _TRUST))
    ends = np.concatenate([data.column, data.row])
    # A limit is met by the sum of its row's terms, so it is larger than any one of them.
    terms = jax.ops.segment_sum((present & (power > 0)).astype(dtype), data.row, size)[data.row]
    target = -jnp.log(jnp.where(present, data.magnitude / jnp.sqrt(jnp.where(power > 0, 1, jnp.maximum(terms, 1))), 1))

    def scaling(logs: Array) -> Array:
        return power * logs[data.column] - logs[data.row]

    def gather(at_columns: Array, at_rows: Array) -> Array:
        return jax.ops.segment_sum(jnp.concatenate([at_columns, at_rows]), ends, size)

    def refit(fits: Array, logs: Array) -> Array:
        misfit = scaling(logs) - target
        # After a fit that was dragged, the user's own units are the better place to judge what is negligible.
        dragged = (fits == 1) & (jnp.where(present & (data.kind == Kind.COEFFICIENT), misfit, 0).max() > _DRAGGED)
        logs, misfit = jnp.where(dragged, 0, logs), jnp.where(dragged, -target, misfit)
        outlying = jnp.where(dragged, 0, misfit / _OUTLIER)
        share = jnp.exp(-_irrelevance(data, present, misfit, size)) / (1 + outlying**2)
        weight = jnp.where(present, trust * jnp.where(fits > 0, share, 1), 0)
        diagonal = gather(weight * power**2, weight) + _RIDGE

        def normal(logs: Array) -> Array:
            force = weight * scaling(logs)
            return gather(power * force, -force) + _RIDGE * logs

        force = -weight * misfit
        return logs + _conjugate_gradients(normal, gather(power * force, -force) - _RIDGE * logs, diagonal)

    return jax.lax.fori_loop(0, _FITS, refit, jnp.zeros(size, target.dtype))


def _irrelevance(data: Data, present: Array, misfit: Array, size: int) -> Float[Array, "data"]:
    """The logarithm of the factor by which each datum's weight falls.

    A term matters if it is large in its row, or as large there as any in its column is. A right-hand side matters if,
    beside its row's largest term, it is about as large as the largest demand.
    """
    term = present & (data.kind <= Kind.CURVATURE)

    def largest_term(values: Array, groups: np.ndarray) -> Array:
        return jax.ops.segment_max(jnp.where(term, values, -jnp.inf), groups, size)[groups]

    in_row = misfit - largest_term(misfit, data.row)
    limit = present & np.isin(data.kind, (Kind.DEMAND, Kind.ALLOWANCE)) & (in_row < jnp.inf)
    demand = jnp.where(limit & (data.kind == Kind.DEMAND), in_row, -jnp.inf).max()
    noise = jnp.where(limit, in_row, -jnp.inf).max() - _LOOSEST
    of_limits = jnp.where(demand > noise, jnp.abs(in_row - demand), noise - in_row) - _ODD_LIMIT
    of_terms = largest_term(in_row, data.column) - in_row - _SMALL_TERM
    return jnp.maximum(jnp.where(term, of_terms, jnp.where(limit, of_limits, 0)), 0)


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

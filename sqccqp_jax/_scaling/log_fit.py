"""The scales of rows and columns that bring the logarithms of some data closest to zero.

This is the criterion of Curtis and Reid, "On the automatic scaling of matrices for Gaussian elimination" (1972).
Its minimiser follows a change of units exactly, which equilibration by norms does not. But 1e-17 is far from 1 in its
logarithm, so it is refitted with less weight on data that is negligible or loose.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cones.frame_map import add_at, take
from .._jax import targets
from .._kkt.conjugate_gradients import Map, conjugate_gradients
from .._native.routine import Routine
from .._native.windows import Grouping, Window

# Distances are differences of natural logarithms.
_CURVATURE_TRUST = 0.02  # Curvature only caps a variable, so it counts only where little else does.
_BOUND_TRUST = 0.05  # Bounds are often far looser than the solution.
_FITS = 4  # Each is weighted by the last.
_FIT_RIDGE = 1e-6  # Gives a unit of 1 to what no datum touches.
_FIT_STEPS = 50  # Of conjugate gradients,
_FIT_TOLERANCE = 1e-3  # which stop once no logarithm would move by more than this.
_OUTLIER = 4  # A datum this far from the fit has half its weight in the next.
_DRAGGED = 6  # A first fit that leaves a coefficient this far above it was dragged down by tiny ones.
_SMALL_TERM = 4  # From this far below the terms that matter, a term's weight falls,
_ODD_RHS = 6  # and from this far off the largest demand, a right-hand side's.
_ROUNDING_RHS = 23  # Demands this far below the largest right-hand side are taken for rounding errors.
_DENSE_ENTRIES = 20_000
"""XLA multiplies a matrix of so few as a dense one, which takes one kernel where a sparse one takes three."""
_MANY_DATA = 50_000
"""From so many, it pays to keep some out of the steps of conjugate gradients, though that takes more kernels."""


class Kind(enum.IntEnum):
    COEFFICIENT = 0
    CURVATURE = 1
    DEMAND = 2
    """A right-hand side that the origin does not meet."""
    ALLOWANCE = 3
    """One that it meets, which may be loose."""
    BOUND = 4


class Data(NamedTuple):
    """Numbers that would be near 1 when multiplied by a power of the unit of `column` and divided by that of `row`."""

    row: Any
    column: Any
    kind: Any
    magnitude: Float[Array, "data"]


def fit_logs(data: Data, size: int) -> Float[Array, "size"]:
    """The logarithms of the units, by iteratively reweighted least squares."""
    dtype, present = data.magnitude.dtype, (data.magnitude > 0) & (data.magnitude < jnp.inf)
    powers, trusts = (1, 2, 0, 0, 0), (1, _CURVATURE_TRUST, 1, 1, _BOUND_TRUST)
    power, trust = (np.array(by_kind, dtype)[data.kind] for by_kind in (powers, trusts))
    scaling, adjoint = _incidence(data.row, data.column, power, -np.ones_like(power), size)
    _, squared_adjoint = _incidence(data.row, data.column, power**2, np.ones_like(power), size)
    # Data without a power concern one unit each, and so add only to the diagonal of the normal equations.
    apart = (power == 0) & (len(power) > _MANY_DATA)
    ties = np.flatnonzero(~apart)
    incidence = _incidence_by_routine if apart.any() and targets.current().planned else _incidence
    of_ties, from_ties = incidence(data.row[ties], data.column[ties], power[ties], -np.ones_like(power[ties]), size)
    # A right-hand side is met by the sum of its row's terms, so it is larger than any one of them.
    terms = jax.ops.segment_sum((present & (power > 0)).astype(dtype), data.row, size)[data.row]
    target = -jnp.log(jnp.where(present, data.magnitude / jnp.sqrt(jnp.where(power > 0, 1, jnp.maximum(terms, 1))), 1))

    def refit(fits: Array, logs: Array) -> Array:
        misfit = scaling(logs) - target
        # After a fit that was dragged, the user's own units are the better place to judge what is negligible.
        dragged = (fits == 1) & (jnp.where(present & (data.kind == Kind.COEFFICIENT), misfit, 0).max() > _DRAGGED)
        logs, misfit = jnp.where(dragged, 0, logs), jnp.where(dragged, -target, misfit)
        outlying = jnp.where(dragged, 0, misfit / _OUTLIER)
        share = jnp.exp(-_irrelevance(data, present, misfit, size)) / (1 + outlying**2)
        weight = jnp.where(present, trust * jnp.where(fits > 0, share, 1), 0)
        diagonal, tying = squared_adjoint(weight) + _FIT_RIDGE, take(weight, ties)
        alone = _FIT_RIDGE + (jax.ops.segment_sum(jnp.where(apart, weight, 0), data.row, size) if apart.any() else 0)

        def normal(logs: Array) -> Array:
            return from_ties(tying * of_ties(logs)) + alone * logs

        change, _ = conjugate_gradients(
            normal,
            adjoint(-weight * misfit) - _FIT_RIDGE * logs,
            _FIT_TOLERANCE,
            _FIT_STEPS,
            precondition=lambda residual: residual / diagonal,
            error_of=lambda residual: jnp.abs(residual / diagonal).max(keepdims=True),
        )
        return logs + change

    return jax.lax.fori_loop(0, _FITS, refit, jnp.zeros(size, target.dtype))


def _incidence(
    row: np.ndarray, column: np.ndarray, at_column: np.ndarray, at_row: np.ndarray, size: int
) -> tuple[Map, Map]:
    """The product by a matrix with these two entries for each datum, and by its transpose."""
    if len(at_row) * size <= _DENSE_ENTRIES and not targets.current().planned:
        matrix = np.zeros((len(at_row), size), at_row.dtype)
        for ends, values in ((column, at_column), (row, at_row)):
            matrix[np.arange(len(matrix)), ends] += values
        return lambda logs: jnp.dot(logs, matrix.T), lambda force: jnp.dot(force, matrix)
    ends = np.concatenate([column, row])
    return (
        lambda logs: at_column * take(logs, column) + at_row * take(logs, row),
        lambda force: add_at(jnp.zeros(size, force.dtype), ends, jnp.concatenate([at_column * force, at_row * force])),
    )


def _incidence_by_routine(
    row: np.ndarray, column: np.ndarray, at_column: np.ndarray, at_row: np.ndarray, size: int
) -> tuple[Map, Map]:
    """It sums in registers, where a scatter would wait for memory. Its tables pay only if it is used often."""
    values, which = np.unique(np.concatenate([at_column, at_row]), return_inverse=True)
    datum, ends = np.tile(np.arange(len(row)), 2), np.concatenate([column, row])

    def product(rows: np.ndarray, columns: np.ndarray, height: int, vector: Array) -> Array:
        r = Routine(Grouping(1, vector.dtype))
        a, b = (r.read(Window.by_scenario(jnp.asarray(each)[None])) for each in (values, vector))
        r.sparse_matvec(r.result(height), rows, a, which, b, columns)
        return r.run()[0].vector

    return functools.partial(product, datum, ends, len(row)), functools.partial(product, ends, datum, size)


def _irrelevance(data: Data, present: Array, misfit: Array, size: int) -> Float[Array, "data"]:
    """The logarithm of the factor by which each datum's weight falls.

    A term matters if it is large in its row, or as large there as any in its column is. A right-hand side matters if,
    beside its row's largest term, it is about as large as the largest demand.
    """
    term = present & np.isin(data.kind, (Kind.COEFFICIENT, Kind.CURVATURE))

    def largest_term(values: Array, groups: np.ndarray) -> Array:
        return jax.ops.segment_max(jnp.where(term, values, -jnp.inf), groups, size)[groups]

    in_row = misfit - largest_term(misfit, data.row)
    rhs = present & np.isin(data.kind, (Kind.DEMAND, Kind.ALLOWANCE)) & (in_row < jnp.inf)
    demand = jnp.where(rhs & (data.kind == Kind.DEMAND), in_row, -jnp.inf).max()
    noise = jnp.where(rhs, in_row, -jnp.inf).max() - _ROUNDING_RHS
    of_rhs = jnp.where(demand > noise, jnp.abs(in_row - demand), noise - in_row) - _ODD_RHS
    of_terms = largest_term(in_row, data.column) - in_row - _SMALL_TERM
    return jnp.maximum(jnp.where(term, of_terms, jnp.where(rhs, of_rhs, 0)), 0)

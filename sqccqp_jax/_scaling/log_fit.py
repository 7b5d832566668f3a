"""The scales of rows and columns that bring the logarithms of some data closest to zero.

This is the criterion of Curtis and Reid, "On the automatic scaling of matrices for Gaussian elimination" (1972).
Its minimiser follows a change of units exactly, which equilibration by norms does not. But 1e-17 is far from 1 in its
logarithm, so it is refitted with less weight on data that is negligible or loose.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kkt.conjugate_gradients import conjugate_gradients
from .._settings import settings_for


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
    settings = settings_for(dtype)
    powers, trusts = (1, 2, 0, 0, 0), (1, settings.curvature_trust, 1, 1, settings.bound_trust)
    power, trust = (jnp.asarray(by_kind, dtype)[data.kind] for by_kind in (powers, trusts))
    ends = np.concatenate([data.column, data.row])
    # A right-hand side is met by the sum of its row's terms, so it is larger than any one of them.
    terms = jax.ops.segment_sum((present & (power > 0)).astype(dtype), data.row, size)[data.row]
    target = -jnp.log(jnp.where(present, data.magnitude / jnp.sqrt(jnp.where(power > 0, 1, jnp.maximum(terms, 1))), 1))

    def scaling(logs: Array) -> Array:
        return power * logs[data.column] - logs[data.row]

    def gather(at_columns: Array, at_rows: Array) -> Array:
        return jax.ops.segment_sum(jnp.concatenate([at_columns, at_rows]), ends, size)

    def refit(fits: Array, logs: Array) -> Array:
        misfit = scaling(logs) - target
        # After a fit that was dragged, the user's own units are the better place to judge what is negligible.
        dragged = (fits == 1) & (
            jnp.where(present & (data.kind == Kind.COEFFICIENT), misfit, 0).max() > settings.dragged
        )
        logs, misfit = jnp.where(dragged, 0, logs), jnp.where(dragged, -target, misfit)
        outlying = jnp.where(dragged, 0, misfit / settings.outlier)
        share = jnp.exp(-_irrelevance(data, present, misfit, size)) / (1 + outlying**2)
        weight = jnp.where(present, trust * jnp.where(fits > 0, share, 1), 0)
        diagonal = gather(weight * power**2, weight) + settings.fit_ridge

        def normal(logs: Array) -> Array:
            force = weight * scaling(logs)
            return gather(power * force, -force) + settings.fit_ridge * logs

        force = -weight * misfit
        change, _ = conjugate_gradients(
            normal,
            gather(power * force, -force) - settings.fit_ridge * logs,
            settings.fit_tolerance,
            settings.fit_steps,
            precondition=lambda residual: residual / diagonal,
            error_of=lambda residual: jnp.abs(residual / diagonal).max(keepdims=True),
        )
        return logs + change

    return jax.lax.fori_loop(0, settings.fits, refit, jnp.zeros(size, target.dtype))


def _irrelevance(data: Data, present: Array, misfit: Array, size: int) -> Float[Array, "data"]:
    """The logarithm of the factor by which each datum's weight falls.

    A term matters if it is large in its row, or as large there as any in its column is. A right-hand side matters if,
    beside its row's largest term, it is about as large as the largest demand.
    """
    settings, term = settings_for(misfit.dtype), present & np.isin(data.kind, (Kind.COEFFICIENT, Kind.CURVATURE))

    def largest_term(values: Array, groups: np.ndarray) -> Array:
        return jax.ops.segment_max(jnp.where(term, values, -jnp.inf), groups, size)[groups]

    in_row = misfit - largest_term(misfit, data.row)
    rhs = present & np.isin(data.kind, (Kind.DEMAND, Kind.ALLOWANCE)) & (in_row < jnp.inf)
    demand = jnp.where(rhs & (data.kind == Kind.DEMAND), in_row, -jnp.inf).max()
    noise = jnp.where(rhs, in_row, -jnp.inf).max() - settings.rounding_rhs
    of_rhs = jnp.where(demand > noise, jnp.abs(in_row - demand), noise - in_row) - settings.odd_rhs
    of_terms = largest_term(in_row, data.column) - in_row - settings.small_term
    return jnp.maximum(jnp.where(term, of_terms, jnp.where(rhs, of_rhs, 0)), 0)

"""Sums of squares, taken back out of the cones in which CVXPY writes them.

CVXPY states |u|² ≤ c t, for a constant c, as |(c − t, 2u)| ≤ c + t. Rounding then loses whichever of c and t is far
the smaller. So such a cone becomes the quadratic row |2u|² / 4c ≤ t, which is the same in any units.

A quadratic row's matrix must be constant and within its stage. So an entry of u that is not a plain multiple of one of
the stage's variables gets a new variable, and its row of the cone becomes the equality that defines that.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from ._conic import ConicForm, Entries, Squares, constants, has_parameters
from ._staging import Staging


def with_quadratic_rows(form: ConicForm, staging: Staging) -> tuple[ConicForm, Staging]:
    """Rows are kept in the order of their kinds, and new variables come last."""
    (m, n), linear, cone = form.shape, form.equalities + form.inequalities, form.cone_of_row
    heads, signs, c = _rotated_cones(form)
    if not heads.size:
        return form, staging
    in_these = np.isin(cone, cone[heads])
    squared = np.setdiff1d(np.flatnonzero(in_these), np.r_[heads, heads + 1])
    plain, column, factor = _plain_rows(form, staging, squared)
    copied = squared[~plain]
    added = n + np.arange(copied.size)
    column[~plain] = added

    # Each new row is an old one, but for the t of each cone, which is half the difference of its first two.
    others = np.flatnonzero(~in_these[linear:]) + linear
    order = np.r_[: form.equalities, copied, form.equalities : linear, others, heads]
    quadratic = order.size - heads.size + np.arange(heads.size)
    weights = np.r_[np.ones(order.size - heads.size), np.full(heads.size, 0.5), -signs / 2]
    mixing = sp.csr_array((weights, (np.r_[: order.size, quadratic], np.r_[order, heads + 1])), (order.size, m))
    renumbered = np.zeros(m, int)
    renumbered[order] = np.arange(order.size)

    A, owner = _mixed(mixing, form.A), np.searchsorted(cone[heads], cone[squared])
    # With w for the new variable, 2w is the row's value, so that w is the user's own expression.
    defining = Entries(renumbered[copied], added, constants(np.full(added.size, 2.0), form.b.shape[1]))
    form = dataclasses.replace(
        form.widened(added.size),
        A=A.joined(defining),
        b=mixing @ form.b,
        equalities=form.equalities + copied.size,
        cone_sizes=form.cone_sizes[~np.isin(linear + np.arange(form.cone_sizes.size), cone[heads])],
        squares=Squares(heads.size, owner, column, np.where(plain, factor, 2) ** 2 / (2 * c[owner])),
        rows={name: renumbered[rows] for name, rows in form.rows.items()},
    )
    return form, Staging(np.r_[staging.columns, staging.rows[copied]], staging.rows[order], staging.expectation[order])


def _rotated_cones(form: ConicForm) -> tuple[Int[np.ndarray, "k"], Float[np.ndarray, "k"], Float[np.ndarray, "k"]]:
    """The first rows of the cones in which that row, plus a sign times the next, is a constant 2c > 0; the signs; c.

    A cone that the user wrote stays one, since its dual is wanted.
    """
    heads = form.equalities + form.inequalities + np.cumsum(form.cone_sizes) - form.cone_sizes
    heads = heads[(form.cone_sizes > 2) & ~form.rows_of(form.rows)[heads]]
    signs, c, index = np.zeros(heads.size), np.zeros(heads.size), np.arange(heads.size)
    for sign in (1, -1):
        entries = np.repeat([0.5, sign / 2], heads.size), (np.r_[index, index], np.r_[heads, heads + 1])
        mean = sp.csr_array(entries, (heads.size, form.shape[0]))
        b = mean @ form.b
        value = b[:, [-1]].toarray().ravel()
        fixed = (value > 0) & ~has_parameters(b) & ~np.isin(index, _mixed(mean, form.A).row)
        signs[fixed], c[fixed] = sign, value[fixed]
    return heads[signs != 0], signs[signs != 0], c[signs != 0]


def _plain_rows(form: ConicForm, staging: Staging, rows: Int[np.ndarray, "k"]) -> tuple[np.ndarray, ...]:
    """Whether each of these rows is a constant times one variable of its own stage; that variable; the constant."""
    A, m = form.A, form.shape[0]
    alone = (np.bincount(A.row, minlength=m) == 1) & (np.diff(form.b.indptr) == 0)
    own_stage = staging.rows[A.row] == staging.columns[A.column]
    A = A.where(alone[A.row] & own_stage & ~has_parameters(A.coefficients))
    column, factor = np.zeros(m, int), np.zeros(m)
    column[A.row], factor[A.row] = A.column, A.coefficients[:, [-1]].toarray().ravel()
    return factor[rows] != 0, column[rows], factor[rows]


def _mixed(mixing: sp.csr_array, A: Entries) -> Entries:
    """The entries of the product, without those that cancel."""
    terms, width = mixing[:, A.row].tocoo(), A.column.max(initial=0) + 1
    positions, entry = np.unique(terms.row.astype(np.int64) * width + A.column[terms.col], return_inverse=True)
    coefficients = sp.csr_array((terms.data, (entry, terms.col)), (positions.size, A.row.size)) @ A.coefficients
    coefficients.eliminate_zeros()
    return Entries(*np.divmod(positions, width), coefficients).where(np.diff(coefficients.indptr) > 0)

"""Copies of variables, carried down the tree to the rows and costs that need them.

A node's rows reach only its own variables and its parent's, and its cost only its own. So a variable that is used
further down has a copy in each stage on the way, which an equality holds to the one above.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from ._conic import ConicForm, Entries, constants
from ._staging import Staging, components, known_at, latest


def with_copies(
    form: ConicForm, staging: Staging, revealed: Int[np.ndarray, "inputs"], average_root: bool
) -> tuple[ConicForm, Staging]:
    """The copies are the last columns, and their rows the last equalities.

    A cost that is revealed after its variable is decided goes on a copy, unless that is the root's and `average_root`.
    Further down, a mean would divide by the node's probability, which may be 0.
    """
    (m, n), A, P, own = form.shape, form.A, form.P, staging.columns
    # A block of P moves whole, since a part of it may not be convex.
    block = components((P.row, P.column), n)
    linear = np.maximum(own, known_at(form.q, revealed))
    curved = np.maximum(own, latest(block[P.column], known_at(P.coefficients, revealed), n)[block])
    if average_root:
        linear, curved = np.where(own == 0, 0, linear), np.where(own == 0, 0, curved)
    above = staging.rows[A.row] - 1
    counts = np.maximum.reduce([linear, curved, latest(A.column, above, n)]) - own
    if not counts.any():
        return form, staging
    first_copy = n + np.cumsum(counts) - counts

    def at(columns: Int[np.ndarray, "k"], stages: Int[np.ndarray, "k"]) -> Int[np.ndarray, "k"]:
        """The columns that stand for these in those stages."""
        return np.where(stages > own[columns], first_copy[columns] + stages - own[columns] - 1, columns)

    originals, count = np.repeat(np.arange(n), counts), int(counts.sum())
    copies, ties = n + np.arange(count), form.equalities + np.arange(count)
    stages = own[originals] + 1 + copies - first_copy[originals]
    renumbered = np.arange(m) + count * (np.arange(m) >= form.equalities)
    signs = constants(np.repeat([1.0, -1.0], count), form.b.shape[1])
    tying = Entries(np.r_[ties, ties], np.r_[copies, at(originals, stages - 1)], signs)
    form = dataclasses.replace(
        form.widened(count),
        P=P._replace(row=at(P.row, curved[P.row]), column=at(P.column, curved[P.column])),
        q=_placed(form.q, at(np.arange(n), linear), n + count),
        A=Entries(renumbered[A.row], at(A.column, above), A.coefficients).joined(tying),
        b=_placed(form.b, renumbered, m + count),
        equalities=form.equalities + count,
        rows={name: renumbered[rows] for name, rows in form.rows.items()},
    )
    rows = np.insert(staging.rows, ties[0], stages)
    return form, Staging(np.r_[own, stages], rows, np.insert(staging.expectation, ties[0], np.zeros(count, bool)))


def _placed(coefficients: sp.csr_array, places: Int[np.ndarray, "numbers"], size: int) -> sp.csr_array:
    terms = coefficients.tocoo()
    return sp.csr_array((terms.data, (places[terms.row], terms.col)), (size, terms.shape[1]))

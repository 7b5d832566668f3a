"""The stage to which each column and row of one path's cone program belongs."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import connected_components

from ._conic import ConicForm
from ._model import Model


class Staging(NamedTuple):
    """A row of the root that has random data holds in expectation, and takes the mean of that data."""

    columns: Int[np.ndarray, "columns"]
    rows: Int[np.ndarray, "rows"]
    expectation: Bool[np.ndarray, "rows"]
    """The rows of the second stage that join its scenarios."""


def split(model: Model, form: ConicForm, revealed: Int[np.ndarray, "inputs"], bare_root: bool) -> Staging:
    """Puts everything in the first stage at which it is sure to be the same on all paths that go on from a node.

    A bare root has no auxiliary variable, and no cone of CVXPY's making, which might get one as a quadratic row.
    """
    (m, n), A, cone = form.shape, form.A, form.cone_of_row
    known = np.maximum(known_at(form.b, revealed), latest(A.row, known_at(A.coefficients, revealed), m))
    columns = np.zeros(n, int)
    for variable in model.problem.variables():
        columns[form.variables[variable.id].indices] = model.stage_of(variable)

    def reached(columns: Int[np.ndarray, "columns"]) -> Int[np.ndarray, "rows"]:
        return latest(A.row, columns[A.column], m)

    auxiliary = ~form.columns_of(form.variables)
    needed = _auxiliary_stages(form, auxiliary, revealed, np.maximum(reached(columns), known))
    if bare_root:
        made = ~form.rows_of(form.rows) & (np.arange(m) >= form.equalities + form.inequalities)
        needed, known = np.maximum(needed, 1), np.maximum(known, made)
    columns = np.where(auxiliary, needed, columns)

    averaged = form.rows_of(model.in_expectation)
    rows = latest(cone, np.maximum(reached(columns), np.where(averaged, 0, known)), m)[cone]
    return Staging(columns, rows, averaged & (rows > 0))


def known_at(coefficients: sp.csr_array, revealed: Int[np.ndarray, "inputs"]) -> Int[np.ndarray, "numbers"]:
    """The stage at which the last parameter of each number is revealed."""
    terms = coefficients.tocoo()
    return latest(terms.row, np.r_[revealed, 0][terms.col], coefficients.shape[0])


def latest(groups: Int[np.ndarray, "k"], stages: Int[np.ndarray, "k"], count: int) -> Int[np.ndarray, "count"]:
    """The last stage in each group, or 0 if it is empty."""
    last = np.zeros(count, int)
    np.maximum.at(last, groups, stages)
    return last


def components(ends: tuple[np.ndarray, np.ndarray], count: int) -> Int[np.ndarray, "count"]:
    """A label for each vertex of a graph with these edges, which those that are connected share."""
    return connected_components(sp.coo_array((np.ones(ends[0].size), ends), (count, count)), directed=False)[1]


def _auxiliary_stages(
    form: ConicForm,
    auxiliary: Bool[np.ndarray, "columns"],
    revealed: Int[np.ndarray, "inputs"],
    rows: Int[np.ndarray, "rows"],
) -> Int[np.ndarray, "columns"]:
    """Auxiliary variables that share a defining row or a quadratic term model one convex function together.

    Once all that such a group depends on is known, one choice of them attains that function on every path from there,
    wherever the user's constraints and objective use it.
    """
    (m, n), A, P, cone = form.shape, form.A, form.P, form.cone_of_row
    defining = ~form.rows_of(form.rows)
    # In a cone of the user's, the only auxiliary variables are the inner means of a power cone with many bases.
    defining[form.equalities + form.inequalities :] = True

    # The graph's vertices are the columns, and then the cones.
    links = defining[A.row] & auxiliary[A.column]
    group = components((np.r_[A.column[links], P.column], np.r_[n + cone[A.row[links]], P.row]), n + m)

    # A random weight counts too: the threshold of `huber` appears nowhere else, yet moves the best choice.
    vertices = np.r_[n + cone[defining], :n, A.column, P.column]
    weights = (known_at(each, revealed) for each in (form.q, A.coefficients, P.coefficients))
    return latest(group[vertices], np.concatenate([rows[defining], *weights]), n + m)[group[:n]]

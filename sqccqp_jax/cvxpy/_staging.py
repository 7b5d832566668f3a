"""Which columns and rows of a scenario's cone program belong to the second stage."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool
from scipy.sparse.csgraph import connected_components

from ._conic import ConicForm, depends_on
from ._model import Model


class Staging(NamedTuple):
    """Rows that are in neither mask belong to the first stage, with the mean of their data."""

    second_columns: Bool[np.ndarray, "columns"]
    second_rows: Bool[np.ndarray, "rows"]
    expectation_rows: Bool[np.ndarray, "rows"]


def split(model: Model, form: ConicForm, random: Bool[np.ndarray, "inputs"]) -> Staging:
    """Leaves as much in the first stage as is sure to be the same in all scenarios."""
    random_rows = depends_on(form.b, random)
    random_rows[form.A.row[depends_on(form.A.coefficients, random)]] = True
    second = form.columns_of(each.id for each in model.problem.variables() if model.is_second_stage(each))
    second |= _second_stage_auxiliaries(form, random, _reached(form, second) | random_rows)

    averaged, reached = form.rows_of(model.in_expectation), _reached(form, second)
    cone = form.cone_of_row
    return Staging(second, np.isin(cone, cone[reached | random_rows]) & ~averaged, reached & averaged)


def _reached(form: ConicForm, columns: Bool[np.ndarray, "columns"]) -> Bool[np.ndarray, "rows"]:
    return np.bincount(form.A.row[columns[form.A.column]], minlength=form.shape[0]) > 0


def _second_stage_auxiliaries(
    form: ConicForm, random: Bool[np.ndarray, "inputs"], varying_rows: Bool[np.ndarray, "rows"]
) -> Bool[np.ndarray, "columns"]:
    """Auxiliary variables that share a defining row or a quadratic term model one convex function together.

    If nothing in such a group varies by scenario, one choice of them attains that function in all scenarios, wherever
    the user's constraints and objective use it.
    """
    (m, n), A, P, cone = form.shape, form.A, form.P, form.cone_of_row
    auxiliary, defining = ~form.columns_of(form.variables), ~form.rows_of(form.rows)
    # In a cone of the user's, the only auxiliary variables are the inner means of a power cone with many bases.
    defining[form.equalities + form.inequalities :] = True

    # The graph's nodes are the columns, and then the cones.
    links = defining[A.row] & auxiliary[A.column]
    ends = np.r_[A.column[links], P.column], np.r_[n + cone[A.row[links]], P.row]
    _, group = connected_components(sp.coo_array((np.ones(ends[0].size), ends), (n + m, n + m)), directed=False)

    # A random weight counts too: the threshold of `huber` appears nowhere else, yet moves the best choice.
    varying = [
        n + cone[defining & varying_rows],
        np.flatnonzero(depends_on(form.q, random)),
        *(matrix.column[depends_on(matrix.coefficients, random)] for matrix in (A, P)),
    ]
    return auxiliary & np.isin(group[:n], group[np.concatenate(varying)])

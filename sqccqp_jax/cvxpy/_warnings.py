"""What a layer says when a solve does not end in `SOLVED`."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

from .._backends.build import faults_of
from .._driver.diagnosis import warn_unless_solved
from .._driver.validation import standardise
from .._solution import Solution, SolverWarning, Status
from ._conflicts import numbered
from ._plan import Plan
from ._values import Values

Warn = Callable[[], None]
"""Gives the warning, if there is one. A public method calls it, so that the warning points to the user's line."""


def in_users_terms(solution: Solution, values: Values, plan: Plan) -> Warn:
    """Of an infeasible problem the solver would name rows that the user has never seen. So this finds the conflict."""
    if np.ndim(solution.status) or int(solution.status) != Status.INFEASIBLE:
        return in_solvers_terms(solution, values, plan)
    relaxed = plan.least_violation(values)
    if int(relaxed.status) == Status.INFEASIBLE:
        cause = "the attributes of the variables and the domains of the atoms leave no point."
    elif int(relaxed.status) in (Status.SOLVED, Status.INACCURATE):
        cause = plan.relaxation.describe(relaxed)
    else:
        cause = "no point meets the constraints. Check them for one scenario at a time."
    return _saying(f"The solve ended as {Status.INFEASIBLE.name}: {cause}")


def in_solvers_terms(solution: Solution, values: Values, plan: Plan) -> Warn:
    """Of a batch it lists only the statuses, so that a failure costs a training step no more work."""
    statuses = np.asarray(solution.status)
    if statuses.ndim == 0:
        return functools.partial(warn_unless_solved, solution, lambda: faults_of(standardise(plan.fill(values))))
    ends = [
        f"as {Status(each).name} in {numbered('problem', np.flatnonzero(statuses == each))}"
        for each in np.setdiff1d(statuses, [Status.SOLVED])
    ]
    if not ends:
        return lambda: None
    return _saying(f"The solve ended {' and '.join(ends)} of the batch. Solve one alone to be told why.")


def _saying(message: str) -> Warn:
    return functools.partial(warnings.warn, message, SolverWarning, stacklevel=2)

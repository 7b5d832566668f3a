"""Telling the user why a solve did not end in `SOLVED`, and what to try."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from .._methods.method import WITH_POINT
from .._solution import Solution, SolverWarning, Status

Faults = Iterable[tuple[str, Any]]
"""Possible faults in the data: a description, and a flag that is shared or has an entry for each scenario."""

_ADVICE = {
    Status.INACCURATE: (
        "the point falls short of `tol`, or leaves in doubt which constraints are active. Loosen `tol`, raise "
        "`max_iter`, or work in float64"
    ),
    Status.MAX_ITERATIONS: "the iteration limit came first. Raise `max_iter`, or loosen `tol`",
    Status.NUMERICAL_ERROR: (
        "progress stopped far from a solution. The constraints may have no interior or the optimum may not be "
        "attained: bound the variables, relax tight constraints, or work in float64"
    ),
    Status.INFEASIBLE: "no point meets the constraints. Relax the rows that have weight in `certificate.duals`",
    Status.UNBOUNDED: "the cost falls without limit. Bound the variables that move in `certificate.x` and `.y`",
}


def warn_unless_solved(solution: Solution, faults: Callable[[], Faults], hint: str = "") -> None:
    """Explains any other status, if it is known: inside a transform it is not."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (solution.status, solution.objective)):
        return
    status = Status(int(solution.status))
    if status != Status.SOLVED:
        advice = _ADVICE.get(status) or f"{_first(faults())}. Correct the data"
        advice += f". {hint}" if hint and status in WITH_POINT else ""
        warnings.warn(f"The solve ended as {status.name}: {advice}.", SolverWarning, stacklevel=3)


def _first(faults: Faults) -> str:
    for cause, bad in faults:
        if np.any(bad):
            return f"{cause} in scenario {np.argmax(bad)}" if np.size(bad) > 1 else cause
    return "`tol`, `smoothing` or a setting of the method is out of range, or the data overflows"

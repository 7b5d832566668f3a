"""What each departure from the textbook method earns: the results with one turned off at a time.

Iterations are summed over three seeds of each family. A *miss* is a problem of `awkward.py` or `planted.py`, in either
precision, that ends without the right status, or a planted one whose solution or gradient is off.
"""

import argparse
import dataclasses
import itertools
import math
import warnings
from unittest import mock

import jax
import numpy as np

import sqccqp_jax as sq
from sqccqp_jax._settings import BY_PRECISION

from .awkward import SHAPES, STATUSES, awkward_case
from .families import dispatch, portfolio, random_qcqp
from .planted import CHANGES, errors_of, planted_case
from .timing import print_table

ABLATIONS = {
    "Nothing": {},
    "First stage's weight": {"first_stage_power": 0},
    "Weights by load": {"load_power": 0},
    "Smaller σ": {"max_centring_factor": 1},
    "Longer last steps": {"final_step_fraction": 0.99},
    "Overshooting": {"overshoot": 1},
    "Recentring": {"recentring": 0},
    "Quadratic correction": {"quadratic_correction": False},
    "Correction at kinks": {"kink_correction": 0},
    "Forecast of one multiplier": {"dual_growth": 1},
    "Forecast of divergence": {"divergence": math.inf},
    "Limit on divergence": {"unexpected_growth": math.inf},
    "Dropping the embedding": {"drop_embedding": False},
    "Cutting the regularisation": {"regularisation_cut": 1},
    "Raising it after noise": {"noisy_solve": math.inf},
    "Scale from curvature": {"curvature_share": 0},
    "Polishing": {"polish": False},
}
FAMILIES = {
    "qcqp": lambda seed, scenarios: random_qcqp(scenarios, 10, 8, 1, 3, 2, seed),
    "portfolio": lambda seed, scenarios: portfolio(scenarios // 10, seed=seed),
    "dispatch": lambda seed, scenarios: sq.sparsify(dispatch(scenarios // 10, seed)),
}
ALLOWED = {"float64": (1.0, 4, 1e-4), "float32": (0.35, 2, 2e-2)}
"""The strength of the planted changes, the spread of the awkward units, and the error allowed."""


def hard_problems(count):
    """The misses, and the mean number of iterations."""
    misses, iterations = 0, []
    for dtype, (strength, decades, allowed) in ALLOWED.items():
        for seed, change in itertools.product(range(count), CHANGES):
            solution, *errors = errors_of(planted_case(seed, [change], strength), dtype)
            misses += not (solution.status == sq.Status.SOLVED and max(errors) <= allowed)
            iterations.append(solution.iterations)
        for seed, kind in itertools.product(range(count), STATUSES):
            case = awkward_case(SHAPES["mixed"], kind, seed, decades * (seed % 2))
            solution = sq.solve(jax.tree.map(np.dtype(dtype).type, case.problem))
            misses += solution.status != sq.Status[case.status]
            iterations.append(solution.iterations)
    return int(misses), float(np.mean(iterations))


def without(name, count, scenarios, instances):
    changed = {dtype: dataclasses.replace(settings, **ABLATIONS[name]) for dtype, settings in BY_PRECISION.items()}
    jax.clear_caches()
    with mock.patch.dict(BY_PRECISION, changed), warnings.catch_warnings(action="ignore", category=sq.SolverWarning):
        groups = [[family(seed, scenarios) for seed in range(3)] for family in FAMILIES.values()]
        groups += [[sq.read(path).problem()] for path in instances]
        totals = [sum(int(sq.solve(problem).iterations) for problem in group) for group in groups]
        return name, *totals, *hard_problems(count)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ABLATIONS), help=f"any of: {', '.join(ABLATIONS)}")
    parser.add_argument("--count", type=int, default=40, help="hard problems of each kind")
    parser.add_argument("--scenarios", type=int, default=5000, help="of qcqp; the other families have a tenth")
    parser.add_argument("--instances", nargs="+", default=[], metavar="PATH", help="SMPS instances to add")
    given = parser.parse_args()
    header = ["Turned off", *FAMILIES, *given.instances, "Misses", "Mean iterations"]
    print_table(header, (without(name, given.count, given.scenarios, given.instances) for name in given.names))


if __name__ == "__main__":
    main()

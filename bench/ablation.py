"""What each departure from the textbook method earns: the results with one turned off at a time.

Names joined by + are turned off together. Iterations are summed over three seeds of each large family. The small
problems come in both precisions, and from seeds that no test or other benchmark uses:

- *applied*: the models of `models.py`, on which nothing was tuned. A miss ends without the right status.
- *planted*: those of `awkward.py`, `planted.py` and `planted_cones.py`. A solution or gradient that is off misses too.
"""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import sqccqp_jax as sq
from sqccqp_jax._methods import progress
from sqccqp_jax._methods.primal_dual import restarts, step
from sqccqp_jax._settings import BY_PRECISION

from . import planted, planted_cones
from .awkward import SHAPES, STATUSES, awkward_case
from .families import dispatch, portfolio, random_qcqp, waterworks
from .models import MODELS
from .timing import print_table

FIRST_SEED = 1000


def _never_dropped(*given, equations=step.HomogeneousEquations):
    return equations(*given[:-1], rounding=0)


def _only_after_a_ray(runs, system, latest, *others, update=restarts._Runs.update):
    new = update(runs, system, latest, *others)
    return dataclasses.replace(new, next=jnp.where(latest.status == sq.Status.UNBOUNDED, new.next, restarts._Kind.NONE))


# A name is a setting, and a pair is an object and its attribute.
ABLATIONS = {
    "Nothing": {},
    "First stage's weight": {"first_stage_power": 0},
    "Lower start": {"start_push": math.inf},
    "Smaller σ": {"max_centring_factor": 1},
    "Overshooting": {"overshoot": 1},
    "Recentring": {"recentring": 0},
    "Quadratic correction": {(step, "_second_order_residuals"): lambda *_: (0, 0)},
    "Correction at kinks": {"kink_correction": 0},
    "Extrapolated multipliers": {"dual_growth": 1, "divergence": math.inf},
    "Dropping the embedding": {(step, "HomogeneousEquations"): _never_dropped},
    "Lazy refinement": {"refine_below": math.inf},
    "Cutting the regularisation": {"regularisation_cut": 1},
    "Raising the regularisation": {"noisy_solve": math.inf},
    "Lowering it again": {"regularisation_decay": 1},
    "Scale from curvature": {"curvature_share": 0},
    "Polishing": {(progress, "_polishes"): lambda _: np.False_},
    "Restarts": {(restarts._Runs, "update"): _only_after_a_ray},
    "Relaxation": {"relaxation": 0},
}
FAMILIES = {
    "qcqp": lambda seed, scenarios: random_qcqp(scenarios, 10, 8, 1, 3, 2, seed),
    "socp": lambda seed, scenarios: random_qcqp(scenarios // 5, 10, 10, 1, 3, 0, seed, cones=(4, 4, 7)),
    "portfolio": lambda seed, scenarios: portfolio(scenarios // 10, seed=seed),
    "dispatch": lambda seed, scenarios: sq.sparsify(dispatch(scenarios // 10, seed)),
    "waterworks": lambda seed, scenarios: waterworks(2, scenarios // 2, seed),
}
PRECISIONS = {"float64": (1.0, 4, 6, 1e-4), "float32": (0.35, 2, 3, 2e-2)}
"""The strength of the planted changes, the spreads of the awkward and the applied data, and the error allowed."""


@functools.cache
def small_problems(dtype, count):
    """The applied and the awkward problems with their statuses, and the planted cases with their judges."""
    (strength, decades, spread, _), seeds = PRECISIONS[dtype], range(FIRST_SEED, FIRST_SEED + count)
    applied = [
        (model(np.random.default_rng(seed), status, spread), status)
        for (model, statuses), seed in itertools.product(MODELS.items(), seeds)
        for status in statuses
    ]
    awkward = [
        awkward_case(SHAPES["mixed"], kind, seed, decades * (seed % 2))[:2] for kind in STATUSES for seed in seeds
    ]
    kinds = (planted, planted.planted_case), (planted_cones, planted_cones.planted_cones)
    cases = [
        (kind.errors_of, make(seed, [change], strength))
        for kind, make in kinds
        for change in kind.CHANGES
        for seed in seeds
    ]
    return applied, awkward, cases


def misses_and_iterations(count):
    misses, iterations, solve = np.zeros(2, int), ([], []), jax.jit(sq.solve)
    for dtype, (*_, allowed) in PRECISIONS.items():
        *with_statuses, cases = small_problems(dtype, count)
        for group, problems in enumerate(with_statuses):
            for problem, status in problems:
                solution = solve(jax.tree.map(np.dtype(dtype).type, problem))
                misses[group] += solution.status != sq.Status[status]
                iterations[group].append(int(solution.iterations))
        for errors_of, case in cases:
            solution, *errors = errors_of(case, dtype)
            misses[1] += not (solution.status == sq.Status.SOLVED and max(errors) <= allowed)
            iterations[1].append(int(solution.iterations))
    return [figure for pair in zip(misses, map(np.mean, iterations), strict=True) for figure in pair]


def without(names, count, problems):
    changes = {key: value for name in names.split("+") for key, value in ABLATIONS[name].items()}
    values = {key: value for key, value in changes.items() if isinstance(key, str)}
    changed = {dtype: dataclasses.replace(settings, **values) for dtype, settings in BY_PRECISION.items()}
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=sq.SolverWarning))
        stack.enter_context(mock.patch.dict(BY_PRECISION, changed))
        for key in changes.keys() - values.keys():
            stack.enter_context(mock.patch.object(*key, changes[key]))
        totals = [sum(int(sq.solve(problem).iterations) for problem in group) for group in problems]
        return names, *totals, *misses_and_iterations(count)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ABLATIONS), help=f"any of: {', '.join(ABLATIONS)}")
    parser.add_argument("--count", type=int, default=30, help="small problems of each kind")
    parser.add_argument("--scenarios", type=int, default=5000, help="of qcqp; the other families have fewer")
    parser.add_argument("--instances", nargs="+", default=[], metavar="PATH", help="SMPS instances to add")
    given = parser.parse_args()
    problems = [[family(FIRST_SEED + seed, given.scenarios) for seed in range(3)] for family in FAMILIES.values()]
    problems += [[sq.read(path).problem()] for path in given.instances]
    small = [f"{group} {figure}" for group in ("Applied", "Planted") for figure in ("misses", "iterations")]
    header = ["Turned off", *FAMILIES, *given.instances, *small]
    print_table(header, (without(names, given.count, problems) for names in given.names))


if __name__ == "__main__":
    main()

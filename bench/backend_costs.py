"""Fits the weights by which `sparsify` chooses a back end, and judges its choices on other stages."""

import dataclasses
import functools

import jax
import numpy as np
import scipy.optimize
import scipy.sparse as sp

import sqccqp_jax as sq
from sqccqp_jax._backends import costs
from sqccqp_jax._backends.build import build
from sqccqp_jax._driver.validation import as_arrays, standardise

from .timing import measure, print_table

FITTED, JUDGED, BACK_ENDS = range(18), range(100, 110), ("dense", "sparse")
KINDS = {"many": (128, 1), "one": (1, 1), "batch": (1, costs.BATCH)}
"""The scenarios, and the members of a `vmap`."""
ITERATIONS = 10


def problems(seed, count):
    """A random stage, as arrays and as sparse matrices."""
    rng = np.random.default_rng(seed)
    n = int(np.exp(rng.uniform(*np.log((10, 300) if count > 1 else (20, 500)))))
    m, n1, per_row = max(int(n * rng.uniform(0.2, 1.2)), 2), int(rng.integers(3, 60)), np.exp(rng.uniform(0.5, 3))

    def random(rows, columns, per_row):
        return sp.random_array((rows, columns), density=min(per_row / columns, 1), rng=rng, format="csr")

    root = random(n, n, 1.5)
    A, T, P = random(m, n, per_row), random(m, n1, 0.5), root @ root.T if rng.random() < 0.4 else None

    b = A @ rng.uniform(size=n)

    def stated(form):
        cost = sq.Cost(np.ones((count, n)) if count > 1 else np.ones(n), None if P is None else form(P))
        stage = sq.Stage(cost, eq=sq.Linear(form(A), b, form(T) if count > 1 else None), lower=0.0)
        return sq.Problem(sq.Stage(sq.Cost(np.ones(n1)), lower=0.0), stage) if count > 1 else sq.Problem(stage)

    return {"dense": stated(lambda matrix: matrix.toarray()), "sparse": stated(lambda matrix: matrix)}


def observe(seed, count, members):
    """The stage, and for each back end its nanoseconds an iteration in a scenario or a member."""

    def solve(problem, factors):
        def member(factor):
            first = dataclasses.replace(problem.first, cost=dataclasses.replace(problem.first.cost, q=factor * q))
            return sq.solve(dataclasses.replace(problem, first=first), max_iter=ITERATIONS).iterations

        q = problem.first.cost.q
        return jax.vmap(member)(factors) if members > 1 else member(factors[0])

    forms, times = problems(seed, count), {}
    for back_end, problem in forms.items():
        timing = measure(solve, as_arrays(problem), np.linspace(1, 2, members), repeats=3)
        times[back_end] = 1e9 * timing.warm / (count * members * int(timing.result.max()))
    return build(standardise(as_arrays(forms["sparse"])))[-1], times


def main():
    rows = []
    for kind, sizes in KINDS.items():
        fitted, judged = ([observe(seed, *sizes) for seed in seeds] for seeds in (FITTED, JUDGED))
        for back_end in BACK_ENDS:
            # Relative errors count alike.
            relative = np.array([np.divide(costs.counts(stage, back_end), times[back_end]) for stage, times in fitted])
            weights = scipy.optimize.nnls(relative, np.ones(len(relative)))[0]
            print(f'("{back_end}", "{kind}"): ({", ".join(f"{weight:.2g}" for weight in weights)}),')
        chosen = [min(BACK_ENDS, key=functools.partial(costs.cost, stage)) for stage, _ in judged]
        loss = [times[name] / min(times.values()) for (_, times), name in zip(judged, chosen, strict=True)]
        rows.append((kind, f"{loss.count(1)} of {len(loss)}", max(loss)))
    print()
    print_table(["Stages", "Faster one chosen by the weights in use", "Worst time over the faster one's"], rows)


if __name__ == "__main__":
    main()

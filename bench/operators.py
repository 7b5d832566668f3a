"""The matrix-free back end on a PDE, as its mesh is refined: `python -m bench.operators [SIDE...]`."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import sqccqp_jax as sq
from sqccqp_jax import hilbert
from sqccqp_jax.hilbert import Constraint, PerScenario, Quadratic

from .timing import measure, print_table


def materials(count=8, seed=0):
    """Each scenario's conductivities along the two axes, and its rate of cooling."""
    return np.exp(0.3 * np.random.default_rng(seed).normal(size=(count, 3))) * np.array([[0.05, 0.05, 0.5]])


def plate(side, materials, preconditioner=None):
    """Heating a unit square in L², with −a ∂₁₁y − b ∂₂₂y + c y = u on a grid of side × side inner points.

    The first stage lays permanent heaters. The second adds a limited correction u with temperature y, so that a spot
    is warm enough whatever the material.
    """
    points = np.arange(1, side + 1) / (side + 1)
    sines = np.sqrt(2 / (side + 1)) * np.sin(np.pi * np.outer(points, np.arange(1, side + 1)))
    curvatures = (2 * (side + 1) * np.sin(np.pi * points / 2)) ** 2
    spot = np.exp(-((points[:, None] - 0.35) ** 2 + (points[None] - 0.6) ** 2) / 0.02) / (0.02 * np.pi)

    def transform(field):
        return sines @ field @ sines

    def response(material):
        return 1 / (material[0] * curvatures[:, None] + material[1] * curvatures[None] + material[2])

    def onto_solutions(pair, material):
        gain = response(material)
        u = (transform(pair["u"]) + gain * transform(pair["y"])) / (1 + gain**2)
        return {"u": transform(u), "y": transform(gain * u)}

    def inner(f, g):
        return sum(jnp.vdot(*both) for both in zip(*map(jax.tree.leaves, (f, g)), strict=True)) / (side + 1) ** 2

    def warming(material):
        return transform(response(material) * transform(spot))

    zero = np.zeros((side, side))
    price = 0.02 * (1 + 2 * points[:, None] + zero)
    first = hilbert.Stage(
        hilbert.Space(zero, inner), Quadratic(lambda x: price * x), [Constraint(Quadratic(lambda x: x), 1.2)]
    )
    second = hilbert.Stage(
        hilbert.Space({"u": zero, "y": zero}, inner),
        Quadratic(lambda pair: {"u": 0.05 * pair["u"], "y": pair["y"]}),
        [
            Constraint(Quadratic(q={"u": zero, "y": -spot}), -1.0, -jax.vmap(warming)(materials)),
            Constraint(Quadratic(lambda pair: {"u": pair["u"], "y": zero}), 0.1),
        ],
        PerScenario(onto_solutions, materials),
        preconditioner,
    )
    return first, second


def count_sweeps(side):
    """The second stage's steps of conjugate gradients. Each calls the preconditioner once for its whole batch."""
    calls = itertools.count()

    def identity(pair):
        jax.debug.callback(lambda: next(calls))
        return pair

    jax.block_until_ready(hilbert.solve(*plate(side, materials(), identity)))
    jax.effects_barrier()
    return next(calls)


def row(side):
    timing = measure(lambda data: hilbert.solve(*plate(side, data)), materials(), repeats=1)
    found, costs = timing.result, (timing.first, timing.warm)
    unknowns = sum(leaf.size for leaf in jax.tree.leaves((found.x, found.y)))
    status, objective = sq.Status(int(found.status)).name, f"{found.objective:.6f}"
    return side, f"{unknowns:,}", status, objective, int(found.iterations), count_sweeps(side), *costs


if __name__ == "__main__":
    header = ["Side", "Unknowns", "Status", "Objective", "Iterations", "CG steps", "First call (s)", "Warm (s)"]
    print_table(header, map(row, map(int, sys.argv[1:] or (12, 38, 120))))

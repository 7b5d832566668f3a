"""A training step in PyTorch through a battery's schedule for 24 hours, with this layer and with cvxpylayers.

python -m bench.battery
"""

import argparse
import functools
import statistics
import time

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

from sqccqp_jax.torch import Layer

from .layer import PRECISE
from .timing import print_table

HOURS, FEATURES = 24, 8
CAPACITY, POWER, EFFICIENCY, WEAR = 4.0, 1.0, 0.9, 0.1
STEP = 1e-5
"""Of the central difference that the gradients are compared with."""


def battery():
    """The arguments of either layer. The battery starts and ends half full."""
    charge, discharge, price = cp.Variable(HOURS), cp.Variable(HOURS), cp.Parameter(HOURS)
    level = CAPACITY / 2 + cp.cumsum(EFFICIENCY * charge - discharge)
    cost = price @ (charge - discharge) + WEAR * (cp.sum_squares(charge) + cp.sum_squares(discharge))
    # With Moreau, cvxpylayers 1.2 loses a plain `flow >= 0` and solves another problem. It keeps a multiple of it.
    limits = [row for flow in (charge, discharge) for row in (2 * flow >= 0, flow <= POWER)]
    rows = [*limits, level >= 0, level <= CAPACITY, level[-1] == CAPACITY / 2]
    return cp.Problem(cp.Minimize(cost), rows), [price], [charge, discharge]


def data(batch):
    """Features of each day, the prices that came about, and the weights of a linear forecast."""
    rng = np.random.default_rng(0)
    features, weights = rng.normal(size=(batch, FEATURES)), 0.1 * rng.normal(size=(FEATURES, HOURS))
    prices = 1 + 0.5 * np.sin(2 * np.pi * np.arange(HOURS) / HOURS) + 0.2 * rng.normal(size=(batch, HOURS))
    return map(torch.tensor, (features, prices, weights))


def loss(schedule, features, prices, weights):
    """What the schedules that were made for the forecast cost at the true prices."""
    charge, discharge = schedule(prices.mean(dim=0) + features @ weights)
    return (prices * (charge - discharge) + WEAR * (charge**2 + discharge**2)).sum(dim=1).mean()


def by_clarabel(forecasts):
    problem, (price,), variables = battery()
    schedules = []
    for price.value in forecasts.numpy():
        problem.solve(cp.CLARABEL, **PRECISE)
        schedules.append([each.value for each in variables])
    return torch.tensor(np.array(schedules)).unbind(dim=1)


def schedulers():
    ours = Layer(*battery())
    yield "Layer", lambda forecasts: ours(forecasts).variables
    yield "cvxpylayers, defaults", CvxpyLayer(*battery())
    yield "cvxpylayers, Clarabel", functools.partial(CvxpyLayer(*battery()), solver_args={"solve_method": "Clarabel"})
    for method in ("active_set", "ipm"):
        yield f"cvxpylayers, Moreau's {method}", CvxpyLayer(*battery(), solver="MOREAU", solver_args={"solver": method})


def rows(batch, repeats):
    features, prices, weights = data(batch)
    direction = torch.tensor(np.random.default_rng(1).normal(size=weights.shape))
    up, down = (loss(by_clarabel, features, prices, weights + step * direction) for step in (STEP, -STEP))
    slope, ours = (up - down) / (2 * STEP), None
    best = torch.stack(by_clarabel(prices))
    weights.requires_grad_()
    for name, schedule in schedulers():
        times = []
        for _ in range(1 + repeats):
            started = time.perf_counter()
            (gradient,) = torch.autograd.grad(loss(schedule, features, prices, weights), weights)
            times.append(time.perf_counter() - started)
        warm = statistics.median(times[1:])
        ours = ours or warm
        errors = (
            (torch.stack(schedule(prices)).detach() - best).abs().max(),
            abs((gradient * direction).sum() / slope - 1),
        )
        yield name, times[0], 1e3 * warm, warm / ours, *map(float, errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=21)
    arguments = parser.parse_args()
    header = [
        "Method",
        "First step, s",
        "Warm step, ms",
        "Over the layer's",
        "Schedule's error",
        "Gradient's, relative",
    ]
    print_table(header, rows(arguments.batch, arguments.repeats))


if __name__ == "__main__":
    main()

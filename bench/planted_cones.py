"""Seeded problems with cones and rows in expectation, of one shape, built around a known verdict.

Each cone is inside, on its surface or at its apex. The changes disguise a problem, and leave its solution alone.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

import sqccqp_jax as sq

from .accuracy import exact_gradient
from .extensive import extensive_form, variables

K, N, SIZES, IN_EXPECTATION = 4, 7, (3, 1, 2, 4), 2
M, HEADS = sum(SIZES), np.cumsum(SIZES) - SIZES
CHANGES = ("linear", "rare scenarios", "boosts", "shifted origin", "units")


class Case(NamedTuple):
    problem: sq.Problem
    v: np.ndarray
    unit: np.ndarray
    """Errors in v count relative to this."""
    direction: np.ndarray
    gradient: np.ndarray | None
    """That of direction · x / unit in the first stage's q · unit, if the solution is unique and far from a kink."""
    objective: float


def planted_cones(seed, changes=(), strength=1.0, status="SOLVED"):
    """`changes` are among `CHANGES`, and `strength` scales the powers of ten by which they act."""
    rng = np.random.default_rng(seed)
    weights = np.r_[1, rng.dirichlet(np.full(K, 3.0))]
    if "rare scenarios" in changes:
        weights[-2:] = 10 ** -rng.uniform(2, 2 + 8 * strength, 2)
    # The first of each array is the first stage's.
    A, T, v = rng.standard_normal((K + 1, M, N)), rng.standard_normal((K + 1, M, N)), rng.standard_normal((K + 1, N))
    E, root = rng.standard_normal((K + 1, IN_EXPECTATION, N)), rng.standard_normal((K + 1, N, 2 * N))
    slack, dual = np.moveaxis([_complementary(rng) for _ in range(K + 1)], 1, 0)
    price, T[0], ray = rng.uniform(0.1, 1, IN_EXPECTATION) * [1, 0], 0, rng.standard_normal((K + 1, N))
    P = ("linear" not in changes and status != "UNBOUNDED") * root @ root.mT / N
    if status == "UNBOUNDED":
        rise = -np.array([_complementary(rng)[0] for _ in range(K + 1)]) - _times(A, ray) - T @ ray[0]
        A += rise[..., None] * ray[:, None] / (ray**2).sum(axis=1)[:, None, None]
        E[0] -= np.outer(weights @ _times(E, ray) + [0, 1], ray[0]) / (ray[0] @ ray[0])
        slack[:, HEADS] += 0.5
    q = -_times(P, v) - _times(A.mT, dual) - price @ E
    q[0] -= weights @ _times(T.mT, dual)
    b, cap = _times(A, v) + T @ v[0] + slack, weights @ _times(E, v) + (price == 0)
    if status == "UNBOUNDED":
        q[0] -= (weights @ (q * ray).sum(axis=1) + rng.uniform(0.1, 1)) * ray[0] / (ray[0] @ ray[0])
    if status == "INFEASIBLE":
        # The multipliers of two scenarios, which need not be those of a solution, make all rows cancel.
        proof = (
            np.array([_complementary(rng)[1] + np.eye(M)[0] for _ in range(K + 1)])
            * np.isin(range(K + 1), (1, 2))[:, None]
        )
        for k in (1, 2):
            A[k] -= np.outer(proof[k], proof[k] @ A[k]) / (proof[k] @ proof[k])
        T[1] -= np.outer(proof[1], _times(T.mT, proof).sum(axis=0)) / (proof[1] @ proof[1])
        b[1] -= ((proof * b).sum() + rng.uniform(0.1, 1)) * proof[1] / (proof[1] @ proof[1])

    def problem():
        first = sq.Stage(sq.Cost(q[0], P[0]), cones=sq.Cones(A[0], b[0], SIZES))
        second = sq.Stage(sq.Cost(q[1:], P[1:]), cones=sq.Cones(A[1:], b[1:], SIZES, T[1:]))
        return sq.Problem(first, second, weights[1:], sq.Linear(E[1:], cap, E[0] / weights[1:].sum()))

    direction, gradient, unit = rng.standard_normal(N), None, np.ones_like(v)
    if status == "SOLVED" and not {"linear", "rare scenarios"} & set(changes):
        gradient = exact_gradient(extensive_form(problem()), v.ravel(), direction)
    if "boosts" in changes:  # A hyperbolic rotation maps a cone to itself, and makes its t and u nearly cancel.
        boost, angle = np.eye(M), rng.uniform(0, 4 * strength)
        boost[:2, :2] = boost[-4:-2, -4:-2] = [[np.cosh(angle), np.sinh(angle)], [np.sinh(angle), np.cosh(angle)]]
        A, T, b = boost @ A, boost @ T, b @ boost
    if "shifted origin" in changes:
        by = 10 ** rng.uniform(0, 3 * strength) * rng.standard_normal(v.shape)
        v, q, b, cap = v + by, q - _times(P, by), b + _times(A, by) + T @ by[0], cap + weights @ _times(E, by)
    if "units" in changes:
        unit = 10 ** rng.uniform(-4 * strength, 4 * strength, (2, N))[[0, *[1] * K]]
        row = np.repeat(10 ** rng.uniform(-4 * strength, 4 * strength, (2, len(SIZES))), SIZES, axis=1)[[0, *[1] * K]]
        v, q, P, E = v * unit, q / unit, P / unit[:, None] / unit[..., None], E / unit[:, None]
        A, T, b = A * row[..., None] / unit[:, None], T * row[..., None] / unit[0], b * row
    return Case(
        problem(), v.ravel(), unit.ravel(), direction, gradient, weights @ ((q + _times(P, v) / 2) * v).sum(axis=1)
    )


def with_cost(problem, q):
    return dataclasses.replace(problem, first=dataclasses.replace(problem.first, cost=sq.Cost(q, problem.first.cost.P)))


def errors_of(case, dtype):
    """The solution, its largest error, and that of the gradient. They are 0 if the solution is not unique."""
    problem, direction = jax.tree.map(
        lambda leaf: np.asarray(leaf, dtype), (case.problem, case.direction / case.unit[:N])
    )
    gradient, solution = jitted_gradient(problem, direction)
    if case.gradient is None:
        return solution, 0, 0
    errors = (variables(solution) - case.v) / case.unit, gradient / case.unit[:N] - case.gradient
    return solution, *(np.nan_to_num(np.abs(error).max(), nan=np.inf) for error in errors)


def gradient_of(problem, direction, **options):
    """That of direction · x in the first stage's q, and the solution."""

    def value(q):
        solution = sq.solve(with_cost(problem, q), **options)
        return solution.x @ direction, solution

    return jax.grad(value, has_aux=True)(problem.first.cost.q)


jitted_gradient = jax.jit(gradient_of)


def _times(matrices, vectors):
    return np.einsum("kmn,kn->km", matrices, vectors)


def _complementary(rng):
    """A stage's slacks and multipliers. At most one cone is at its apex, so that the binding rows are independent."""
    apex, pairs = rng.integers(2 * len(SIZES)), []
    for index, size in enumerate(SIZES):
        axis = rng.standard_normal(size - 1)
        axis /= np.linalg.norm(axis)
        sizes = np.where(rng.random(2) < 0.1, 10 ** rng.uniform(-3, -1, 2), rng.uniform(0.1, 2, 2))
        inside, none = sizes[0] * np.r_[1, rng.choice([0, 0.5, 0.99]) * axis], np.zeros(size)
        on_surface = size > 1 and rng.random() < 0.6 and not (apex == 3 and index == 2)
        surface = sizes[0] * np.r_[1, axis], sizes[1] * np.r_[1, -axis]
        pairs.append((none, inside) if index == apex else surface if on_surface else (inside, none))
    return np.hstack(pairs)

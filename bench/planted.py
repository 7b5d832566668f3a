"""Seeded problems built around a known solution and its derivatives, and changes that leave both alone.

Each stage has one spare variable and one spare row for the changes to use, so one compiled program serves them all.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sqccqp_jax as sq

K, N1, N2 = 4, 5, 6
EQUALITIES, INEQUALITIES, QUADRATICS = 1, 5, 2
ROWS = EQUALITIES + INEQUALITIES + QUADRATICS
SPARE_ROW = EQUALITIES + INEQUALITIES - 1


@dataclasses.dataclass
class Stage:
    """Arrays that lead with a scenario axis, with the solution `v`: `unit` times the planted one, plus a shift."""

    P: np.ndarray
    Q: np.ndarray
    A: np.ndarray
    T: np.ndarray
    v: np.ndarray
    unit: np.ndarray
    q: np.ndarray = None
    b: np.ndarray = None
    lower: np.ndarray = None
    upper: np.ndarray = None
    dual: np.ndarray = None
    """Of the general rows, per unit of probability."""
    held: np.ndarray = None
    """The variables at a bound."""

    def jacobian(self, share=1.0):
        return self.A + share * np.einsum("kjab,kb->kja", self.Q, self.v)


class Case(NamedTuple):
    problem: sq.Problem
    v: np.ndarray
    """x, and then each y."""
    unit: np.ndarray
    """Errors in v count relative to this."""
    jacobian: np.ndarray
    """Of v / unit in the first stage's q · unit."""


def planted_case(seed, changes=(), strength=1.0):
    """`changes` are names in `CHANGES`, and `strength` scales the powers of ten by which they act."""
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(K, 3.0))
    if "rare scenarios" in changes:
        weights[2:] = 10 ** -rng.uniform(3, 3 + 12 * strength, K - 2)
    curved = rng.random() < 0.75
    first = _stage(rng, 1, N1, None, curved)
    second = _stage(rng, K, N2, first.v[0], curved)
    first.q -= np.einsum("k,kmx,km->x", weights, second.T, second.dual)
    jacobian = _jacobian(first, second, weights)
    for name in changes:
        CHANGES[name](rng, first, second, strength)
    v, unit = (np.r_[a.ravel(), b.ravel()] for a, b in ((first.v, second.v), (first.unit, second.unit)))
    return Case(sq.Problem(_public(first, 0), _public(second, slice(None)), weights), v, unit, jacobian)


def errors_of(case, dtype, solve=sq.solve):
    """The solution, its largest error, and the relative error of the gradient of a random linear function of it."""
    direction = np.random.default_rng(0).standard_normal(len(case.v))
    problem, weights = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (case.problem, direction / case.unit))
    gradient, (solution, v) = _gradient(problem.first.cost.q, problem, weights, solve)
    expected = direction @ case.jacobian
    error = np.linalg.norm(np.asarray(gradient) / case.unit[:N1] - expected) / max(np.linalg.norm(expected), 0.1)
    return solution, np.abs((np.asarray(v) - case.v) / case.unit).max(), np.nan_to_num(error, nan=np.inf)


@functools.partial(jax.jit, static_argnums=3)
@functools.partial(jax.grad, has_aux=True)
def _gradient(q, problem, weights, solve):
    first = dataclasses.replace(problem.first, cost=dataclasses.replace(problem.first.cost, q=q))
    solution = solve(dataclasses.replace(problem, first=first))
    v = jnp.append(solution.x, solution.y)
    return v @ weights, (solution, v)


def _stage(rng, count, n, x, curved):
    """Some slacks and multipliers are only a thousandth of the others, so the solution is near a kink."""

    def semidefinite(*lead, rank):
        root = rng.standard_normal((*lead, n, rank)) * (np.arange(n) < n - 1)[:, None]
        return curved * root @ root.mT / n

    def clear_of_zero(*shape):
        return np.where(rng.random(shape) < 0.1, 10 ** rng.uniform(-3, -1, shape), rng.uniform(0.1, 2, shape))

    Q = np.zeros((count, ROWS, n, n))
    Q[:, -QUADRATICS:] = semidefinite(count, QUADRATICS, rank=3)
    A, T = rng.standard_normal((count, ROWS, n)), rng.standard_normal((count, ROWS, N1)) * (x is not None)
    v = rng.standard_normal((count, n))
    A[..., -1] = T[..., -1] = v[:, -1] = 0
    stage = Stage(semidefinite(count, rank=2 * n), Q, A, T, v, np.ones((count, n)))

    # A linear program binds as many rows as it has variables, and any other problem at most so many.
    binding = np.zeros((count, ROWS + n), bool)
    candidates = np.setdiff1d(np.arange(EQUALITIES, ROWS + n - 1), SPARE_ROW)
    for marks in binding:
        most = n - 1 - EQUALITIES
        marks[rng.choice(candidates, rng.integers(most + 1) if curved else most, replace=False)] = True
    binding[:, :EQUALITIES] = binding[:, -1] = True
    slack, dual = clear_of_zero(2, count, ROWS + n) * [~binding, binding]
    slack[:, SPARE_ROW], dual[:, -1] = np.inf, 1
    stage.dual, stage.held = dual[:, :ROWS], binding[:, ROWS:]
    stage.b = np.einsum("kmn,kn->km", stage.jacobian(0.5), v) + (0 if x is None else T @ x) + slack[:, :ROWS]
    free = (rng.random(n) < 0.3) & ~stage.held
    stage.lower = np.where(free, -np.inf, v - slack[:, ROWS:])
    stage.upper = np.where(rng.random(n) < 0.5, np.inf, v + clear_of_zero(count, n))
    stage.q = dual[:, ROWS:] - np.einsum("kab,kb->ka", stage.P, v)
    stage.q -= np.einsum("kmn,km->kn", stage.jacobian(), stage.dual)
    return stage


def _jacobian(first, second, weights):
    """By the optimality conditions on the binding rows, with each scenario's written per unit of probability."""

    def conditions(stage, k):
        binding, n = stage.dual[k] != 0, stage.v.shape[1]
        J = np.r_[stage.jacobian()[k, binding], np.eye(n)[stage.held[k]]]
        H = stage.P[k] + np.tensordot(stage.dual[k], stage.Q[k], 1)
        link = np.r_[np.zeros((n, N1)), stage.T[k, binding], np.zeros((stage.held[k].sum(), N1))]
        return np.block([[H, J.T], [J, np.zeros((len(J), len(J)))]]), link

    matrix, responses = conditions(first, 0)[0], []
    for k, weight in enumerate(weights):
        own, link = conditions(second, k)
        responses.append(-np.linalg.solve(own, link))
        matrix[:N1, :N1] += weight * link.T @ responses[-1]
    dx = -np.linalg.solve(matrix, np.eye(len(matrix), N1))[:N1]
    return np.concatenate([dx, *(response[:N2] @ dx for response in responses)])


def _public(stage, pick):
    def rows(start, stop):
        A, b, T = (part[pick, start:stop] for part in (stage.A, stage.b, stage.T))
        return A, b, None if pick == 0 else T

    linear = EQUALITIES + INEQUALITIES
    return sq.Stage(
        sq.Cost(stage.q[pick], stage.P[pick]),
        sq.Linear(*rows(0, EQUALITIES)),
        sq.Linear(*rows(EQUALITIES, linear)),
        sq.Quadratic(stage.Q[pick, linear:], *rows(linear, ROWS)),
        stage.lower[pick],
        stage.upper[pick],
    )


def _penalty_slacks(rng, first, second, strength):
    """The spare variable relaxes every inequality, at a price that no multiplier comes near."""
    for stage in [first, second][rng.integers(2) :]:
        stage.A[:, EQUALITIES:, -1] = -1
        stage.q[:, -1] = 10 ** rng.uniform(2, 2 + 10 * strength)


def _loose_row(rng, first, second, strength):
    for stage in (first, second):
        stage.b[:, SPARE_ROW] = 10 ** rng.uniform(2, 2 + 14 * strength)
        far = 10 ** rng.uniform(2, 2 + 14 * strength)
        stage.lower, stage.upper = np.maximum(stage.lower, -far), np.minimum(stage.upper, far)


def _shift(stage, by, x_by):
    """Restates the stage in v + by."""
    bent = np.einsum("kjab,kb->kja", stage.Q, by)
    stage.b = stage.b + np.einsum("kmn,kn->km", stage.A - bent / 2, by) + stage.T @ x_by
    stage.A, stage.q = stage.A - bent, stage.q - np.einsum("kab,kb->ka", stage.P, by)
    stage.v, stage.lower, stage.upper = stage.v + by, stage.lower + by, stage.upper + by


def _shifted_origin(rng, first, second, strength):
    distance = 10 ** rng.uniform(0, 4 * strength)
    shifts = [distance * rng.standard_normal(stage.v.shape) for stage in (first, second)]
    for stage, by in zip((first, second), shifts, strict=True):
        _shift(stage, by, shifts[0][0])


def _tiny_limits(rng, first, second, strength):
    """Moves the origin to just beside the solution, so that the limits of the binding rows are all but zero."""
    distance = 10 ** -rng.uniform(2, 2 + 12 * strength)
    shifts = [distance * rng.standard_normal(stage.v.shape) - stage.v for stage in (first, second)]
    for stage, by in zip((first, second), shifts, strict=True):
        _shift(stage, by, shifts[0][0])


def _units(rng, first, second, strength):
    units = [10 ** rng.uniform(-4 * strength, 4 * strength, stage.v.shape[1]) for stage in (first, second)]
    for stage, unit in zip((first, second), units, strict=True):
        row, square = 10 ** rng.uniform(-4 * strength, 4 * strength, (ROWS, 1)), np.outer(unit, unit)
        stage.q, stage.P, stage.Q = stage.q / unit, stage.P / square, stage.Q * row[:, None] / square
        stage.A, stage.T, stage.b = stage.A * row / unit, stage.T * row / units[0], stage.b * row[:, 0]
        stage.v, stage.lower, stage.upper = stage.v * unit, stage.lower * unit, stage.upper * unit
        stage.unit = stage.unit * unit


CHANGES = {
    "penalty slacks": _penalty_slacks,
    "loose rows": _loose_row,
    "rare scenarios": lambda *_: None,  # The probabilities are drawn before the solution is planted.
    "tiny limits": _tiny_limits,
    "shifted origin": _shifted_origin,
    "units": _units,
}
"""In the order in which they can be combined."""

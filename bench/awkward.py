"""Seeded small problems that are hard in known ways, each built around its answer.

A solvable one starts from a point and multipliers that meet the optimality conditions, so its optimum is known without
any solver. The kinds differ only in values, so one compiled program serves all problems of a shape.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import sqccqp_jax as sq


class Shape(NamedTuple):
    K: int
    n1: int
    n2: int
    eq: int
    ineq: int
    quad: int


SHAPES = {"mixed": Shape(4, 4, 6, 2, 4, 2), "many rows": Shape(3, 3, 3, 1, 12, 2), "linear": Shape(5, 6, 9, 3, 4, 0)}
SOLVABLE = (
    "plain",
    "degenerate",
    "repeated rows",
    "fixed and free",
    "no interior",
    "far from 0",
    "loose limits",
    "rare scenarios",
)
STATUSES = dict.fromkeys(SOLVABLE, "SOLVED") | {
    "conflicting rows": "INFEASIBLE",
    "conflicting scenarios": "INFEASIBLE",
    "ray": "UNBOUNDED",
    "ray without a point": "INFEASIBLE",
}


class Case(NamedTuple):
    problem: sq.Problem
    status: str
    objective: float
    scale: np.ndarray
    """The problem's variables times this are those of `original`."""
    original: sq.Problem
    """The same problem before its change of units."""


def awkward_case(shape, kind, seed, decades=0):
    """Each variable and each row is then given its own unit, within `decades` powers of ten of 1."""
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(shape.K, 3.0))
    if kind == "rare scenarios":
        weights[:2] = 1e-7, 1e-3
    stages = [_stage(rng, kind, shape, 1, shape.n1, None)]
    stages.append(_stage(rng, kind, shape, shape.K, shape.n2, stages[0].v[0]))
    if kind.startswith("ray"):
        ray_stage = stages[rng.integers(2)]
        ray = _open_a_ray(rng, shape, ray_stage, stages)
    for stage in stages:
        _make_optimal(rng, kind, shape, stage, stages[0].v[0])
    first, second = stages
    first.q -= np.einsum("k,kmx,km->x", weights, second.T, second.dual)
    objective = sum(w @ _cost(stage) for w, stage in zip((np.ones(1), weights), stages, strict=True))
    if kind.startswith("ray"):
        ray_stage.q[0] -= (ray_stage.q[0] @ ray + rng.uniform(0.1, 1)) * ray
    if STATUSES[kind] == "INFEASIBLE":
        _make_infeasible(rng, kind, shape, second, first.v[0])

    original = _problem(shape, stages, weights)
    units = [10 ** rng.uniform(-decades, decades, stage.v.shape[1]) for stage in stages]
    for stage, unit in zip(stages, units, strict=True):
        _change_units(stage, unit, units[0], 10 ** rng.uniform(-decades, decades, stage.b.shape[1]))
    scale = np.r_[units[0], np.tile(units[1], shape.K)]
    return Case(_problem(shape, stages, weights), STATUSES[kind], objective, scale, original)


def _stage(rng, kind, shape, count, n, x):
    m = shape.eq + shape.ineq + shape.quad

    def matrix(*size):
        if kind == "degenerate":
            return rng.integers(-1, 2, size).astype(float)
        return rng.standard_normal(size) * (rng.random(size) < 0.8)

    def semidefinite(*lead):
        root = matrix(*lead, n, n) * (np.arange(n) < rng.integers(0, n + 1, (*lead, 1, 1)))
        return root @ root.mT / n

    stage = SimpleNamespace(
        A=matrix(count, m, n), T=np.zeros((count, m, shape.n1)) if x is None else matrix(count, m, shape.n1)
    )
    stage.P, stage.Q = semidefinite(count) * (shape.quad > 0) * rng.integers(2), semidefinite(count, shape.quad)
    stage.v = rng.standard_normal((count, n)) + (100 * rng.standard_normal(n) if kind == "far from 0" else 0)
    if kind == "far from 0":
        stage.A[:, m - shape.quad :] -= np.einsum("kjab,kb->kja", stage.Q, stage.v)
    if kind in ("repeated rows", "no interior"):
        sign = 1 if kind == "repeated rows" else -1
        for rows in (stage.A, stage.T):
            rows[:, shape.eq + 1] = sign * rows[:, shape.eq]
            rows[:, shape.eq - 1] = 2 * rows[:, 0] * (shape.eq > 1)
    stage.free = np.zeros((count, n), bool)
    return stage


def _open_a_ray(rng, shape, stage, stages):
    """Makes a direction of the stage's first scenario free of curvature and of rows that tighten."""
    ray = rng.standard_normal(stage.v.shape[1]) * (rng.random(stage.v.shape[1]) < 0.6)
    ray[0] += not ray.any()
    ray /= np.linalg.norm(ray)
    across = np.eye(len(ray)) - np.outer(ray, ray)
    stage.P[0], stage.Q[0] = across @ stage.P[0] @ across, across @ stage.Q[0] @ across
    for rows in [stage.A[0]] + (list(stages[1].T) if stage is stages[0] else []):
        slopes = rows @ ray
        rows -= np.outer(np.where(np.arange(len(rows)) < shape.eq, slopes, np.maximum(slopes, 0)), ray)
        rows[np.abs(rows) < 1e-14] = 0
    for matrices in (stage.P, stage.Q):
        matrices[np.abs(matrices) < 1e-14] = 0
    stage.free[0] = ray != 0
    return ray


def _make_optimal(rng, kind, shape, stage, x):
    """Sets the limits and the linear cost so that the stage's point is optimal."""

    def complementary(size, share):
        binding = rng.random(size) < share
        slack, dual = rng.uniform(0.1, 2, (2, *size)) * [~binding, binding]
        if kind == "loose limits":
            slack *= 10.0 ** rng.choice([0, 0, 6, 9], size[-1])
        return slack, dual * (rng.random(size) < 0.5 if kind == "degenerate" else 1)

    count, n = stage.v.shape
    share = 0.6 if kind == "degenerate" else min(0.4, n / (shape.ineq + shape.quad + 2 * n))
    slack, stage.dual = complementary(stage.A.shape[:2], share)
    slack[:, : shape.eq], stage.dual[:, : shape.eq] = 0, rng.standard_normal((count, shape.eq))
    if kind in ("repeated rows", "no interior"):
        slack[:, shape.eq : shape.eq + 2] = 0
    stage.b = _row_values(stage, x) + slack
    (below, lower_dual), (above, upper_dual) = complementary((count, n), share), complementary((count, n), share / 2)
    if kind == "fixed and free":
        fixed = rng.random(n) < 0.25
        below, above = below * ~fixed, above * ~fixed
        stage.free |= ~fixed & (rng.random(n) < 0.6)
    one_sided = stage.free | ((rng.random(n) < 0.5) & (above > 0))
    stage.lower, stage.upper = (
        np.where(stage.free, -np.inf, stage.v - below),
        np.where(one_sided, np.inf, stage.v + above),
    )
    stage.q = (lower_dual - upper_dual) * ~stage.free - np.einsum("kab,kb->ka", stage.P, stage.v)
    stage.q -= np.einsum("kmn,km->kn", _jacobian(stage), stage.dual)


def _make_infeasible(rng, kind, shape, stage, x):
    """Turns one row of the last scenario against the tangent planes of others."""
    row, gap = shape.eq, 10 ** rng.uniform(-3, 0)
    if kind == "conflicting scenarios":
        stage.A[-2:, row], stage.T[-2, row, 0] = 0, 1
        stage.T[-1, row] = -stage.T[-2, row]
        stage.b[-2:, row] = stage.T[-2:, row] @ x - gap
        return
    weights = rng.random(stage.b.shape[1]) * (np.arange(stage.b.shape[1]) != row)
    jacobian, room = _jacobian(stage)[-1], (stage.b - _row_values(stage, x))[-1]
    stage.A[-1, row], stage.T[-1, row] = -weights @ jacobian, -weights @ stage.T[-1]
    stage.b[-1, row] = stage.A[-1, row] @ stage.v[-1] + stage.T[-1, row] @ x - weights @ room - gap


def _jacobian(stage, bend_share=1.0):
    bends = np.einsum("kjab,kb->kja", stage.Q, stage.v)
    return stage.A + bend_share * np.pad(bends, ((0, 0), (stage.A.shape[1] - bends.shape[1], 0), (0, 0)))


def _row_values(stage, x):
    return np.einsum("kmn,kn->km", _jacobian(stage, 0.5), stage.v) + stage.T @ x


def _cost(stage):
    return np.einsum("ka,ka->k", stage.q + np.einsum("kab,kb->ka", stage.P, stage.v) / 2, stage.v)


def _change_units(stage, unit, x_unit, row_unit):
    square = np.outer(unit, unit)
    stage.q, stage.P, stage.lower, stage.upper = (
        stage.q * unit,
        stage.P * square,
        stage.lower / unit,
        stage.upper / unit,
    )
    stage.A, stage.T, stage.b = (
        stage.A * np.outer(row_unit, unit),
        stage.T * np.outer(row_unit, x_unit),
        stage.b * row_unit,
    )
    stage.Q = stage.Q * square * row_unit[len(row_unit) - stage.Q.shape[1] :, None, None]


def _problem(shape, stages, weights):
    def build(stage, pick, linked):
        cuts = [shape.eq, shape.eq + shape.ineq]
        eq, ineq, quad = (
            (A[pick], b[pick], T[pick] if linked else None)
            for A, b, T in zip(*(np.split(part, cuts, axis=1) for part in (stage.A, stage.b, stage.T)), strict=True)
        )
        cost = sq.Cost(stage.q[pick], stage.P[pick] if shape.quad else None)
        curved = sq.Quadratic(stage.Q[pick], *quad) if shape.quad else None
        return sq.Stage(cost, sq.Linear(*eq), sq.Linear(*ineq), curved, stage.lower[pick], stage.upper[pick])

    return sq.Problem(build(stages[0], 0, False), build(stages[1], slice(None), True), weights)

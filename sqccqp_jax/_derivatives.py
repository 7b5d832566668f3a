"""The derivative rule, shared by every method and back end.

A solution is a root, in (v, s, λ), of

    ∇cost(v) + J(v)†λ = 0,      rows(v) + s − limits = 0,      s·λ = floor.

Differentiating, and eliminating ds = (dfloor − s dλ)/λ, gives the solver's own Newton equations:

    [H   J†          ] [dv]     [∂(∇cost + J†λ)               ]
    [J   −diag(s / λ)] [dλ] = − [∂(rows − limits) + dfloor / λ]

where ∂ is the change through the data alone. Each rule below calls itself for the primal value, and the linear solve
is a `custom_linear_solve`, so reverse mode and higher orders follow from forward mode.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._newton.schur import Newton, Pair, multiply
from ._newton.stage import Stage
from ._newton.staged import Staged, where
from ._newton.system import Point, Scalar, System

T = TypeVar("T")

_REFINEMENTS = 10


def differentiable(system: System, floor: Staged | None, point: Point, solved: Bool[Array, ""]) -> tuple[Point, Scalar]:
    """Returns the point and its objective with their derivatives in the data, which are zero unless `solved`."""
    # A failure may be full of NaN. Gates on both sides keep it out of forward and of reverse mode.
    system, floor = _gate((_with_binding_sides(system, point), floor), solved)
    point = _root(system, floor, point)
    objective = _optimal_value(system, point) if floor is None else _objective(system, point)
    return _gate((point, objective), solved)


def _with_binding_sides(system: System, point: Point) -> System:
    """A fixed variable is held by one row, which follows whichever of its two bounds binds."""

    def choose(stage: Stage, dual: Array) -> Stage:
        if stage.lower is None or stage.upper is None:
            return stage
        from_above = stage.fixed() & (stage.split(dual)[1] < 0)
        return dataclasses.replace(stage, lower=jnp.where(from_above, stage.upper, stage.lower))

    return dataclasses.replace(system, stages=tuple(map(choose, system.stages, point.dual)))


def _gate(tree: T, is_open: Bool[Array, ""]) -> T:
    return jax.tree.map(lambda leaf: _gated(leaf, is_open) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, tree)


@jax.custom_jvp
def _gated(value: Array, is_open: Bool[Array, ""]) -> Array:
    return value


@_gated.defjvp
def _gated_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _gated(*primals), jnp.where(primals[1], tangents[0], 0)


@jax.custom_jvp
def _root(system: System, floor: Staged | None, point: Point) -> Point:
    return point


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    system, floor, _ = primals
    dsystem, dfloor, _ = tangents
    point = _root(*primals)
    over_dual = where(system.barrier, 1 / where(system.barrier, point.dual, 1), 0)

    def residuals(system: System) -> Pair:
        values = system.evaluate(point)
        return _covectors(system, (values.dual_residual, values.excess))

    _, (stationarity, rows) = jax.jvp(residuals, (system,), (dsystem,))
    pressure = 0 if floor is None else dfloor * over_dual
    dv, ddual = _solve_exactly(system, point, (-stationarity, -rows - pressure))
    return point, Point(dv, pressure - point.slack * over_dual * ddual, ddual)


def _covectors(system: System, pair: Pair) -> Pair:
    # As covectors the equations are symmetric in the sense that transposition needs, in any inner product.
    return system.map(lambda stage, part: stage.to_covector(part), pair[0]), pair[1]


def _solve_exactly(system: System, point: Point, rhs: Pair) -> Pair:
    bends = system.bends(point.v)
    fixed_system, fixed_point, fixed_bends = jax.lax.stop_gradient((system, point, bends))
    sizes = fixed_system.sizes(fixed_point, fixed_bends)
    newton = Newton.at(fixed_system, fixed_point, fixed_bends, sizes)

    def norm(error: Pair) -> Scalar:
        rows = where(newton.system.active, abs(error[1]) / sizes.rows, 0)
        return jnp.maximum((newton.system.magnitude(error[0]) / sizes.stationarity).max(), rows.max())

    def solve(_: Any, rhs: Pair) -> Pair:
        rhs = newton.system.map(lambda stage, part: stage.to_vector(part), rhs[0]), where(newton.system.active, rhs[1], 0)
        target = float(jnp.finfo(system.dtype).eps) ** 0.75 * norm(rhs)
        return newton.refine(rhs, newton.solve(rhs), norm, target, _REFINEMENTS)

    def matrix(direction: Pair) -> Pair:
        return _covectors(system, multiply(system, point, bends, direction))

    return jax.lax.custom_linear_solve(matrix, rhs, solve, symmetric=True)


def _objective(system: System, point: Point) -> Scalar:
    return system.evaluate(point).cost + system.constant


@jax.custom_jvp
def _optimal_value(system: System, point: Point) -> Scalar:
    return _objective(system, point)


@_optimal_value.defjvp
def _optimal_value_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    # The envelope theorem: this needs no linear solve, and holds even where the solution has no derivative.
    system, point = primals

    def lagrangian(system: System) -> Scalar:
        values = system.evaluate(point)
        return values.cost + system.constant + (point.dual * values.excess).sum()

    return _optimal_value(*primals), jax.jvp(lagrangian, (system,), (tangents[0],))[1]

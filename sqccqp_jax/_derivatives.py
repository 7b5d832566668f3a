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
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._flow import loop
from ._newton.layout import Pair, RowVector, Scalar
from ._newton.refinement import Accuracy, solve_krylov, solve_refined
from ._newton.schur import Newton, multiply, over_dual, regularisation
from ._newton.sizes import Gauge
from ._newton.system import Point, System

T = TypeVar("T")

_REFINEMENTS = 10


def differentiable(
    system: System, floor: RowVector | None, point: Point, objective: Scalar, solved: Bool[Array, ""]
) -> tuple[Point, Scalar]:
    """Gives a point and its objective their derivatives in the data, which are zero unless `solved`."""
    # A failure may be full of NaN. Gates on both sides keep it out of forward and of reverse mode.
    loose = point.slack == jnp.inf
    system, point = system.without(loose), dataclasses.replace(point, slack=jnp.where(loose, 1, point.slack))
    system, floor = gate((_with_binding_sides(system, point), floor), solved)
    point = _root(system, floor, point)
    objective = _optimal_value(system, point, objective) if floor is None else _objective(system, point)
    return gate((point, objective), solved)


def _with_binding_sides(system: System, point: Point) -> System:
    """A fixed variable is held by one row, which follows whichever of its two bounds binds."""
    uppers = system.join_rows((stage.b, -stage.bounds()[1], stage.bounds()[1]) for stage in system.stages)
    return dataclasses.replace(system, limits=jnp.where(system.equality & (point.dual < 0), uppers, system.limits))


def gate(tree: T, is_open: Bool[Array, ""]) -> T:
    return jax.tree.map(lambda leaf: _gated(leaf, is_open) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, tree)


@jax.custom_jvp
def _gated(value: Array, is_open: Bool[Array, ""]) -> Array:
    # Under vmap the value must be batched wherever its tangent is. XLA removes the selection.
    return jnp.where(is_open, value, value)


@_gated.defjvp
def _gated_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _gated(*primals), jnp.where(primals[1], tangents[0], 0)


@jax.custom_jvp
def _root(system: System, floor: RowVector | None, point: Point) -> Point:
    return point


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    (system, floor, _), (dsystem, dfloor, _) = primals, tangents
    point = _root(*primals)

    def residuals(system: System) -> Pair:
        values = system.evaluate(point)
        return values.dual_residual, values.excess

    with jax.default_matmul_precision("highest"):
        _, (stationarity, rows) = jax.jvp(residuals, (system,), (dsystem,))
        pressure = 0 if floor is None else dfloor * over_dual(system, point)
        dv, ddual = solve_exactly(system, point, (-stationarity, -rows - pressure))
    return point, Point(dv, pressure - point.slack * over_dual(system, point) * ddual, ddual)


def solve_exactly(system: System, point: Point, rhs: Pair) -> Pair:
    """Solves the Newton equations without regularisation. It is linear in `rhs`, and differentiable in everything."""
    bends = system.bends(point.v)
    fixed, at = jax.lax.stop_gradient((system, point))
    values = fixed.evaluate(at)
    gauge = Gauge.of(fixed)
    sizes = gauge.sizes(fixed, at, values)
    spread = gauge.sizes(fixed, Point(sizes.v, at.slack, jnp.where(fixed.active, sizes.dual, 0)), values)
    sizes = dataclasses.replace(
        sizes, rows=sizes.rows + spread.terms.rows, stationarity=sizes.stationarity + spread.terms.stationarity
    )
    exact = functools.partial(multiply, fixed, at, values.bends)

    def refined(newton: Newton, boost: Scalar, rhs: Pair, share: Scalar) -> tuple[Pair, Accuracy]:
        allowed = share * sizes.stationarity, share * sizes.rows
        approximate = functools.partial(newton.solve, fixed)
        return solve_refined(
            fixed, approximate, exact, lambda: regularisation(fixed, sizes, boost), lambda: allowed, rhs, _REFINEMENTS
        )

    def tune(state):
        tries, _, boost, _, _ = state
        newton = Newton.at(fixed, at, values.bends, sizes, boost)
        stiff = sizes.rows / (sizes.rows + at.slack * over_dual(fixed, at) * sizes.dual)
        known = _signs(at.v) * sizes.v, jnp.where(fixed.active, _signs(at.dual) * sizes.dual * stiff, 0)
        _, accuracy = refined(newton, boost, exact(known), 16 * float(jnp.finfo(system.dtype).eps))
        eps = float(jnp.finfo(system.dtype).eps)
        return (
            tries + 1,
            boost,
            jnp.where(accuracy.biased.any() | (accuracy.error * 16 * eps > eps**0.5), accuracy.adapted(boost), boost),
            newton,
            accuracy.error,
        )

    one = jnp.ones((), system.dtype)
    blank = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype),
        jax.eval_shape(lambda: Newton.at(fixed, at, values.bends, sizes)),
    )
    _, boost, _, newton, probed = loop(
        lambda state: (state[0] < 6) & (state[1] != state[2]).any(),
        tune,
        (jnp.asarray(0), jnp.zeros(2, one.dtype), jnp.ones(2, one.dtype), blank, one),
    )

    # JAX can transpose a solve only if all of its right-hand side is linear, so the two parts travel as one vector.
    def unpacked(flat: Array) -> Pair:
        return flat[: point.v.size], flat[point.v.size :]

    # It also needs a matrix that is symmetric entry by entry. So the equations are covectors, and each device holds
    # only its share of the first stage's.
    def packed(pair: Pair) -> Array:
        pair = system.to_covector(pair[0]), pair[1]
        return jnp.concatenate(system.map_first_stage(lambda part: part / system.devices.count, *pair))

    def solve(_: Any, flat: Array) -> Array:
        stationarity, rows = fixed.map_first_stage(fixed.devices.sum, *unpacked(flat))
        rhs = fixed.to_vector(stationarity), jnp.where(fixed.active, rows, 0)
        first = newton.solve(fixed, rhs)
        scale = fixed.by_scenario(
            jnp.maximum(fixed.magnitude(rhs[0]) / sizes.stationarity, fixed.magnitude(first[0]) / sizes.v),
            jnp.maximum(jnp.abs(rhs[1]) / sizes.rows, jnp.abs(first[1]) / sizes.dual),
        )
        eps = float(jnp.finfo(system.dtype).eps)
        share = 1e-15 if eps < 1e-10 else 1e-9
        top = fixed.max(scale[0])
        least = jnp.where(top > 0, top * eps**2, 1)
        allowed = (
            share * jnp.maximum(scale[0], least) * sizes.stationarity,
            share * jnp.maximum(scale[1], least) * sizes.rows,
        )
        solution, accuracy = solve_krylov(fixed, functools.partial(newton.solve, fixed), exact, allowed, first, rhs, 20)
        failed = accuracy.error * share > jnp.where(probed > 100, eps**0.5, 0.1)
        return jnp.where(failed, jnp.nan, jnp.concatenate(solution))

    def matrix(direction: Array) -> Array:
        return packed(multiply(system, point, bends, unpacked(direction)))

    return unpacked(jax.lax.custom_linear_solve(matrix, packed(rhs), solve, symmetric=True))


def _signs(like):
    return jnp.sin(jnp.arange(like.size, dtype=like.dtype) ** 2 + 1)


def _objective(system: System, point: Point) -> Scalar:
    return system.evaluate(point).cost + system.constant


@jax.custom_jvp
def _optimal_value(system: System, point: Point, objective: Scalar) -> Scalar:
    return objective


@_optimal_value.defjvp
def _optimal_value_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    # The envelope theorem: this needs no linear solve, and holds even where the solution has no derivative.
    system, point, _ = primals

    def lagrangian(system: System) -> Scalar:
        return _objective(system, point) + system.sum_rows(point.dual * system.evaluate(point).excess)

    with jax.default_matmul_precision("highest"):
        return _optimal_value(*primals), jax.jvp(lagrangian, (system,), (tangents[0],))[1]

"""The derivative rule, shared by every method and back end.

A solution is a root, in (v, s, λ), of

    ∇f(v) + J(v)†λ = 0,      g(v) + s = 0,      s·λ = target.

Differentiating, and eliminating ds = (dtarget − s dλ)/λ, gives the solver's own KKT equations:

    [H   J†      ] [dv]     [∂(∇f + J†λ)      ]
    [J   −diag(W)] [dλ] = − [∂g + dtarget / λ]

where ∂ is the change through the data alone. Active rows have W = 0 and inactive rows are left out, so this is the
derivative of the solution and not of the last iterate. A row at a kink keeps its W, which blends its two sides.

Each rule below calls itself for the primal value, and the linear solve is a `custom_linear_solve`, so reverse mode and
higher orders follow from forward mode.
"""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from .._jax.tracing import tangent
from .._jax.workarounds import batched_like
from .._kkt.exact import solve_exactly
from .._kkt.layout import Pair, RowVector, Scalar
from .._kkt.system import Point, System
from .._methods.active_set import ActiveSet

T = TypeVar("T")


def differentiable(
    system: System,
    target: RowVector | None,
    point: Point,
    active_set: ActiveSet,
    objective: Scalar,
    solved: Bool[Array, ""],
) -> tuple[Point, Scalar]:
    """Gives a point and its objective their derivatives in the data, which are zero unless `solved`."""
    inactive = active_set.inactive
    slack, dual, cones = point.cones.at_solution(point.slack, point.dual, active_set.active, inactive)
    point = Point(point.v, slack, dual, cones)
    if system.has_cones:
        # Their curvature depends on the slacks of inactive rows, and `SOLVED` vouches only for those that v gives.
        room = -jax.lax.stop_gradient(system).residuals(point).constraints
        point = dataclasses.replace(point, slack=jnp.where(inactive & (room > 0), room, slack))
    # A fixed variable is held by one row, which follows whichever of its two bounds is active.
    uppers = system.join_rows((stage.b, -stage.bounds()[1], stage.bounds()[1]) for stage in system.stages)
    b = jnp.where(system.equality & (point.dual < 0), uppers, system.b)
    # Tangential rows go with the last multiplier of their cone.
    kept = point.cones.multipliers((system.present & ~inactive).astype(system.dtype)) > 0
    system = dataclasses.replace(system.without(~kept), b=b)

    # A failure may be full of NaN. Gates on both sides keep it out of forward and of reverse mode.
    system, target = gate((system, target), solved)
    if target is None:
        point = _root(system, target, point)
        return gate((point, _optimal_value(system, point, objective)), solved)

    # Rows are inactive only if the target is zero. As it grows, they gain a multiplier.
    dual = jnp.where(inactive, target / jnp.where(inactive, point.slack, 1), 0)
    q = system.q + system.adjoint(system.Q(jnp.where(solved, point.v, 0)), point.cones.to_rest(dual))
    point = _root(dataclasses.replace(system, q=q), target, point)
    return gate((dataclasses.replace(point, dual=point.dual + dual), _objective(system, point)), solved)


@jax.custom_jvp
def gate(tree: T, is_open: Bool[Array, ""]) -> T:
    """The tree, with no derivative unless the gate is open."""
    return batched_like(tree, is_open)


@functools.partial(gate.defjvp, symbolic_zeros=True)
def _gate_jvp(primals: Any, tangents: Any) -> Any:
    def gated(change: Any) -> Any:
        return change if isinstance(change, SymbolicZero) else jnp.where(primals[1], change, 0)

    return gate(*primals), jax.tree.map(gated, tangents[0])


@jax.custom_jvp
def _root(system: System, target: RowVector | None, point: Point) -> Point:
    return point


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    (system, target, _), (dsystem, dtarget, _) = primals, tangents
    point = _root(*primals)

    def conditions(system: System) -> tuple[Pair, RowVector]:
        residuals = system.residuals(point)
        return Pair(residuals.dual, residuals.constraints), residuals.at_rest

    with jax.default_matmul_precision("highest"):
        change, at_rest = tangent(conditions, system, dsystem)
        without_inactive = dataclasses.replace(point, dual=jnp.where(system.present, point.dual, 0))
        dtarget = 0 if target is None else tangent(lambda target: target, target, dtarget)
        scaling = system.scaling(without_inactive)
        centring = dtarget * point.cones.inverse(
            jnp.where(system.inequality, scaling.over_dual, 0), without_inactive.dual
        )
        solution = solve_exactly(system, without_inactive, Pair(-change.v, -change.rows - centring))
        if not system.has_cones:
            return point, scaling.direction(solution, centring)

        # A cone's W depends on the slack of an inactive row too, which only the primal equations give.
        dslack = -point.cones.to_frame(at_rest + system.jacobian(system.Q(point.v), solution.v))
        return point, Point(solution.v, *point.cones.tangents(dslack, solution.rows, without_inactive.dual))


def _objective(system: System, point: Point) -> Scalar:
    return system.residuals(point).cost + system.constant


@jax.custom_jvp
def _optimal_value(system: System, point: Point, objective: Scalar) -> Scalar:
    return objective


@functools.partial(_optimal_value.defjvp, symbolic_zeros=True)
def _optimal_value_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    # The envelope theorem: this needs no linear solve, and holds even where the solution has no derivative.
    (system, point, _), (dsystem, _, _) = primals, tangents

    def lagrangian(system: System) -> Scalar:
        residuals = system.residuals(point)
        return residuals.cost + system.constant + system.sum_rows(point.dual * residuals.constraints)

    with jax.default_matmul_precision("highest"):
        return _optimal_value(*primals), tangent(lagrangian, system, dsystem)

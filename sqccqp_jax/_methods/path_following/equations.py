"""The conditions (13) of a central point, linearised.

    ∇f + J†λ = 0,      g + s = 0,      s·λ = target

Solved with x held, they re-centre the scenarios. Solved in full at a point whose scenarios are centred, they give the
Newton direction (32), because eliminating the scenarios leaves the gradient (22) and the Hessian (23) of η.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._jax.records import record
from ..._kkt.layout import Pair, RowVector, Scalar
from ..._kkt.system import Point, Residuals, System
from . import constants


@record
class NewtonStep:
    """A Newton step on the conditions, and the curvature along it."""

    change: Point
    row_curvature: RowVector
    """½⟨dv, Q dv⟩: by how much each slack falls short of its linear prediction after a full step."""
    cost_curvature: Scalar
    """⟨dv, P dv⟩."""
    energy: Scalar
    """The barrier objective's second derivative along the step. From centred scenarios it is D²η(Δx, Δx)."""

    @classmethod
    def of(cls, system: System, point: Point, target: RowVector, solution: Pair) -> "NewtonStep":
        """From the solution of the Newton equations for `right_side`."""
        scaling, dv = system.scaling(point), solution.v
        change = scaling.direction(solution, -system.complementarity(point, target) * scaling.over_dual)
        row_curvature = jnp.where(system.inequality, system.row_curvature(system.Q(dv), dv) / 2, 0)
        cost_curvature = system.inner(dv, system.cost_curvature(dv))
        energy = cost_curvature + system.sum_rows(point.dual * (change.slack**2 / point.slack + 2 * row_curvature))
        return cls(change, row_curvature, cost_curvature, energy)

    def proximity(self, mu: Scalar) -> Scalar:
        """δ, as in (33)."""
        return jnp.sqrt(jnp.maximum(self.energy, 0) / mu)


def right_side(system: System, point: Point, residuals: Residuals, target: RowVector) -> Pair:
    surplus = system.complementarity(point, target) * system.scaling(point).over_dual
    return Pair(-residuals.dual, surplus - residuals.primal)


def in_first_stage(system: System) -> Bool[Array, "rows"]:
    return system.join_rows([jnp.full((1, 1), index == 0)] * 3 for index in range(len(system.stages)))


def placed_at(system: System, point: Point, x: Array) -> Point:
    """The point with this x, and the first-stage slacks that x leaves, positive or not."""
    v = system.join([x[None], *system.split(point.v)[1:]])
    room = -system.constraints(v, system.Q(v))
    return Point(v, jnp.where(system.inequality & in_first_stage(system), room, point.slack), point.dual)


def lacks_interior(system: System, point: Point, residuals: Residuals, mu: Scalar) -> Bool[Array, ""]:
    """Whether a point that meets the conditions to a tolerance owes its slacks to that tolerance.

    Without an interior, some weighted sum of the rows leaves no room. The multipliers grow along those weights, and
    then Σ λ·residual is as large as Σ λ·s over the same rows, which is at least μ.
    """
    return system.sum_rows(jnp.abs(point.dual * residuals.primal)) > _resolution(system, point, residuals, mu)


def lacks_minimum(system: System, point: Point, residuals: Residuals, mu: Scalar) -> Bool[Array, ""]:
    """The dual of `lacks_interior`: some slack can grow for ever at no cost, so the barrier falls without limit."""
    drift = system.sum(system.magnitude(point.v) * system.magnitude(residuals.dual))
    return drift > _resolution(system, point, residuals, mu)


def _resolution(system: System, point: Point, residuals: Residuals, mu: Scalar) -> Scalar:
    """Half of μ, unless the rounding of the cost hides that."""
    terms = system.sum((system.magnitude(point.v) + system.units.v) * system.magnitude(residuals.gradient))
    return mu / 2 + constants.BARRIER_ROUNDINGS * system.settings.eps * terms

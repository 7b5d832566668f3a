"""The conditions (13) of a central point, linearised.

    ∇cost + J†λ = 0,      rows + s − limits = 0,      s·λ = target

Solved with x held, they re-centre the scenarios. Solved in full at a point whose scenarios are centred, they give the
Newton direction (32), because eliminating the scenarios leaves the gradient (22) and the Hessian (23) of η.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._newton.layout import Pair, RowVector, Scalar
from ..._newton.schur import over_dual
from ..._newton.system import Evaluation, Point, System
from ..._pytree import record
from ..termination import complementarity


@record
class Direction:
    """A Newton step on the conditions, and the curvature along it."""

    change: Point
    sag: RowVector
    """½⟨dv, Q dv⟩: by how much each slack falls short of its linear prediction after a full step."""
    cost_curvature: Scalar
    """⟨dv, P dv⟩."""
    energy: Scalar
    """The barrier objective's second derivative along the step. From centred scenarios it is D²η(Δx, Δx)."""

    @classmethod
    def of(cls, system: System, point: Point, target: RowVector, solution: Pair) -> "Direction":
        """From the solution of the Newton equations for `right_side`."""
        dv, ddual = solution
        dslack = -(complementarity(system, point, target) + point.slack * ddual) * over_dual(system, point)
        sag = jnp.where(system.barrier, system.row_curvature(system.bends(dv), dv) / 2, 0)
        cost_curvature = system.inner(dv, system.cost_curvature(dv))
        energy = cost_curvature + system.sum_rows(point.dual * (dslack**2 / point.slack + 2 * sag))
        return cls(Point(dv, dslack, ddual), sag, cost_curvature, energy)

    def proximity(self, mu: Scalar) -> Scalar:
        """δ, as in (33)."""
        return jnp.sqrt(jnp.maximum(self.energy, 0) / mu)


def right_side(system: System, point: Point, values: Evaluation, target: RowVector) -> Pair:
    surplus = complementarity(system, point, target) * over_dual(system, point)
    return -values.dual_residual, surplus - values.primal_residual


def in_first_stage(system: System) -> Bool[Array, "rows"]:
    return system.join_rows([jnp.full((1, 1), index == 0)] * 3 for index in range(len(system.stages)))


def placed_at(system: System, point: Point, x: Array) -> Point:
    """The point with this x, and the first-stage slacks that x leaves, positive or not."""
    v = system.join([x[None], *system.split(point.v)[1:]])
    room = system.limits - system.jacobian(system.bends(v), v, bend_share=0.5)
    return Point(v, jnp.where(system.barrier & in_first_stage(system), room, point.slack), point.dual)


def lacks_interior(system: System, point: Point, values: Evaluation, mu: Scalar) -> Bool[Array, ""]:
    """Whether a point that meets the conditions to a tolerance owes its slacks to that tolerance.

    Without an interior, some weighted sum of the rows leaves no room. The multipliers grow along those weights, and
    then Σ λ·residual is as large as Σ λ·s over the same rows, which is at least μ.
    """
    return system.sum_rows(jnp.abs(point.dual * values.primal_residual)) > _resolution(system, point, values, mu)


def lacks_minimum(system: System, point: Point, values: Evaluation, mu: Scalar) -> Bool[Array, ""]:
    """The dual of `lacks_interior`: some slack can grow for ever at no cost, so the barrier falls without limit."""
    drift = system.sum(system.magnitude(point.v) * system.magnitude(values.dual_residual))
    return drift > _resolution(system, point, values, mu)


def _resolution(system: System, point: Point, values: Evaluation, mu: Scalar) -> Scalar:
    """Half of μ, unless the rounding of the cost hides that."""
    terms = system.sum((system.magnitude(point.v) + system.units.v) * system.magnitude(values.gradient))
    return mu / 2 + 100 * float(jnp.finfo(system.dtype).eps) * terms

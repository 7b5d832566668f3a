"""The innermost loop of Algorithm 1: solve (13) in every scenario, with x held."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._newton.layout import RowVector, Scalar
from ..._newton.schur import Newton, over_dual
from ..._newton.sizes import Sizes
from ..._newton.stage import GeneralRows, Variables
from ..._newton.system import Point, System
from ..._pytree import record
from .equations import Direction, in_first_stage, right_side

_MAX_PASSES = 50
_TO_BOUNDARY = 0.99
_DEEPEST_CUT = 0.05
"""No pass aims a product s·λ below this share of what it is."""


@record
class Centring:
    point: Point
    error: Scalar
    """The norm over all rows of the last pass's second-order terms, which are all that it left undone."""
    passes: Int[Array, ""]
    boost: Scalar
    """The factor on the regularisation, which grows when a factorisation fails."""


def centre_scenarios(
    system: System, sizes: Sizes, point: Point, target: RowVector, tolerance: Scalar, wanted: Bool[Array, ""]
) -> Centring:
    """Takes primal-dual Newton steps in each scenario until s·λ = target, and sets the first stage's λ to match.

    `sizes` set only the regularisation, so those of a nearby point will do.
    """
    first = in_first_stage(system)
    point = dataclasses.replace(point, dual=jnp.where(first & system.barrier, target / point.slack, point.dual))
    one = jnp.ones((), system.dtype)
    if len(system.stages) == 1:
        return Centring(point, 0 * one, jnp.asarray(0), one)

    def improve(state: Centring) -> Centring:
        point = state.point
        aim = jnp.maximum(target, _DEEPEST_CUT * point.slack * point.dual)
        direction = _scenario_direction(system, sizes, point, aim, state.boost)
        change = direction.change
        shrinkage = jnp.maximum(-change.slack / point.slack, -change.dual * over_dual(system, point))
        length = 1 / jnp.maximum(_scenario_max(system, shrinkage) / _TO_BOUNDARY, 1)

        missed = (point.slack + change.slack) * (point.dual + change.dual) - target
        missed = (jnp.abs(missed) + (point.dual + jnp.abs(change.dual)) * direction.sag) / target
        missed = jnp.where(shrinkage > _TO_BOUNDARY, jnp.maximum(missed, 1), missed)
        error = jnp.sqrt(system.sum_rows(jnp.where(system.barrier & ~first, missed**2, 0)))
        sound = jnp.isfinite(error + system.sum(change.v))
        return Centring(
            _moved(system, point, jnp.where(sound, length, 0), direction),
            jnp.where(sound, error, jnp.inf),
            state.passes + 1,
            jnp.where(sound, state.boost, 100 * state.boost),
        )

    def unsettled(state: Centring) -> Bool[Array, ""]:
        return wanted & (state.error > tolerance) & (state.passes < _MAX_PASSES)

    return jax.lax.while_loop(unsettled, improve, Centring(point, jnp.inf * one, jnp.asarray(0), one))


def _scenario_direction(system: System, sizes: Sizes, point: Point, aim: RowVector, boost: Scalar) -> Direction:
    # The solve is not refined. As μ → 0, a scenario that hems x in has singular equations while x is held. The
    # regularisation then leaves its multipliers alone, and leaves a residual that the next step in x removes.
    values = system.evaluate(point)
    newton = Newton.at(system, point, values.bends, sizes, boost)
    newton = dataclasses.replace(newton, factors=(_Held(), *newton.factors[1:]))
    return Direction.of(system, point, aim, newton.solve(system, right_side(system, point, values, aim)))


@record
class _Held:
    """Takes the place of the first stage's factor, so that dx = 0 and the coupling is never computed."""

    def coupling(self, devices: Any) -> None:
        return None

    def forward(self, a: Variables, c: GeneralRows) -> tuple[tuple[Variables, GeneralRows], None]:
        return (jnp.zeros_like(a), jnp.zeros_like(c)), None

    def backward(self, work: tuple[Variables, GeneralRows], dx: Array | None) -> tuple[Variables, GeneralRows]:
        return work


def _scenario_max(system: System, rows: RowVector) -> Float[Array, "K 1"]:
    general, lower, upper = (part.max(axis=1, keepdims=True, initial=0) for part in system.split_rows(rows)[1])
    return jnp.maximum(general, jnp.maximum(lower, upper))


def _moved(system: System, point: Point, lengths: Float[Array, "K 1"], direction: Direction) -> Point:
    """Moves each scenario by its own length, and the first stage not at all."""
    still = jnp.zeros_like(lengths[:1])
    of_rows = system.join_rows([[still] * 3, [lengths] * 3])
    steps = Point(system.join([still, lengths]), of_rows, of_rows)
    moved = jax.tree.map(
        lambda old, step, by: jnp.where(step > 0, old + step * by, old), point, steps, direction.change
    )
    # Slacks follow the quadratic rows where they can, so that a centred scenario is strictly feasible.
    sag = jnp.where(of_rows > 0, of_rows**2 * direction.sag, 0)
    return dataclasses.replace(moved, slack=jnp.maximum(moved.slack - sag, moved.slack / 2))

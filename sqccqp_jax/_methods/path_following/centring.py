"""The innermost loop of Algorithm 1: solve (13) in every scenario, with x held."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.records import record
from ..._kkt.equations import KKT, Accuracy, Regularisation
from ..._kkt.layout import RowVector, Scalar
from ..._kkt.scales import Magnitudes, Scales
from ..._kkt.system import Point, System
from . import constants
from .equations import NewtonStep, in_first_stage, right_side


@record
class Centring:
    point: Point
    error: Scalar
    """The norm over all rows of the last pass's second-order terms, which are all that it left undone."""
    passes: Int[Array, ""]
    regularisation: Regularisation


def centre_scenarios(
    system: System, magnitudes: Magnitudes, point: Point, target: RowVector, tolerance: Scalar, wanted: Bool[Array, ""]
) -> Centring:
    """Takes primal-dual Newton steps in each scenario until s·λ = target, and sets the first stage's λ to match.

    `magnitudes` set only the regularisation, so those of a nearby point will do.
    """
    settings, first, usual = system.settings, in_first_stage(system), Regularisation.usual(system)
    point = dataclasses.replace(point, dual=jnp.where(first & system.inequality, target / point.slack, point.dual))
    if len(system.stages) == 1:
        return Centring(point, jnp.zeros_like(tolerance), jnp.asarray(0), usual)

    def improve(state: Centring) -> Centring:
        point = state.point
        aim = jnp.maximum(target, constants.DEEPEST_CENTRING * point.slack * point.dual)
        step = _scenario_step(Scales(system, point, magnitudes), aim, state.regularisation)
        change, rates = step.change, system.boundary_rates(point, step.change) / settings.step_fraction
        lengths = 1 / jnp.maximum(system.scenario_max(rates)[1], 1)

        undone = (point.slack + change.slack) * (point.dual + change.dual) - target
        undone = (jnp.abs(undone) + (point.dual + jnp.abs(change.dual)) * step.row_curvature) / target
        undone = jnp.where(rates > 1, jnp.maximum(undone, 1), undone)
        error = jnp.sqrt(system.sum_rows(jnp.where(system.inequality & ~first, undone**2, 0)))
        sound = jnp.isfinite(error + system.sum(change.v))
        return Centring(
            _moved(system, point, jnp.where(sound, lengths, 0), step),
            jnp.where(sound, error, jnp.inf),
            state.passes + 1,
            state.regularisation.adapted(Accuracy.unbiased(error), failed=~sound),
        )

    def unsettled(state: Centring) -> Bool[Array, ""]:
        return wanted & (state.error > tolerance) & (state.passes < constants.CENTRING_PASSES)

    return system.devices.while_loop(
        unsettled, improve, Centring(point, jnp.full_like(tolerance, jnp.inf), jnp.asarray(0), usual)
    )


def _scenario_step(scales: Scales, aim: RowVector, regularisation: Regularisation) -> NewtonStep:
    # The solve is not refined. As μ → 0, a scenario that hems x in has singular equations while x is held. The
    # regularisation then leaves its multipliers alone, and leaves a residual that the next step in x removes.
    system, point = scales.system, scales.point
    residuals = system.residuals(point)
    kkt = KKT.factor(scales, residuals.Qv, regularisation, by_scenario=True)
    held = dataclasses.replace(kkt.factorisation, factors=(None, *kkt.factorisation.factors[1:]))
    solution = dataclasses.replace(kkt, factorisation=held).solve(right_side(system, point, residuals, aim))
    return NewtonStep.of(system, point, aim, solution)


def _moved(system: System, point: Point, lengths: Float[Array, "K 1"], step: NewtonStep) -> Point:
    """Moves each scenario by its own length, and the first stage not at all."""
    of_v, of_rows = system.by_scenario([jnp.zeros_like(lengths[:1]), lengths])
    moved = jax.tree.map(
        lambda old, length, by: jnp.where(length > 0, old + length * by, old),
        point,
        Point(of_v, of_rows, of_rows),
        step.change,
    )
    # Slacks follow the quadratic rows where they can, so that a centred scenario is strictly feasible.
    shortfall = jnp.where(of_rows > 0, of_rows**2 * step.row_curvature, 0)
    return dataclasses.replace(moved, slack=jnp.maximum(moved.slack - shortfall, moved.slack / 2))

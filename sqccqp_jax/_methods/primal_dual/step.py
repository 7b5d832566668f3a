"""One predictor-corrector step (Mehrotra, "On the implementation of a primal-dual interior point method", 1992).

The symbols are those of `homogeneous.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ..._jax.records import record, select
from ..._kkt.equations import KKT, Accuracy, Regularisation
from ..._kkt.layout import Pair, QuadraticDuals, RowVector, Scalar, Vector
from ..._kkt.refinement import solve_refined
from ..._kkt.scales import Scales
from ..._kkt.system import Point, Residuals, System
from .homogeneous import Aim, Direction, Gap, HomogeneousEquations, Iterate
from .weights import path_weights


@record
class Forecast:
    """What H is to expect of the multipliers.

    They can grow manyfold in a step: all of them on the way to a certificate, and one scenario's when it begins to hem
    x in. Unless H expects the curvature of their rows to grow with them, v overshoots and swings.
    """

    quad_duals: QuadraticDuals
    """Those of the quadratic rows, if they grow in the next step as they did in the last."""
    divergence: Scalar
    """The factor by which 1/τ grew in the last step if the iterates are diverging, and otherwise 1."""


@record
class Step:
    iterate: Iterate
    """Where it ended."""
    dv: Vector
    length: Scalar
    """α, which is 0 if the step failed."""
    decrease: Scalar
    """αρ, the share by which the residuals fell."""
    accuracy: Accuracy
    forecast: Forecast

    @classmethod
    def standing(cls, system: System, iterate: Iterate, length: float, decrease: float) -> "Step":
        """One that stays where it is."""
        one, point = jnp.ones((), system.dtype), iterate.point
        forecast = Forecast(system.quadratic_duals(point.dual), one)
        return cls(iterate, jnp.zeros_like(point.v), length * one, decrease * one, Accuracy.unbiased(0 * one), forecast)


class Tactics(NamedTuple):
    regularisation: Regularisation
    allowed: Callable[[], Pair]
    """The error that refinement may leave in the corrector's equations."""
    refining: Bool[Array, ""]
    aggressive: Bool[Array, ""]
    """Whether to take the short cuts that nearly always pay."""
    near_the_end: Bool[Array, ""]


def predictor_corrector(
    last: Step, scales: Scales, residuals: Residuals, target: RowVector | None, gap: Gap, tactics: Tactics
) -> Step:
    """The step from where the last one ended."""
    system, here, forecast, aggressive = scales.system, last.iterate, last.forecast, tactics.aggressive

    # Factor the equations, and find μ.
    kkt = KKT.factor(scales, residuals.Qv, tactics.regularisation, forecast.quad_duals)
    equations = HomogeneousEquations(kkt, here.kappa, residuals, target, gap)
    weights = path_weights(system, jnp.where(aggressive, here.point.dual, 0))
    mu = equations.G / (system.sum_rows(weights) + 1)

    # The affine step aims at zero residuals and zero products. How far it gets sets σ.
    predictor = equations.affine_direction()
    sigma = _centring(system, predictor)

    # The combined step aims at the central path at σμ, and corrects for the affine step's second-order terms.
    products, tau_kappa = _second_order_products(here, predictor, target)
    products *= jnp.where(tactics.near_the_end, _kink_factor(system, here.point, predictor), 1)
    combined = Aim(
        rho=1 - sigma,
        products=equations.affine.products + (sigma * mu * weights - products) * kkt.scaling.over_dual,
        kappa=sigma * mu - here.kappa - tau_kappa,
        h=_second_order_residuals(system, here.point, predictor.change.point, forecast),
    )
    solution, accuracy = solve_refined(
        kkt, equations.rhs(combined), tactics.allowed, tactics.refining, bordered=equations
    )
    direction = equations.direction(combined, solution)

    # Move, reset τ to 1, and bring back the rows that the step overshot.
    fraction = _step_fraction(system, sigma, aggressive)
    alpha = _step_length(system, direction, fraction, forecast, aggressive)
    inverse_tau, decrease = 1 / (1 + alpha * direction.tau), alpha * (1 - sigma)
    reach, change = alpha * inverse_tau, direction.change
    moved = here.point.moved(reach, change.point)
    on_path = (1 - decrease) * mu * weights + (0 if target is None else target)
    least_products = jnp.where(aggressive, system.settings.recentring, 0) * on_path
    moved = Point(moved.v, *moved.cones.spectra(moved.slack, moved.dual))
    point = _inside(system, here.point, moved, (1 - fraction) / 2, least_products)

    forecast = _forecast(system, here.point, point, inverse_tau, aggressive)
    kappa = here.kappa + reach * change.kappa
    step = Step(Iterate(point, kappa), point.v - here.point.v, alpha, decrease, accuracy, forecast)
    finite = jnp.isfinite(kappa + reach * system.sum(jnp.abs(change.point.v)))
    sound = finite & equations.sound & _is_sound(system, step, tactics.regularisation)
    return select(sound, step, Step.standing(system, here, length=0, decrease=0))


def _centring(system: System, predictor: Direction) -> Scalar:
    """σ."""
    shortfall = jnp.maximum(1 - predictor.to_boundary, system.settings.least_shortfall)
    return shortfall**2 * jnp.minimum(shortfall, system.settings.max_centring_factor)


def _second_order_products(here: Iterate, predictor: Direction, target: RowVector | None) -> tuple[RowVector, Scalar]:
    """Mehrotra's Δs·Δλ and Δτ·Δκ, in the model's own variables, whose changes are Δτ z + dz."""
    point, change, tau = here.point, predictor.change.point, predictor.tau
    products = point.cones.products((1 + tau) * point.slack + change.slack, (1 + tau) * point.dual + change.dual)
    return products if target is None else products - (1 + tau) ** 2 * target, tau * (
        tau * here.kappa + predictor.change.kappa
    )


def _kink_factor(system: System, point: Point, predictor: Direction) -> RowVector:
    """What takes the correction all the way, for a pair whose members both fall.

    Near a kink, the affine step only halves both, and Mehrotra's term gains another eighth. With this factor on it, the
    one that falls faster comes nearly to zero.
    """
    fall = system.boundary_rates(point, predictor.change.point) - predictor.tau
    return jnp.where(
        system.inequality, jnp.maximum(system.settings.kink_correction / jnp.maximum(fall, 0.5) ** 2, 1), 1
    )


def _second_order_residuals(
    system: System, point: Point, change: Point, forecast: Forecast
) -> tuple[ArrayLike, ArrayLike]:
    """Σ dλ[j] Q[j] dv and ½⟨dv, Q[j] dv⟩. The residuals are only quadratic, so they have no further terms."""
    if not system.has_quadratic_rows:
        return 0, 0
    # The part of dλ that H expects is of first order already.
    unexpected = jax.tree.map(
        lambda dual, expected: jnp.where(forecast.divergence == 1, dual - expected, 0),
        system.quadratic_duals(point.dual + change.dual),
        forecast.quad_duals,
    )
    (of_dual, of_rows), share = system.second_order(change.v, unexpected), float(system.settings.quadratic_correction)
    return share * of_dual, share * jnp.where(system.present, of_rows / 2, 0)


def _step_fraction(system: System, sigma: Scalar, aggressive: Bool[Array, ""]) -> Scalar:
    """The nearer the affine step came to the end, the nearer this one may go to the boundary."""
    settings = system.settings
    fraction = jnp.clip(1 - jnp.sqrt(sigma), settings.step_fraction, settings.final_step_fraction)
    return jnp.where(aggressive, fraction, settings.cautious_step_fraction)


def _step_length(
    system: System, direction: Direction, fraction: Scalar, forecast: Forecast, aggressive: Bool[Array, ""]
) -> Scalar:
    """α."""
    settings, inside = system.settings, jnp.minimum(1, fraction * direction.to_boundary)
    # Among many rows a few always block the step. Passing them gains as much as further correctors would (Gondzio,
    # "Multiple centrality corrections in a primal-dual method for linear programming", 1996), without their solves.
    beyond = jnp.minimum(settings.overshoot * inside, inside + settings.overshoot_share * (1 - inside))
    beyond = jnp.minimum(beyond, settings.step_fraction * direction.to_tau_kappa_boundary)
    alpha = jnp.where(aggressive, jnp.maximum(inside, beyond), inside)
    if not system.has_quadratic_rows:
        return alpha
    least_tau = 1 / (settings.unexpected_growth * forecast.divergence)
    return jnp.where(1 + alpha * direction.tau < least_tau, (least_tau - 1) / direction.tau, alpha)


def _inside(system: System, old: Point, new: Point, least_share: Scalar, least_products: RowVector) -> Point:
    """Reflects slacks and multipliers that passed zero, and leaves each at least a share of what it was.

    Of each pair, the one that fell more is then raised until the product is large enough. Only such rows gain a
    residual.
    """

    def reflected(before: RowVector, after: RowVector) -> RowVector:
        return jnp.maximum(jnp.maximum(after, -system.settings.reflection * after), least_share * before)

    slack, dual = reflected(old.slack, new.slack), reflected(old.dual, new.dual)
    slack_fell = new.slack * old.dual < new.dual * old.slack
    lift = jnp.maximum(least_products / (slack * dual), 1)
    slack = jnp.where(system.inequality, jnp.where(slack_fell, lift * slack, slack), new.slack)
    dual = jnp.where(system.inequality, jnp.where(slack_fell, dual, lift * dual), new.dual)
    return system.agreed_point(Point(new.v, *new.cones.between(slack, dual)))


def _forecast(system: System, old: Point, new: Point, inverse_tau: Scalar, aggressive: Bool[Array, ""]) -> Forecast:
    most = jnp.where(aggressive, system.settings.dual_growth, 1)
    divergence = jnp.where(inverse_tau > system.settings.divergence, inverse_tau, 1)
    quad_duals = jax.tree.map(
        lambda before, after: after * jnp.fmax(jnp.minimum(after / before, most), divergence),
        system.quadratic_duals(old.dual),
        system.quadratic_duals(new.dual),
    )
    return Forecast(quad_duals, divergence)


def _is_sound(system: System, step: Step, regularisation: Regularisation) -> Bool[Array, ""]:
    """Rounding can swamp a solve, and is worth another try with more regularisation, unless there is much already."""
    settings, accuracy = system.settings, step.accuracy
    solved = (accuracy.error < settings.failed_solve) | accuracy.biased | (regularisation.most > settings.failed_solve)
    return solved & (step.length > settings.shortest_step)

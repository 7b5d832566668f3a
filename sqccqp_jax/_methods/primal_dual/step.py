"""One predictor-corrector step (Mehrotra, "On the implementation of a primal-dual interior point method", 1992).

The symbols are those of `homogeneous.py`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax.records import record, select
from ..._kkt.equations import KKT, Accuracy
from ..._kkt.layout import QuadraticDuals, RowVector, Scalar, Vector
from ..._kkt.refinement import solve_refined
from ..._kkt.system import Point, Residuals, System, general_rows
from ..request import Request
from ..termination import Measurement
from .homogeneous import Aim, Direction, HomogeneousEquations, Iterate
from .parameters import Parameters
from .safeguards import Safeguards

_DOMAIN_MARGIN = 4
"""In roundings of its terms, how far the argument of a logarithm or a power is kept from zero."""
_DOMAIN_PUSH, _NEGLIGIBLE_RESIDUAL = 4, 1e-3
"""While polishing waits for the domain, an argument is aimed so many residuals inside it, if its residual is more than
this share of its slack."""


@record
class Extrapolation:
    """The multipliers that H is to use.

    They can grow manyfold in a step: all of them on the way to a certificate, and one scenario's when it begins to bind
    x. Unless H expects the curvature of their rows to grow with them, v overshoots and oscillates.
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
    extrapolation: Extrapolation

    @classmethod
    def none(cls, system: System, iterate: Iterate, length: float, decrease: float) -> "Step":
        """One that stays where it is."""
        one, point = jnp.ones((), system.dtype), iterate.point
        same = Extrapolation(system.quadratic_duals(point.dual), one)
        return cls(iterate, jnp.zeros_like(point.v), length * one, decrease * one, Accuracy.unbiased(0 * one), same)


def predictor_corrector(
    last: Step, at: Measurement, request: Request, weights: RowVector, parameters: Parameters, safeguards: Safeguards
) -> Step:
    """The step from where the last one ended, towards the central path s·λ = μ · `weights` + target."""
    system, point, kappa, target = at.scales.system, last.iterate.point, last.iterate.kappa, request.target

    # Factor the equations, and find μ.
    kkt = KKT.factor(at.scales, at.residuals.Qv, safeguards.regularisation, last.extrapolation.quad_duals)
    equations = HomogeneousEquations(kkt, kappa, _shifted(at, request, parameters, safeguards), target, at.gap_rounding)
    mu = equations.G / (system.sum_rows(weights) + 1)

    # The affine step aims at zero residuals and zero products. How far it gets sets σ.
    affine = equations.affine_direction()
    sigma = _centring(system, affine)

    # The combined step aims at the central path at σμ, and corrects for the affine step's second-order terms.
    combined = Aim(
        rho=1 - sigma,
        d=equations.affine.d
        + (sigma * mu * weights - _second_order_products(at, request, affine)) * kkt.scaling.over_dual,
        d_kappa=sigma * mu - kappa - affine.tau * (affine.tau * kappa + affine.kappa),
        h=_second_order_residuals(system, point, affine.change, last.extrapolation),
    )
    allowed = lambda: safeguards.allowed_error(at, request.tol)  # noqa: E731
    solution, accuracy = solve_refined(kkt, equations.rhs(combined), allowed, safeguards.refining, bordered=equations)
    direction = equations.direction(combined, solution)

    # Move, reset τ to 1, and bring back the rows that the step overshot.
    alpha, moved = _move(system, point, direction, parameters)
    inverse_tau, decrease = 1 / (1 + alpha * direction.tau), alpha * (1 - sigma)
    end = _inside(system, point, moved, _least_products(point, (1 - decrease) * mu * weights, target, parameters))
    iterate = Iterate(end, kappa + alpha * inverse_tau * direction.kappa)

    extrapolation = _extrapolate(system, point, end, inverse_tau, parameters)
    step = Step(iterate, end.v - point.v, alpha, decrease, accuracy, extrapolation)
    finite = jnp.isfinite(iterate.kappa + alpha * inverse_tau * system.sum(jnp.abs(direction.change.v)))
    sound = finite & equations.sound & (alpha > system.settings.shortest_step)
    return select(sound, step, Step.none(system, last.iterate, length=0, decrease=0))


def _shifted(at: Measurement, request: Request, parameters: Parameters, safeguards: Safeguards) -> Residuals:
    """The residuals that the step is to remove. They are those of a problem within `tol` of the user's."""
    system, residuals = at.scales.system, at.residuals

    def relaxed() -> RowVector:
        """Quadratic rows that leave no interior have no multipliers. So a cautious run lets them give."""
        quadratic = system.inequality & general_rows(system, lambda stage: (stage.linear_rows, stage.b.shape[1]))
        return residuals.primal - jnp.where(quadratic, parameters.relaxation * request.tol * at.divisors.rows, 0)

    primal = residuals.primal
    if system.has_quadratic_rows:
        primal = system.devices.cond(parameters.relaxation > 0, relaxed, lambda: residuals.primal)
    if system.cones.has_domains:
        # Residuals and slacks fall together, so an argument that its residual takes out of the domain would stay out.
        point, waiting = at.scales.point, safeguards.polishing & ~at.in_domain
        pushed = jnp.where(waiting & (primal > _NEGLIGIBLE_RESIDUAL * point.slack), _DOMAIN_PUSH * primal, 0)
        margin = _DOMAIN_MARGIN * system.settings.eps * at.scales.magnitudes.terms.rows
        primal = point.cones.tightened(primal, margin + pushed)
    return dataclasses.replace(residuals, primal=primal)


def _centring(system: System, affine: Direction) -> Scalar:
    """σ."""
    shortfall = jnp.maximum(1 - affine.to_boundary, 1 - system.settings.step_fraction)
    return shortfall**2 * jnp.minimum(shortfall, system.settings.max_centring_factor)


def _second_order_products(at: Measurement, request: Request, affine: Direction) -> RowVector:
    """Mehrotra's Δs·Δλ: what the whole affine step would leave of s·λ − target, in the model's own variables."""
    system, point, change, tau = at.scales.system, at.scales.point, affine.change, 1 + affine.tau
    products = point.cones.products(tau * point.slack + change.slack, tau * point.dual + change.dual)
    products = products if request.target is None else products - tau**2 * request.target

    def at_kinks() -> RowVector:
        """Near a kink the affine step only halves s and λ, and Mehrotra's term gains another eighth.

        With this factor on the term, the one that falls faster comes nearly to zero.
        """
        fall = jnp.maximum(system.boundary_rates(point, change) - affine.tau, 0.5)
        return jnp.where(system.inequality, jnp.maximum(system.settings.kink_correction / fall**2, 1), 1) * products

    if request.smoothed is True:
        return products
    # The correction trades residuals for the gap. In degenerate cones they then shrink only as a small power of μ.
    lagging = system.has_cones & (at.errors.gap <= request.tol) & (at.errors.reported > request.tol)
    near = (at.errors.gap <= system.settings.kink_correction_gap) & ~lagging
    return system.devices.cond(near & ~jnp.asarray(request.smoothed), at_kinks, lambda: products)


def _second_order_residuals(
    system: System, point: Point, change: Point, extrapolation: Extrapolation
) -> tuple[ArrayLike, ArrayLike]:
    """Σ dλ[j] Q[j] dv and ½⟨dv, Q[j] dv⟩. The residuals are only quadratic, so they have no further terms."""
    if not system.has_quadratic_rows:
        return 0, 0
    # The part of dλ that H expects is of first order already.
    unexpected = jax.tree.map(
        lambda dual, ddual, expected: jnp.where(extrapolation.divergence == 1, dual + ddual - expected, 0),
        *map(system.quadratic_duals, (point.dual, change.dual)),
        extrapolation.quad_duals,
    )
    of_dual, of_rows = system.second_order(change.v, unexpected)
    return of_dual, jnp.where(system.present, of_rows / 2, 0)


def _step_length(system: System, direction: Direction, parameters: Parameters) -> Scalar:
    """α, as far as the inequalities show."""
    inside = jnp.minimum(1, parameters.step_fraction * direction.to_boundary)
    # Among many rows a few always block the step. Passing them gains as much as further correctors would (Gondzio,
    # "Multiple centrality corrections in a primal-dual method for linear programming", 1996), without their solves.
    beyond = jnp.minimum(parameters.overshoot * inside, inside + system.settings.overshoot_share * (1 - inside))
    return jnp.maximum(inside, jnp.minimum(beyond, parameters.step_fraction * direction.to_tau_kappa_boundary))


def _move(system: System, point: Point, direction: Direction, parameters: Parameters) -> tuple[Scalar, Point]:
    """α, and the `spectra` of the point that it leads to.

    The inequalities of a frame only bound its cone from outside. So a step that may not overshoot backtracks.
    """
    settings, longest = system.settings, _step_length(system, direction, parameters)

    @jax.jit
    def trial(alpha: Scalar) -> tuple[Scalar, Point]:
        end = point.moved(alpha / (1 + alpha * direction.tau), direction.change)
        return alpha, Point(end.v, *end.cones.spectra(end.slack, end.dual))

    if not system.has_cones:
        return trial(longest)

    def shortened(state: tuple[Scalar, Any, Array]) -> tuple[Scalar, Any, Array]:
        (alpha, end), may_shorten = trial(state[0]), (parameters.overshoot == 1) & (state[0] > settings.shortest_step)
        outside = system.any(system.with_slack & ~(jnp.minimum(end.slack, end.dual) >= 0))
        return settings.backtracking * alpha, (alpha, end), may_shorten & outside

    start = longest, jax.tree.map(jnp.zeros_like, trial.eval_shape(longest)), jnp.asarray(True)
    return system.devices.while_loop(lambda state: state[2], shortened, start)[1]


def _least_products(old: Point, on_path: RowVector, target: RowVector | None, parameters: Parameters) -> RowVector:
    """A product s·λ far below the path's would block the next step. One that was so low already did not block this."""
    least = jnp.minimum(parameters.recentring * on_path, old.slack * old.dual)
    return least if target is None else least + parameters.recentring * target


def _inside(system: System, old: Point, new: Point, least_products: RowVector) -> Point:
    """Reflects the slacks and multipliers that passed zero, and raises the products that are too low.

    Of each such pair, the one that fell more is raised. Only these rows gain a residual.
    """
    settings, slack, dual = system.settings, new.slack, new.dual

    def reflected(before: RowVector, after: RowVector) -> RowVector:
        least = (1 - settings.step_fraction) / 2 * before
        return jnp.maximum(jnp.maximum(after, -settings.reflection * after), least)

    s, lam = reflected(old.slack, slack), reflected(old.dual, dual)
    slack_fell = slack * old.dual < dual * old.slack
    raised = jnp.maximum(least_products / jnp.where(slack_fell, lam, s), jnp.where(slack_fell, s, lam))
    slack = jnp.where(system.inequality, jnp.where(slack_fell, raised, s), slack)
    dual = jnp.where(system.inequality, jnp.where(slack_fell, lam, raised), dual)
    return system.agreed_point(Point(new.v, *new.cones.between(slack, dual, system.units.rows)))


def _extrapolate(system: System, old: Point, new: Point, inverse_tau: Scalar, parameters: Parameters) -> Extrapolation:
    divergence = jnp.where(inverse_tau > system.settings.divergence, inverse_tau, 1)
    quad_duals = jax.tree.map(
        lambda before, after: after * jnp.fmax(jnp.minimum(after / before, parameters.dual_growth), divergence),
        system.quadratic_duals(old.dual),
        system.quadratic_duals(new.dual),
    )
    return Extrapolation(quad_duals, divergence)

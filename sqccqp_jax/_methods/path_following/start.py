"""What the paper assumes and users lack: a strictly feasible start, and a μ0 to suit it."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.records import select
from ..._kkt.layout import RowVector, Scalar
from ..._kkt.scales import Scaler, Scales
from ..._kkt.system import Point, System
from ..._solution import Status
from ..method import RUNNING, WITH_CERTIFICATE, Outcome, is_among
from ..primal_dual import PrimalDual
from ..primal_dual.start import cold_start, path_weights, warm_start
from ..request import Request
from ..termination import measure
from . import constants
from .centring import centre_scenarios
from .equations import in_first_stage, lacks_interior, placed_at
from .path import targets


def first_mu(system: System, scaler: Scaler, request: Request) -> Scalar:
    """The scale of one scenario's cost, or for a warm start a scale as small as the guess is good."""
    if request.start is None:
        return system.units.mu
    guess = warm_start(system, scaler, None, request.start, cold_start(system, path_weights(system), None))
    mean = system.total_complementarity(guess) / system.degree
    return jnp.where(request.warm, jnp.fmin(mean, system.units.mu), system.units.mu)


def find_start(system: System, scaler: Scaler, request: Request, mu: Scalar, x0: Float[Array, "n1"] | None) -> Outcome:
    """A strictly feasible point with the status `RUNNING`, or else a verdict on why there is none."""
    target, tol = targets(system, request, mu), jnp.asarray(system.settings.tol, system.dtype)
    blank = Outcome.blank(system, request)
    if x0 is None:
        return _central_point(system, request, target, mu, tol, blank)
    point, usable = _centred_at(system, scaler, target, tol, x0)
    found = _central_point(dataclasses.replace(system, valid=system.valid & ~usable), request, target, mu, tol, blank)
    return select(usable, dataclasses.replace(blank, point=point), found)


def _central_point(
    system: System, request: Request, target: RowVector, mu: Scalar, tol: Scalar, blank: Outcome
) -> Outcome:
    """The primal-dual method needs no feasible start, and when aimed at s·λ = μ0 it ends on the central path."""
    method = PrimalDual()
    found = method._run(system, Request(tol, target, request.start, method._iteration_limit(system), warm=request.warm))
    hollow = lacks_interior(system, found.point, system.residuals(found.point), mu)
    proven = is_among(found.status, WITH_CERTIFICATE)
    usable = system.valid & ~proven & ~hollow & (found.errors.primal <= jnp.sqrt(tol))
    status = jnp.where(proven, found.status, jnp.where(usable, RUNNING, Status.NUMERICAL_ERROR))
    return dataclasses.replace(
        blank, point=found.point, objective=found.objective, certificate=found.certificate, status=status
    )


def _centred_at(
    system: System, scaler: Scaler, target: RowVector, tol: Scalar, x0: Float[Array, "n1"]
) -> tuple[Point, Bool[Array, ""]]:
    """The scenarios' centres at x0, and whether x0 is strictly feasible."""
    point = placed_at(system, cold_start(system, path_weights(system), target), x0)
    outside = system.any(system.inequality & in_first_stage(system) & ~(point.slack > 0))
    magnitudes = scaler.at(system, point).magnitudes
    centring = centre_scenarios(
        system, magnitudes, point, target, jnp.full_like(tol, constants.START_CENTRING), system.valid & ~outside
    )
    violation = measure(Scales(system, centring.point, magnitudes), Request(tol, target, None, 0)).errors.primal
    centred = jnp.maximum(centring.error, violation) <= constants.START_CENTRING
    return centring.point, system.valid & ~outside & centred

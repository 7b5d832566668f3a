"""What the paper assumes and users lack: a strictly feasible start, and a μ0 to suit it."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._newton.layout import RowVector, Scalar
from ..._newton.sizes import Gauge
from ..._newton.system import Point, System
from ..._pytree import select
from ..._solution import Status
from ..method import RUNNING, Log, Outcome, Request
from ..primal_dual import PrimalDual
from ..start import cold_start, warm_start
from ..termination import complementarity, default_tolerance, measure
from .centring import centre_scenarios
from .equations import in_first_stage, lacks_interior, placed_at
from .path import targets

_CENTRED = 0.01


def first_mu(system: System, gauge: Gauge, request: Request) -> Scalar:
    """The scale of one scenario's cost, or for a warm start a scale as small as the guess is good."""
    if request.start is None:
        return system.units.product
    guess = warm_start(system, gauge, None, request.start, cold_start(system, None))
    mean = system.sum_rows(complementarity(system, guess, None)) / system.slack_count
    return jnp.fmin(mean, system.units.product)


def find_start(system: System, gauge: Gauge, request: Request, mu: Scalar, x0: Float[Array, "n1"] | None) -> Outcome:
    """A strictly feasible point with the status `RUNNING`, or else a verdict on why there is none."""
    target, tol = targets(system, request, mu), jnp.asarray(default_tolerance(system.dtype), system.dtype)
    blank = Outcome.blank(system, Log.empty(system, request))
    if x0 is None:
        return _central_point(system, request, target, mu, tol, blank)
    point, usable = _centred_at(system, gauge, target, tol, x0)
    found = _central_point(dataclasses.replace(system, valid=system.valid & ~usable), request, target, mu, tol, blank)
    return select(usable, dataclasses.replace(blank, point=point), found)


def _central_point(
    system: System, request: Request, target: RowVector, mu: Scalar, tol: Scalar, blank: Outcome
) -> Outcome:
    """The primal-dual method needs no feasible start, and when aimed at s·λ = μ0 it ends on the central path."""
    method = PrimalDual()
    found = method._run(system, Request(tol, target, request.start, method._iteration_limit(system)))
    hollow = lacks_interior(system, found.point, system.evaluate(found.point), mu)
    proven = (found.status == Status.INFEASIBLE) | (found.status == Status.UNBOUNDED)
    usable = system.valid & ~proven & ~hollow & (found.errors[0] <= jnp.sqrt(tol))
    status = jnp.where(proven, found.status, jnp.where(usable, RUNNING, Status.NUMERICAL_ERROR))
    return Outcome(found.point, found.value, blank.errors, status, blank.log)


def _centred_at(
    system: System, gauge: Gauge, target: RowVector, tol: Scalar, x0: Float[Array, "n1"]
) -> tuple[Point, Bool[Array, ""]]:
    """The scenarios' centres at x0, and whether x0 is strictly feasible."""
    point = placed_at(system, cold_start(system, target), x0)
    outside = system.max(jnp.where(system.barrier & in_first_stage(system) & ~(point.slack > 0), 1, 0 * target)) > 0
    sizes = gauge.sizes(system, point, system.evaluate(point))
    centring = centre_scenarios(system, sizes, point, target, jnp.full_like(tol, _CENTRED), system.valid & ~outside)
    point, values = centring.point, system.evaluate(centring.point)
    violation = measure(system, point, values, sizes, target, tol)[0]
    return point, system.valid & ~outside & (centring.error <= _CENTRED) & (violation <= _CENTRED)

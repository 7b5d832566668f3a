"""The primal-dual method, and what it does when an attempt does not end in a solution."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._newton.sizes import Gauge
from .._newton.system import System
from .._pytree import record, select
from .._solution import Status
from .attempt import attempt
from .method import Log, Method, Outcome, Request
from .start import cold_start, warm_start

_WARM, _COLD, _CAUTIOUS, _PROBE, _DONE = range(5)


@record
class PrimalDual(Method):
    """An infeasible-start predictor-corrector on the homogeneous model. It is the default, and the fastest."""

    def _iteration_limit(self, system: System) -> int:
        return 200

    def _run(self, system: System, request: Request) -> Outcome:
        gauge = Gauge.of(system)

        def try_next(plan: _Plan) -> _Plan:
            relaxed = system.without(_receding(system, plan.outcome))
            start = cold_start(relaxed, request.floor)
            if request.start is not None:
                warm = warm_start(system, gauge, request.floor, request.start, start)
                start = select(plan.next == _WARM, warm, start)
            latest = attempt(
                relaxed, gauge, request, start, plan.outcome, probing=plan.next == _PROBE, bold=plan.next < _CAUTIOUS
            )
            return plan.after(latest, request.max_iter)

        first = jnp.where(system.valid, _COLD if request.start is None else _WARM, _DONE)
        plan = _Plan(first, Outcome.blank(system, Log.empty(system, request)))
        return jax.lax.while_loop(lambda plan: plan.next != _DONE, try_next, plan).outcome


def _receding(system: System, outcome: Outcome) -> Bool[Array, "rows"]:
    """The rows that loosen along a ray. Going far enough meets them, so they have no say in feasibility."""
    ray, units = outcome.point, system.units
    length = system.max(system.magnitude(ray.v) / units.v)
    return (outcome.status == Status.UNBOUNDED) & (ray.slack - system.limits > 1e-3 * length * units.rows)


@record
class _Plan:
    """The verdict so far and the attempt to make next.

    A failed warm start is followed by a cold one. A failed cold start is followed by a probe, which drops the cost:
    infeasibility then shows clearly, and a ray proves unboundedness only once a feasible point is known.
    """

    next: Int[Array, ""]
    outcome: Outcome

    def after(self, latest: Outcome, max_iter: int) -> "_Plan":
        status, probed, exhausted = latest.status, self.next == _PROBE, latest.log.iterations >= max_iter
        done = (status == Status.SOLVED) | (status == Status.INFEASIBLE) | probed | exhausted
        following = jnp.where(status == Status.UNBOUNDED, _PROBE, self.next + 1)
        verdict = jnp.where(probed & (status != Status.INFEASIBLE), self.outcome.status, status)
        unproven = (verdict == Status.UNBOUNDED) & done & (status != Status.SOLVED)
        verdict = jnp.where(unproven, jnp.where(exhausted, Status.MAX_ITERATIONS, Status.NUMERICAL_ERROR), verdict)
        return _Plan(jnp.where(done, _DONE, following), dataclasses.replace(latest, status=verdict))

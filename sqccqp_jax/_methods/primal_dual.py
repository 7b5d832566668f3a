"""The primal-dual method, and what it does when an attempt does not end in a solution."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._flow import loop
from .._newton.sizes import Gauge
from .._newton.system import System
from .._pytree import record, select
from .._solution import Status
from .attempt import Attempt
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
            # Without the barrier XLA would compute the start once, and hold it through every iteration.
            tied, plan = jax.lax.optimization_barrier((system, plan))
            posed = tied.without((plan.next == _PROBE) & plan.receding)
            start = cold_start(posed, request.floor)
            if request.start is not None:
                start = select(plan.next == _WARM, warm_start(posed, gauge, request.floor, request.start, start), start)
            attempt = Attempt(posed, gauge, request, probing=plan.next == _PROBE, bold=plan.next < _CAUTIOUS)
            return plan.after(*attempt.run(start, plan.outcome), request)

        first = jnp.where(system.valid, _COLD if request.start is None else _WARM, _DONE)
        plan = _Plan(first, Outcome.blank(system, Log.empty(system, request)), jnp.zeros_like(system.barrier))
        return loop(lambda plan: plan.next != _DONE, try_next, plan).outcome


@record
class _Plan:
    """The verdict so far and the attempt to make next.

    A failed warm start is followed by a cold one, that by a cautious one, and that by a probe, which drops the cost.
    Infeasibility then shows clearly. A ray leads straight to the probe, since it proves nothing without a point.
    """

    next: Int[Array, ""]
    outcome: Outcome
    receding: Array

    def after(self, latest: Outcome, receding: Array, request: Request) -> "_Plan":
        status, probed, exhausted = latest.status, self.next == _PROBE, latest.log.iterations >= request.max_iter
        done = (status == Status.SOLVED) | (status == Status.INFEASIBLE) | probed | exhausted
        verdict = jnp.where(probed & (status != Status.INFEASIBLE), self.outcome.status, status)
        unproven = (verdict == Status.UNBOUNDED) & done & (status != Status.SOLVED)
        verdict = jnp.where(unproven, jnp.where(exhausted, Status.MAX_ITERATIONS, Status.NUMERICAL_ERROR), verdict)
        # The point kept is the best of all attempts, and may be better than the last one's verdict says.
        near = latest.is_near(request.tol)
        verdict = jnp.where((verdict == Status.NUMERICAL_ERROR) & near, Status.INACCURATE, verdict)
        # The value kept with a ray is its descent, which is the negative of its linear cost.
        value = jnp.where(unproven, -latest.value, latest.value)
        following = jnp.where(done, _DONE, jnp.where(status == Status.UNBOUNDED, _PROBE, self.next + 1))
        return _Plan(following, dataclasses.replace(latest, status=verdict, value=value), receding)

"""The primal-dual method, and what it does when a run does not end in a solution.

A failed run from a warm start is followed by one from a cold start, that by one with cautious steps, and that by phase
I, in which infeasibility shows clearly. A ray leads straight to phase I, since it proves nothing without a point.
But a ray may owe its fall in cost to scenarios of probability 0, so those are first tried without their costs.

In a tree that is infeasible, phase I runs on the paths that seem to be in conflict, for a certificate that names them.
"""

import dataclasses
import enum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._jax.records import record, select
from ..._jax.workarounds import unhoisted
from ..._kkt.scales import Scaler
from ..._kkt.system import RowMask, System
from ..._solution import Status
from ..method import Method, Outcome, first_that_holds
from ..request import Request
from .certificates import rows_of_bystanders
from .iteration import Run
from .parameters import Parameters
from .start import cold_start, path_weights, warm_start


class _Kind(enum.IntEnum):
    WARM = enum.auto()
    COLD = enum.auto()
    CAUTIOUS = enum.auto()
    PHASE_ONE = enum.auto()
    NONE = enum.auto()


@record
class PrimalDual(Method):
    """An infeasible-start predictor-corrector on the homogeneous model. It is the default, and the fastest."""

    def _iteration_limit(self, system: System) -> int:
        return system.settings.max_iter

    def _run(self, system: System, request: Request) -> Outcome:
        scaler = Scaler.of(system)

        def run_next(runs: _Runs) -> _Runs:
            warm, phase_one = runs.next == _Kind.WARM, runs.next == _Kind.PHASE_ONE
            posed = unhoisted(system, runs).without(phase_one & runs.left_out)
            posed = posed.without_costs([marks | phase_one for marks in runs.costless])
            weights = path_weights(posed)
            start = cold_start(posed, weights, request.target)
            if request.start is not None:
                cold, guess = start, request.start
                start = system.devices.cond(
                    warm, lambda: warm_start(posed, scaler, request.target, guess, cold), lambda: cold
                )
            asked = dataclasses.replace(request.only_while(runs.next != _Kind.NONE), feasibility_only=phase_one)
            run = Run(posed, scaler, asked, weights, Parameters.of(system.settings, runs.next >= _Kind.CAUTIOUS))
            return runs.update(system, *run.solve_from(system.agreed_point(start), runs.outcome), request)

        first = jnp.where(system.valid, jnp.where(request.warm, _Kind.WARM, _Kind.COLD), _Kind.NONE)
        costless = [jnp.zeros((stage.count, 1), bool) for stage in system.stages]
        runs = _Runs(first, Outcome.blank(system, request), jnp.zeros_like(system.inequality), costless)
        return system.devices.while_loop(lambda runs: runs.next != _Kind.NONE, run_next, runs).outcome


@record
class _Runs:
    next: Int[Array, ""]
    """The `_Kind` of run to make."""
    outcome: Outcome
    left_out: RowMask
    """The rows that phase I leaves out."""
    costless: list[Bool[Array, "K 1"]]
    """In each stage, the scenarios of probability 0 that have no best response."""

    def update(self, system: System, latest: Outcome, left_out: RowMask, request: Request) -> "_Runs":
        solved, infeasible = latest.status == Status.SOLVED, latest.status == Status.INFEASIBLE
        phase_one, exhausted = self.next == _Kind.PHASE_ONE, latest.log.iterations >= request.max_iter
        done = solved | infeasible | phase_one | exhausted
        following = jnp.where(self.next == _Kind.WARM, _Kind.COLD, _Kind.CAUTIOUS)
        following = jnp.where(
            (latest.status == Status.UNBOUNDED) | (self.next == _Kind.CAUTIOUS), _Kind.PHASE_ONE, following
        )

        # Phase I changes the verdict only by proving infeasibility, or by finding no point for a ray.
        status = jnp.where(phase_one & ~infeasible, self.outcome.status, latest.status)
        pointless_ray = (status == Status.UNBOUNDED) & done & ~solved
        status = first_that_holds(
            {Status.MAX_ITERATIONS: pointless_ray & exhausted, Status.NUMERICAL_ERROR: pointless_ray}, status
        )

        costless, dropped = self._costless_after(system, latest)
        following = jnp.where(done, _Kind.NONE, jnp.where(dropped, _Kind.COLD, following))
        runs = _Runs(following, dataclasses.replace(latest, status=status), left_out, costless)
        return runs if len(system.stages) <= 2 else self._narrowing(system, runs, infeasible, exhausted)

    def _narrowing(self, system: System, runs: "_Runs", proved: Array, exhausted: Array) -> "_Runs":
        """Follows the first proof of infeasibility by one more run. If that proves nothing, the first stands."""
        known, latest = self.outcome.status == Status.INFEASIBLE, runs.outcome
        wanted = proved & ~known & ~exhausted
        left_out = system.devices.cond(
            wanted, lambda: system.present & rows_of_bystanders(system, latest.certificate.rows), lambda: runs.left_out
        )
        certificate = select(known & ~proved, self.outcome.certificate, latest.certificate)
        following = jnp.where(wanted & system.any(left_out), _Kind.PHASE_ONE, runs.next)
        return _Runs(following, dataclasses.replace(latest, certificate=certificate), left_out, runs.costless)

    def _costless_after(self, system: System, latest: Outcome) -> tuple[list[Array], Bool[Array, ""]]:
        """With those of probability 0 in which a ray moves, and whether there are any new ones."""
        first, *old = self.costless
        stages: Any = system.stages[1:]
        if system.stages[-1].impossible is None:
            return self.costless, jnp.asarray(False)

        def with_those_on_ray() -> tuple[list[Array], Bool[Array, ""]]:
            moves = [(part != 0).any(axis=1, keepdims=True) for part in system.split(latest.certificate.v)[1:]]
            new = [on_ray & s.impossible & ~was for s, on_ray, was in zip(stages, moves, old, strict=True)]
            return list(map(jnp.logical_or, old, new)), system.any(jnp.concatenate(new).ravel())

        unbounded = latest.status == Status.UNBOUNDED
        later, dropped = system.devices.cond(unbounded, with_those_on_ray, lambda: (old, jnp.asarray(False)))
        return [first, *later], dropped

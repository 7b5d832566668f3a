"""From a front end's problem to its `Solution`, and to the same values with their derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._jax.records import record
from .._kkt.layout import FlatLayout, RowVector, Scalar, Vector
from .._kkt.packed import with_kernels
from .._kkt.stage import StageRows, Variables
from .._kkt.system import Point, System, stated_rhs
from .._methods.active_set import ActiveSet
from .._methods.method import SOLUTIONS, WITH_CERTIFICATE, WITH_POINT, Method, Outcome, is_among
from .._methods.request import Request
from .._native.regions import in_region
from .._problem import INFINITE
from .._solution import Certificate, Solution, Status
from .derivatives import differentiable
from .frontend import Frontend, Parts
from .mesh import Shares, on_mesh
from .options import Options


class Guess(NamedTuple):
    values: Any
    """The `x`, `y` and `duals` of an earlier solution."""
    given: ArrayLike
    """If not, the values only hold the place of a guess, so that a call with one is the same program."""


class Values(NamedTuple):
    """The fields of a solution that have derivatives."""

    x: Any
    y: Any
    duals: Any
    objective: Scalar


@record
class Found:
    """What derivatives need of a solve, on one device."""

    system: System
    """Without its data."""
    point: Point
    active_set: ActiveSet
    objective: Scalar
    solved: Bool[Array, ""]


def find(frontend: Frontend, problem: Any, options: Options, guess: Guess | None) -> tuple[Solution, Found]:
    """Solves. Nothing that it is given may have a derivative."""
    stages = frontend.stages(problem)
    starts: list[Any] = [None] * len(stages)
    if guess is not None:
        starts = list(zip(*frontend.absorb(problem, stages, *guess.values), strict=True))

    def work(layout: FlatLayout, given: Shares) -> Shares:
        summary, found, dual, certificate = in_region(
            _find_on_device, frontend, layout, *given.common, given.by_stage, plannable=layout.plannable
        )
        points = _by_stage(layout, found.point.v, dual), _by_stage(layout, *certificate)
        return Shares(summary, list(zip(*points, strict=True)), found)

    with jax.default_matmul_precision("highest"):
        results = on_mesh(work, options.mesh, stages, Shares((options, guess and guess.given), starts))
    point, certificate = (
        frontend.present(problem, stages, _parts(each)) for each in zip(*results.by_stage, strict=True)
    )
    x, y, duals = point
    return Solution(x=x, y=y, duals=duals, certificate=Certificate(*certificate), **results.common), results.own


def values_at(
    frontend: Frontend, problem: Any, smoothing: Any, found: Found, mesh: jax.sharding.Mesh | None = None
) -> Values:
    """The values that `find` gave, as functions of the problem and the smoothing."""
    stages = frontend.stages(problem)

    def work(layout: FlatLayout, given: Shares) -> Shares:
        found = given.own
        system = found.system.with_data(layout)
        target = _target(system, given.common)
        point, objective = differentiable(system, target, found.point, found.active_set, found.objective, found.solved)
        return Shares(objective, _by_stage(layout, point.v, point.dual_at_rest))

    with jax.default_matmul_precision("highest"):
        results = on_mesh(work, mesh, stages, Shares(smoothing, [None] * len(stages), found))
    return Values(*frontend.present(problem, stages, _parts(results.by_stage)), results.common)


def _find_on_device(
    frontend: Frontend, layout: FlatLayout, options: Options, warm: ArrayLike | None, starts: list[Any]
) -> tuple[dict[str, Any], Found, RowVector, tuple[Vector, RowVector]]:
    frontend.announce(layout, options.method._by_scenario, options.report)
    units, valid = frontend.calibrate(layout)
    system = System.of(layout, units.agreed(layout), valid)
    start = None
    if warm is not None:
        v, dual = _parts(starts)
        start = Point(system.join(v), system.b, system.join_rows(dual))
    request = Request(
        tol=jnp.asarray(options.tol),
        target=_target(system, options.smoothing),
        start=start,
        max_iter=options.method._iteration_limit(system) if options.max_iter is None else options.max_iter,
        report=options.report,
        zero_target=None if options.smoothing is None else jnp.equal(options.smoothing, 0),
        warm=False if warm is None else warm,
    )
    outcome = run_method(options.method, system, request)

    status, last, has_point = outcome.status, outcome.point, is_among(outcome.status, WITH_POINT)
    shown = dataclasses.replace(
        last, v=jnp.where(has_point, last.v, jnp.nan), dual=jnp.where(has_point, last.dual, jnp.nan)
    )
    summary = {
        "objective": jnp.where(has_point, outcome.objective, implied_value(status)),
        "status": status.astype(jnp.int32),
        "iterations": jnp.maximum(outcome.log.iterations, 0).astype(jnp.int32),
        "history": outcome.log.history,
        "primal_residual": outcome.errors.primal,
        "dual_residual": outcome.errors.dual,
        "gap": outcome.errors.gap,
    }
    certificate = (
        jnp.where(is_among(status, WITH_CERTIFICATE), outcome.certificate.v, 0),
        jnp.where(status == Status.INFEASIBLE, outcome.certificate.rows, 0),
    )
    found = Found(system.without_data(), shown, outcome.active_set, outcome.objective, is_among(status, SOLUTIONS))
    return summary, found, shown.dual_at_rest, certificate


def _target(system: System, smoothing: Any) -> RowVector | None:
    if smoothing is None:
        return None
    return jnp.where(system.inequality, smoothing * system.by_scenario([s.probability for s in system.stages]).rows, 0)


def _by_stage(layout: FlatLayout, v: Vector, dual: RowVector) -> list[tuple[Variables, StageRows]]:
    return [
        (part, StageRows(*(jnp.broadcast_to(each, (stage.count, each.shape[1])) for each in rows)))
        for stage, part, rows in zip(layout.stages, layout.split(v), layout.split_rows(dual), strict=True)
    ]


def _parts(by_stage: Any) -> Parts:
    return [v for v, _ in by_stage], [dual for _, dual in by_stage]


def implied_value(status: Array) -> Array:
    """The optimal value that a status without a point implies."""
    return jnp.where(status == Status.INFEASIBLE, jnp.inf, jnp.where(status == Status.UNBOUNDED, -jnp.inf, jnp.nan))


def run_method(method: Method, system: System, request: Request) -> Outcome:
    """Runs the method, unless the data is invalid or a row demands at most −∞, which is its own certificate.

    Call it inside a region.
    """
    valid = system.valid & (request.tol > 0)
    if request.target is not None:
        valid &= jnp.isfinite(system.sum_rows(jnp.sqrt(request.target)))

    def unmeetable() -> RowVector:
        return (stated_rhs(system) <= -INFINITE).astype(system.dtype)

    hopeless = system.any(unmeetable() > 0)
    outcome = method._run(with_kernels(dataclasses.replace(system, valid=valid & ~hopeless)), request)
    # In a branch the flags are found afresh, and not held in memory through the solve.
    dual = system.devices.cond(hopeless, unmeetable, lambda: outcome.certificate.rows)
    return dataclasses.replace(
        outcome,
        certificate=outcome.certificate._replace(rows=dual),
        status=jnp.where(valid, jnp.where(hopeless, Status.INFEASIBLE, outcome.status), Status.INVALID_DATA),
    )

"""From stages on any back end to a `Solution`: the part of a solve that all front ends share."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._derivatives import differentiable
from ._flow import branch
from ._mesh import on_mesh
from ._methods.method import Method, Outcome, Request
from ._methods.termination import default_tolerance
from ._newton.layout import Layout, RowVector
from ._newton.stage import Rows, Stage, Variables
from ._newton.system import Point, System, Units, stated_limits
from ._options import Options
from ._problem import INFINITE
from ._solution import Certificate, Solution, StageDuals, Status

Parts = tuple[list[Variables], list[Rows]]
"""Each stage's variables, and each stage's multipliers."""


class Frontend(Protocol):
    """What a way of stating problems adds to the stages that it builds."""

    def calibrate(self, layout: Layout) -> tuple[Units, Bool[Array, ""]]:
        """The units, and whether the data is finite and convex. On a mesh it sees one device's scenarios."""

    def present(self, stages: tuple[Stage, ...], parts: Parts) -> tuple[Any, Any, Any]:
        """The `x`, `y` and `duals` that users see."""

    def absorb(self, stages: tuple[Stage, ...], x: Any, y: Any, duals: Any) -> Parts:
        """The inverse of `present`."""


def guess_from(warm_start: Solution | None) -> tuple[Any, Any, Any] | None:
    if warm_start is not None and not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, got {type(warm_start).__name__}")
    return None if warm_start is None else (warm_start.x, warm_start.y, warm_start.duals)


def solve_stages(
    stages: tuple[Stage, ...], frontend: Frontend, options: Options, guess: tuple[Any, Any, Any] | None
) -> Solution:
    """Solves, from the `x`, `y` and `duals` of an earlier solution if there is one. Call it inside a jit."""
    starts: list[Any] = [None] * len(stages)
    if guess is not None:
        _check_guess(guess, jax.eval_shape(lambda: frontend.present(stages, _zeros(stages))))
        guess = jax.tree.map(lambda leaf: jnp.asarray(leaf, stages[0].q.dtype), guess)
        starts = list(zip(*frontend.absorb(stages, *guess), strict=True))
    work = functools.partial(_solve_layout, frontend)
    with jax.default_matmul_precision("highest"):
        summary, by_stage = on_mesh(work, options.mesh, stages, options, starts)
    v, dual, witness, weights = map(list, zip(*by_stage, strict=True))
    x, y, duals = frontend.present(stages, (v, dual))
    return Solution(
        x=x, y=y, duals=duals, certificate=Certificate(*frontend.present(stages, (witness, weights))), **summary
    )


def _zeros(stages: tuple[Stage, ...]) -> Parts:
    v = [jnp.zeros((stage.count, stage.size), stage.q.dtype) for stage in stages]
    general = [jnp.zeros((stage.count, stage.b.shape[1]), stage.q.dtype) for stage in stages]
    return v, list(map(Rows, general, v, v))


def _check_guess(guess: tuple[Any, Any, Any], expected: tuple[Any, Any, Any]) -> None:
    for name, given, wanted in zip(("x", "y", "duals"), guess, expected, strict=True):
        if str(jax.tree.structure(given)) != str(jax.tree.structure(wanted)):
            raise ValueError(f"warm_start.{name} comes from a problem of another kind")
        for (path, leaf), model in zip(jax.tree.leaves_with_path(given), jax.tree.leaves(wanted), strict=True):
            if jnp.shape(leaf) != model.shape:
                field = f"warm_start.{name}{jax.tree_util.keystr(path)}"
                raise ValueError(f"{field} has shape {jnp.shape(leaf)}, but should have shape {model.shape}")


def _solve_layout(
    frontend: Frontend, layout: Layout, options: Options, starts: list[Any]
) -> tuple[dict[str, Any], list[Any]]:
    system, dtype = System.of(layout, *frontend.calibrate(jax.lax.stop_gradient(layout))), layout.dtype
    floor = None if options.smoothing is None else jnp.asarray(options.smoothing, dtype) * system.row_weights
    start = None
    if starts[0] is not None:
        v, dual = zip(*starts, strict=True)
        start = Point(system.join(v), system.limits, system.join_rows(dual))
    request = Request(
        tol=jnp.asarray(default_tolerance(dtype) if options.tol is None else options.tol, dtype),
        floor=floor,
        start=start,
        max_iter=options.method._iteration_limit(system) if options.max_iter is None else options.max_iter,
        report=options.report,
    )
    outcome = run_method(*jax.lax.stop_gradient((options.method, system, request)))

    status, last = outcome.status, outcome.point
    has_point, infeasible, unbounded = (
        status <= Status.NUMERICAL_ERROR,
        status == Status.INFEASIBLE,
        status == Status.UNBOUNDED,
    )

    def scaled(flat: Array, divisor: Array) -> Array:
        # XLA stores a reciprocal, so the kernels that cut up the point serve for the certificate too.
        return flat * (1 / divisor.astype(dtype))

    one = jnp.where(has_point, 1, jnp.nan)
    shown = Point(scaled(last.v, one), last.slack, scaled(last.dual, one))
    point, objective = differentiable(system, floor, shown, outcome.value, status <= Status.INACCURATE)
    witness = scaled(last.v, jnp.where(unbounded, outcome.value, jnp.where(infeasible, 1, jnp.inf)))
    weights = scaled(last.dual, jnp.where(infeasible, outcome.value, jnp.inf))
    summary = {
        "objective": jnp.where(
            has_point, objective, jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, jnp.nan))
        ),
        "status": status.astype(jnp.int32),
        "iterations": jnp.maximum(outcome.log.iterations, 0).astype(jnp.int32),
        "history": outcome.log.history,
        **dict(zip(("primal_residual", "dual_residual", "gap"), outcome.errors[:3], strict=True)),
    }

    def by_rows(dual: Array) -> list[Rows]:
        parts = zip(system.stages, system.split_rows(dual), strict=True)
        return [Rows(*(jnp.broadcast_to(part, (stage.count, part.shape[1])) for part in rows)) for stage, rows in parts]

    return summary, list(
        zip(system.split(point.v), by_rows(point.dual), system.split(witness), by_rows(weights), strict=True)
    )


def run_method(method: Method, system: System, request: Request) -> Outcome:
    """Runs the method, unless the data is invalid or a row demands at most −∞, which is its own certificate."""
    valid = system.valid & (request.tol > 0)
    if request.floor is not None:
        valid &= jnp.isfinite(system.sum_rows(jnp.sqrt(request.floor)))

    def unmeetable() -> RowVector:
        return (stated_limits(system) <= -INFINITE).astype(system.dtype)

    hopeless = system.max(unmeetable()) > 0
    outcome = method._run(dataclasses.replace(system, valid=valid & ~hopeless), request)
    # In a branch the flags are found afresh, and not held in memory through the solve.
    dual = branch(hopeless, unmeetable, lambda: outcome.point.dual)
    return dataclasses.replace(
        outcome,
        point=dataclasses.replace(outcome.point, dual=dual),
        value=jnp.where(hopeless, 1, outcome.value),
        status=jnp.where(valid, jnp.where(hopeless, Status.INFEASIBLE, outcome.status), Status.INVALID_DATA),
    )


def name_duals(stage: Stage, dual: Rows) -> StageDuals:
    """Sorts multipliers by kind of constraint. That of a fixed variable goes to the bound that binds."""
    from_above = stage.fixed() & (dual.lower < 0)
    eq, ineq, quad = jnp.split(dual.general, [stage.equalities, stage.linear_rows], axis=1)
    return StageDuals(
        eq, ineq, quad, jnp.where(from_above, 0, dual.lower), jnp.where(from_above, -dual.lower, dual.upper)
    )


def unname_duals(stage: Stage, duals: StageDuals) -> Rows:
    general = jnp.concatenate([duals.eq, duals.ineq, duals.quad], axis=1)
    return Rows(general, jnp.where(stage.fixed(), duals.lower - duals.upper, duals.lower), duals.upper)

"""Iterative refinement, which takes the regularisation and the rounding back out of a solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._jax.records import record, select
from .equations import KKT, Accuracy
from .layout import Pair, Scalar

T = TypeVar("T")


class LinearSystem(Protocol):
    """The KKT equations, perhaps bordered by more. Its vectors have a `Pair`'s fields, and only those are judged."""

    def solve(self, rhs: Any) -> Any: ...

    def multiply(self, direction: Any) -> Any: ...


@record
class _Refinement:
    solution: Any
    residual: Any
    best: Any
    accuracy: Accuracy
    """That of the best solution."""
    steps: Int[Array, ""]
    stalls: Int[Array, ""]


def solve_refined(
    kkt: KKT, rhs: Any, allowed: Callable[[], Pair], refining: ArrayLike = True, bordered: LinearSystem | None = None
) -> tuple[Any, Accuracy]:
    """Solves, then corrects against the exact matrix until each equation's error is allowed or stops falling.

    Along a direction that the matrix hardly resists, the factor does, so a correction is far too short. Each is
    therefore scaled to leave the least residual. That gains little until one correction has removed all other errors.

    Unless `refining`, it solves once, reports no error, and never computes what is `allowed`. The first solve is a pass
    of the same loop, so that it is traced once.
    """
    system, settings, equations = kkt.system, kkt.system.settings, bordered or kkt

    def over_allowed(v: Array, rows: Array) -> tuple[Array, Array]:
        limits = allowed()
        return system.max(system.magnitude(v) / limits.v), system.max(jnp.abs(rows) / limits.rows)

    def best_length(residual: Any, image: Any) -> Scalar:
        limits = allowed()
        r, w = (Pair(each.v / system.spread(limits.v), each.rows / limits.rows) for each in (residual, image))
        length = system.pair_inner(r, w) / system.pair_inner(w, w)
        return jnp.where(jnp.isfinite(length), length, 1)

    def judged(residual: Any, change: Any) -> Accuracy:
        errors = over_allowed(residual.v, residual.rows)
        error = jnp.maximum(*errors)

        def explained() -> Accuracy:
            """Without rounding, the residual would be the regularisation times the change."""
            added = kkt.regularisation.diagonal(kkt.scales)
            biases = over_allowed(system.spread(added.v) * change.v, added.rows * change.rows)
            mostly = jnp.maximum(*biases) > settings.bias_share * error
            sides = zip(errors, biases, strict=True)
            primal, dual = (mostly & (side > 1) & (bias > settings.bias_share * side) for side, bias in sides)
            return Accuracy(error, primal, dual, jnp.asarray(False))

        return system.devices.cond(error > 1, explained, lambda: Accuracy.unbiased(error))

    def improve(state: _Refinement) -> _Refinement:
        change, before, first = equations.solve(state.residual), state.accuracy.error, state.steps == 0

        def corrected() -> tuple[Any, Any, Accuracy]:
            image = equations.multiply(change)
            length = system.devices.cond(
                ~first, lambda: best_length(state.residual, image), lambda: jnp.ones_like(before)
            )
            residual = plus(state.residual, -length, image)
            stretched = state.accuracy.stretched | (length > settings.stretch)
            accuracy = dataclasses.replace(judged(residual, change), stretched=stretched)
            return plus(state.solution, length, change), residual, accuracy

        unmeasured = change, state.residual, Accuracy.unbiased(jnp.zeros_like(before))
        solution, residual, accuracy = system.devices.cond(refining, corrected, lambda: unmeasured)
        best, kept = select(first | (accuracy.error < before), (solution, accuracy), (state.best, state.accuracy))
        stalls = jnp.where(accuracy.error < settings.refinement_stall * before, 0, state.stalls + 1)
        return _Refinement(solution, residual, best, kept, state.steps + 1, stalls)

    def going(state: _Refinement) -> Bool[Array, ""]:
        worthwhile = state.accuracy.error > jnp.where(state.stalls > 0, settings.noisy_solve, 1)
        return worthwhile & (state.stalls <= 1) & (state.steps <= settings.patience)

    unsolved, zero = Accuracy.unbiased(jnp.asarray(jnp.inf, system.dtype)), jax.tree.map(jnp.zeros_like, rhs)
    end = system.devices.while_loop(going, improve, _Refinement(zero, rhs, zero, unsolved, *[jnp.asarray(0)] * 2))
    return end.best, end.accuracy


def plus(base: T, factor: Scalar | int, change: T) -> T:
    return jax.tree.map(lambda left, right: left + factor * right, base, change)

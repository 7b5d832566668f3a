"""Iterative refinement, which takes the regularisation and the rounding back out of a solve."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from .._jax.records import record, select
from .equations import KKT, Accuracy
from .layout import Pair


class LinearSystem(Protocol):
    """The KKT equations, perhaps bordered by more. Its vectors have a `Pair`'s fields, and only those are judged."""

    def solve(self, rhs: Any) -> Any: ...

    def multiply(self, direction: Any) -> Any: ...


@record
class _Refinement:
    solution: Any
    residual: Any
    accuracy: Accuracy
    steps_left: Int[Array, ""]


def solve_refined(
    kkt: KKT, rhs: Any, allowed: Callable[[], Pair], refining: ArrayLike = True, bordered: LinearSystem | None = None
) -> tuple[Any, Accuracy]:
    """Solves, then corrects against the exact matrix until each equation's error is allowed or stops falling.

    Unless `refining`, it solves once, reports no error, and never computes what is `allowed`. The first solve is a pass
    of the same loop, so that it is compiled once.
    """
    system, settings, equations = kkt.system, kkt.system.settings, bordered or kkt

    def over_allowed(v: Array, rows: Array) -> tuple[Array, Array]:
        limits = allowed()
        return system.max(system.magnitude(v) / limits.v), system.max(jnp.abs(rows) / limits.rows)

    def measured(residual: Any, change: Any) -> tuple[Any, Accuracy]:
        residual = jax.tree.map(jnp.subtract, residual, equations.multiply(change))
        errors = over_allowed(residual.v, residual.rows)
        error = jnp.maximum(*errors)

        def explained() -> Accuracy:
            """Without rounding, the residual would be the regularisation times the change."""
            added = kkt.regularisation.diagonal(kkt.scales)
            biases = over_allowed(system.spread(added.v) * change.v, added.rows * change.rows)
            mostly = jnp.maximum(*biases) > settings.bias_share * error
            sides = zip(errors, biases, strict=True)
            return Accuracy(error, *(mostly & (side > 1) & (bias > settings.bias_share * side) for side, bias in sides))

        return residual, system.devices.cond(error > 1, explained, lambda: Accuracy.unbiased(error))

    def improve(state: _Refinement) -> _Refinement:
        change, before = equations.solve(state.residual), state.accuracy.error

        def corrected() -> tuple[Any, Any, Accuracy]:
            return jax.tree.map(jnp.add, state.solution, change), *measured(state.residual, change)

        unmeasured = change, state.residual, Accuracy.unbiased(jnp.zeros_like(before))
        solution, residual, accuracy = system.devices.cond(refining, corrected, lambda: unmeasured)
        better = (accuracy.error < before) | (state.steps_left == settings.refinement_steps)
        solution, kept = select(better, (solution, accuracy), (state.solution, state.accuracy))
        worthwhile = (accuracy.error > 1) & (accuracy.error < settings.refinement_stall * before)
        return _Refinement(solution, residual, kept, jnp.where(worthwhile, state.steps_left - 1, -1))

    unsolved = Accuracy.unbiased(jnp.asarray(jnp.inf, system.dtype))
    start = _Refinement(jax.tree.map(jnp.zeros_like, rhs), rhs, unsolved, jnp.asarray(settings.refinement_steps))
    end = system.devices.while_loop(lambda state: state.steps_left >= 0, improve, start)
    return end.solution, end.accuracy

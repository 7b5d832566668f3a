"""Iterative refinement, which takes the regularisation and the rounding back out of a solve."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._flow import branch, loop
from .._pytree import record, select
from .layout import Layout, Pair, Scalar

T = TypeVar("T", bound=tuple[Array, ...])
"""A `Pair`, perhaps with further unknowns, whose equations are not measured."""

_STALL = 0.7


@record
class Accuracy:
    """How well a system was solved."""

    error: Scalar
    """The largest ratio of an equation's error to what is allowed."""
    biased: Bool[Array, ""]
    """Whether the regularisation accounts for that error. If not, rounding does."""

    def adapted(self, boost: Scalar) -> Scalar:
        """The factor on the regularisation for the next factorisation. Less of it means more rounding error."""
        down = 1e-4 if jnp.finfo(boost.dtype).bits >= 64 else 1e-2
        lowered = boost * jnp.where(self.biased, down, 1)
        changed = jnp.where(self.biased.any(), jnp.maximum(lowered, down**4), 30 * boost)
        return jnp.where(self.error <= 1, boost, changed)


@record
class _State:
    direction: Any
    residual: Any
    accuracy: Accuracy
    steps_left: Int[Array, ""]


def solve_refined(
    layout: Layout,
    solve: Callable[[T], T],
    multiply: Callable[[T], T],
    regularisation: Callable[[], Pair],
    allowed: Callable[[], Pair],
    rhs: T,
    max_steps: int,
    careful: ArrayLike = True,
) -> tuple[T, Accuracy]:
    """Solves, then corrects against the exact matrix until each equation's error is allowed or stops falling.

    Unless `careful`, it solves once and reports no error. The first solve is a pass of the same loop, so that `solve`
    is compiled once.
    """

    def worst(stationarity: Array, rows: Array) -> Scalar:
        of_stationarity, of_rows = allowed()
        return jnp.stack([layout.max(stationarity / of_stationarity), layout.max(rows / of_rows)])

    def remainder(residual: T, change: T) -> tuple[T, Accuracy]:
        residual, (primal, dual) = jax.tree.map(jnp.subtract, residual, multiply(change)), regularisation()
        errors = worst(layout.magnitude(residual[0]), jnp.abs(residual[1]))
        error = errors.max()
        error = jnp.where(jnp.isfinite(layout.sum(residual[0]) + layout.sum_rows(residual[1])), error, jnp.inf)
        bias = worst(primal * layout.magnitude(change[0]), dual * jnp.abs(change[1]))
        return residual, Accuracy(error, (errors > 1) & (error < 2 * bias.max()) & (errors < 2 * bias))

    def improve(state: _State) -> _State:
        change, before = solve(state.residual), state.accuracy.error
        unmeasured = state.residual, Accuracy(jnp.zeros_like(before), jnp.zeros(2, bool))
        residual, accuracy = branch(careful, lambda: remainder(state.residual, change), lambda: unmeasured)
        better = (accuracy.error < before) | (state.steps_left == max_steps)
        direction = select(better, jax.tree.map(jnp.add, state.direction, change), state.direction)
        worthwhile = (accuracy.error > 1) & (accuracy.error < _STALL * before)
        steps_left = jnp.where(worthwhile, state.steps_left - 1, -1)
        return _State(direction, residual, select(better, accuracy, state.accuracy), steps_left)

    unsolved = Accuracy(jnp.asarray(jnp.inf, layout.dtype), jnp.zeros(2, bool))
    start = _State(jax.tree.map(jnp.zeros_like, rhs), rhs, unsolved, jnp.asarray(max_steps))
    final = loop(lambda state: state.steps_left >= 0, improve, start)
    return final.direction, final.accuracy


def solve_krylov(layout, solve, multiply, allowed: Pair, first, rhs: Pair, max_steps, depth=4):
    def scaled(pair):
        return pair[0] / layout.spread(allowed[0]), pair[1] / allowed[1]

    def inner(a, b):
        return layout.inner(a[0], b[0]) + layout.sum_rows(a[1] * b[1])

    def axpy(c, a, b):
        return jax.tree.map(lambda a, b: c * a + b, a, b)

    def step(state):
        k, x, r, Z, W, error, best, idle = state
        z = solve((r[0] * layout.spread(allowed[0]), r[1] * allowed[1]))
        w = scaled(multiply(z))

        def orthogonalise(i, pair):
            zi, wi = jax.tree.map(lambda leaf: leaf[i], (Z, W))
            c = -inner(wi, pair[1])
            return axpy(c, zi, pair[0]), axpy(c, wi, pair[1])

        z, w = jax.lax.fori_loop(0, jnp.minimum(k, depth), orthogonalise, (z, w))
        norm = jnp.sqrt(inner(w, w))
        z, w = jax.tree.map(lambda leaf: leaf / norm, (z, w))
        length = inner(w, r)
        good = jnp.isfinite(length) & (norm > 1e-2 * jnp.sqrt(inner(r, r)))
        x, r = select(good, (axpy(length, z, x), axpy(-length, w, r)), (x, r))
        Z, W = jax.tree.map(lambda all, one: all.at[k % depth].set(one), (Z, W), (z, w))
        error = jnp.maximum(layout.max(layout.magnitude(r[0])), layout.max(jnp.abs(r[1])))
        size = inner(r, r)
        idle = jnp.where(size < 0.8 * best, 0, jnp.where(good, idle + 1, 9))
        return k + 1, x, r, Z, W, error, size, idle

    zero = jax.tree.map(jnp.zeros_like, rhs)
    buf = jax.tree.map(lambda leaf: jnp.zeros((depth, *leaf.shape), leaf.dtype), rhs)
    inf = jnp.asarray(jnp.inf, layout.dtype)
    out = loop(
        lambda s: (s[0] < max_steps) & (s[5] > 1) & (s[7] < 3),
        step,
        (jnp.asarray(0), first, scaled(axpy(-1, multiply(first), rhs)), buf, buf, inf, inf, jnp.asarray(0)),
    )
    return out[1], Accuracy(out[5], out[0])

"""Units for a problem given as matrices.

They are the scales that bring the logarithms of the data closest to zero, in least squares (Curtis and Reid's
criterion, extended to costs, right-hand sides and bounds). That minimiser is unique, so it follows a change of units
exactly, which equilibration by norms does not.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._newton.stage import INFINITE
from .._newton.staged import Staged
from .._newton.system import Units
from .._pytree import record

# Bounds are often far looser than the solution, so they count only where little else does.
_BOUND_WEIGHT = 0.02
_RIDGE = 1e-6
_MAX_STEPS = 60


@record
class _Logs:
    """The logarithms of the units."""

    v: tuple[Array, ...]
    rows: tuple[Array, ...]
    cost: Array


def estimate_units(stages: Sequence[Any]) -> Units:
    fits = [_Fit.of(stage, own_units=_varies(stage.A)) for stage in stages]
    zero = _Logs(tuple(fit.v_zero for fit in fits), tuple(fit.rows_zero for fit in fits), jnp.zeros((), stages[0].q.dtype))

    def total(part: Any, logs: _Logs) -> Array:
        ridge = sum(jnp.sum(leaf**2) / len(jnp.atleast_1d(leaf)) for leaf in jax.tree.leaves(logs))
        terms = (part(fit, v, rows, logs.v[0], logs.cost) for fit, v, rows in zip(fits, logs.v, logs.rows, strict=True))
        return sum(terms) + (part is not _Fit.linear) * _RIDGE * ridge / 2

    def gradient(part: Any) -> Any:
        return jax.grad(lambda logs: total(part, logs))

    diagonal = gradient(_Fit.squares)(jax.tree.map(jnp.ones_like, zero))
    slope = gradient(_Fit.linear)(zero)
    logs = _conjugate_gradients(gradient(_Fit.quadratic), jax.tree.map(jnp.negative, slope), diagonal)

    reach = float(jnp.log(jnp.finfo(zero.cost.dtype).max)) / 4 if False else (80.0 if zero.cost.dtype == jnp.float64 else 18.0)
    units = jax.tree.map(lambda log: jnp.exp(jnp.clip(jnp.nan_to_num(log), -reach, reach)), logs)
    rows = (stage.join(row, v, v) for stage, row, v in zip(stages, units.rows, units.v, strict=True))
    return Units(Staged(units.v), Staged(rows), Staged(jnp.reshape(units.cost / stage.count, (1, 1)) for stage in stages))


def _conjugate_gradients(matrix: Any, rhs: _Logs, diagonal: _Logs) -> _Logs:
    """Stops once no logarithm would move by much."""

    def dot(a: _Logs, b: _Logs) -> Array:
        return sum(jax.tree.leaves(jax.tree.map(lambda x, y: jnp.sum(x * y), a, b)))

    def scaled(residual: _Logs) -> _Logs:
        return jax.tree.map(jnp.divide, residual, diagonal)

    def plus(a: _Logs, factor: Array, b: _Logs) -> _Logs:
        return jax.tree.map(lambda x, y: x + factor * y, a, b)

    def unsettled(state: Any) -> Array:
        count, _, residual, _ = state
        moves = [jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(scaled(residual))]
        return (count < _MAX_STEPS) & (jnp.stack(moves).max() > 0.01)

    def step(state: Any) -> Any:
        count, logs, residual, search = state
        image, energy = matrix(search), dot(residual, scaled(residual))
        length = energy / dot(search, image)
        residual = plus(residual, -length, image)
        turn = dot(residual, scaled(residual)) / energy
        return count + 1, plus(logs, length, search), residual, plus(scaled(residual), turn, search)

    return jax.lax.while_loop(unsettled, step, (0, jax.tree.map(jnp.zeros_like, rhs), rhs, scaled(rhs)))[1]


def _varies(matrix: Any) -> bool:
    return any(len(leaf) > 1 for leaf in jax.tree.leaves(matrix))


def _present(entries: Array) -> Array:
    return ((entries != 0) & (jnp.abs(entries) < INFINITE)).astype(entries.dtype)


def _log(entries: Array) -> Array:
    return jnp.log(jnp.where(_present(entries) > 0, jnp.abs(entries), 1))


@record
class _Fit:
    """One stage's share of the sum of squares, averaged over scenarios.

    Each datum d contributes ½(log|d| + power · log(unit of its variable) − log(unit of its row or of the cost))².
    `counts` and `sums` hold, for each kind of datum, how many there are and the sum of their logarithms.
    """

    A: Any
    T: Any
    Q: Any
    """The patterns of A, T and the diagonals of Q, as matrices of ones."""
    in_cost: Array
    """Σ power, over the cost's data for each variable."""
    squares_of: tuple[Array, Array, Array, Array]
    slopes_of: tuple[Array, Array, Array, Array]
    """For the variables, rows, x and the cost."""

    @classmethod
    def of(cls, stage: Any, own_units: bool) -> "_Fit":
        count = stage.count if own_units else 1

        def pooled(entries: Array) -> Array:
            return entries if own_units else entries.mean(axis=0, keepdims=True)

        n, m = stage.q.shape[1], stage.b.shape[1]
        ones = [jnp.ones((count, size), stage.q.dtype) for size in (n, m, stage.quadratics)]
        diagonals = None if stage.Q is None else stage.Q.diagonals()

        def tally(measure: Any, power: int, sign: int) -> tuple[Array, Array, Array, Array]:
            A = stage.A.map(lambda entries: pooled(measure(entries)))
            q, P = pooled(measure(stage.q)), pooled(measure(jnp.maximum(stage.P.diagonal, 0)))
            bounds = sum(pooled(measure(bound)) for bound in (stage.lower, stage.upper) if bound is not None)
            v = A.adjoint(ones[1]) + q + power * P + sign * _BOUND_WEIGHT * bounds
            rows, x = A.apply(ones[0]) + pooled(measure(stage.b)), jnp.zeros((), stage.q.dtype)
            if diagonals is not None:
                Q = diagonals.map(lambda entries: pooled(measure(jnp.maximum(entries, 0))))
                v, rows = v + power * Q.adjoint(ones[2]), rows + stage.from_quadratic(Q.apply(ones[0]))
            if stage.T is not None:
                T = stage.T.map(lambda entries: pooled(measure(entries)))
                x = T.adjoint_sum(ones[1]) / count
                rows = rows + T.apply(jnp.ones_like(x))
            return v / count, sign * rows / count, x, sign * jnp.mean(jnp.sum(q + P, axis=1))

        def pattern(matrix: Any) -> Any:
            return None if matrix is None else matrix.map(lambda entries: pooled(_present(entries)))

        in_cost = pooled(_present(stage.q)) + 2 * pooled(_present(jnp.maximum(stage.P.diagonal, 0)))
        Q = None if diagonals is None else pattern(diagonals.map(lambda entries: jnp.maximum(entries, 0)))
        return cls(pattern(stage.A), pattern(stage.T), Q, in_cost, tally(_present, 4, 1), tally(_log, 2, -1))

    @property
    def v_zero(self) -> Array:
        return jnp.zeros_like(self.squares_of[0])

    @property
    def rows_zero(self) -> Array:
        return jnp.zeros_like(self.squares_of[1])

    def linear(self, *logs: Array) -> Array:
        return sum(jnp.sum(slope * log) for slope, log in zip(self.slopes_of, logs, strict=True))

    def squares(self, *logs: Array) -> Array:
        return sum(jnp.sum(count * log**2) for count, log in zip(self.squares_of, logs, strict=True)) / 2

    def quadratic(self, v: Array, rows: Array, x: Array, cost: Array) -> Array:
        image = self.A.apply(v) if self.T is None else self.A.apply(v) + self.T.apply(x)
        cross = jnp.sum(rows * image) + cost * jnp.sum(self.in_cost * v)
        if self.Q is not None:
            curved = self.Q.apply(v)
            cross += 2 * jnp.sum(rows[:, rows.shape[1] - curved.shape[1] :] * curved)
        return self.squares(v, rows, x, cost) - cross / len(v)

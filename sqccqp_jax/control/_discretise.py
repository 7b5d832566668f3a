"""From standardised coefficients to stages on the Riccati back end.

Controls are constant on each step, over which the dynamics, frozen at its midpoint, are integrated exactly. Integrals
take the trapezoidal rule in the states and the midpoint rule in the controls. Each of these is of second order.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backends.dense_matrix import DenseMatrix, matmul, stack_rows
from .._backends.low_rank import LowRankTechnology
from .._jax import targets
from .._jax.records import select
from ._operators import Grid, IntegralForms, PathRows, Weights
from ._problem import Integral, Stage
from ._riccati import RiccatiStage
from ._sample import Sampled

_TAYLOR_RADIUS, _TAYLOR_TERMS = 0.25, 11  # The remainder is below the rounding of float64.
_MAX_DOUBLINGS = 32


def discretise(problem: Sampled, valid: Bool[Array, ""]) -> tuple[RiccatiStage, ...]:
    """The stages. Their constant is NaN unless the data is `valid`."""
    assert problem.probabilities is not None
    constant = jnp.where(valid, 0, jnp.nan).astype(problem.probabilities.dtype)[None]
    first = _stage(problem.stages[0], len(problem.times[0]) - 1, jnp.ones_like(constant), constant, None)
    if len(problem.stages) == 1:
        return (first,)
    return first, _stage(problem.stages[1], len(problem.times[1]) - 1, problem.probabilities, constant, first)


def _stage(stage: Any, steps: int, weight: Array, constant: Array, first: RiccatiStage | None) -> RiccatiStage:
    grid, step = Grid(steps, *jnp.shape(stage.B)[2:]), jnp.ravel(stage.horizon) / steps

    def linear(integral: Any) -> Array:
        return grid.integrand(step, integral.q, integral.r, integral.q_final)

    def quadratic(integral: Any) -> Weights:
        Q, R = (None if matrices is None else step[0] * matrices for matrices in (integral.Q, integral.R))
        return Weights(Q, R, integral.Q_final, grid)

    transition, accumulation = _exponentials(step[0] * stage.A)
    zero = jnp.zeros((1, 1, grid.states), step.dtype)
    drift = zero if stage.drift is None else step[0] * (accumulation @ stage.drift[..., None])[..., 0]
    forcing = stack_rows(
        [zero if stage.initial is None else stage.initial, jnp.broadcast_to(drift, (len(drift), steps, grid.states))]
    )
    q, integrals = linear(stage.cost), [constraint.own for constraint in stage.constraints]
    rows = DenseMatrix.stack([linear(integral)[:, None] for integral in integrals] or [q[:1, None][:, :0]])
    rates = [jnp.abs(matrices).mean(axis=(0, 1)) for matrices in (stage.A, stage.B)]
    return RiccatiStage(
        probability=weight[:, None],
        q=q,
        constant=constant,
        P=quadratic(stage.cost),
        A=PathRows(transition.mT, step[0] * (accumulation @ stage.B).mT, rows, grid),
        Q=IntegralForms(tuple(map(quadratic, integrals))) if integrals else None,
        T=None if first is None else _technology(stage, grid, first),
        b=stack_rows([-jax.lax.collapse(forcing, 1, 3), *(constraint.bound for constraint in stage.constraints)]),
        lower=_bound(grid, stage.state_lower, stage.control_lower, -jnp.inf),
        upper=_bound(grid, stage.state_upper, stage.control_upper, jnp.inf),
        equalities=grid.state_entries,
        quadratics=len(integrals),
        step=step,
        flows=jax.lax.stop_gradient(steps * step[0] * jnp.concatenate(rates, axis=1))[None],
    )


def _bound(grid: Grid, states: Array | None, controls: Array | None, absent: float) -> Array | None:
    if states is None and controls is None:
        return None
    far = jnp.full((1, 1, 1), absent, jnp.result_type(controls if states is None else states))
    # The initial state is given, and in closed loop it often lies just outside the bounds.
    states = far if states is None else jnp.where(jnp.arange(grid.steps + 1)[None, :, None] > 0, states, absent)
    return grid.join(states, far if controls is None else controls)


def _exponentials(generators: Float[Array, "#K #steps n n"]) -> tuple[Array, Array]:
    """exp(X) and ∫₀¹ exp(sX) ds, by a series for X/2ᵈ and d doublings. It needs no solve, so it batches well."""
    X = jax.lax.collapse(generators, 0, 2)
    identity = jnp.broadcast_to(jnp.eye(X.shape[1], dtype=X.dtype), X.shape)
    norm = jax.lax.stop_gradient(jnp.abs(X).sum(axis=2).max())
    doublings = jnp.maximum(jnp.ceil(jnp.log(norm / _TAYLOR_RADIUS) / math.log(2)), 0)
    X = X * jnp.where(doublings <= _MAX_DOUBLINGS, 0.5**doublings, jnp.nan)

    def horner(total: Array, divisor: Array) -> tuple[Array, None]:
        return identity + matmul(X, total) / divisor, None

    # exp(X) − I is carried in place of exp(X), so that a slow mode is not lost beside a fast one.
    def double(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        change, mean = pair
        return 2 * change + matmul(change, change), mean + matmul(change, mean) / 2

    @jax.checkpoint
    def double_if_due(pair: tuple[Array, Array], done: Array) -> tuple[tuple[Array, Array], None]:
        # An accelerator would wait for the host at each branch.
        due = done < doublings
        skipping = functools.partial(jax.lax.cond, due, double, lambda same: same, pair)
        return targets.on("cpu", skipping, lambda: select(due, double(pair), pair)), None

    scan = functools.partial(jax.lax.scan, unroll=not targets.on_cpu())  # A loop's counting would be launches too.
    mean = scan(horner, identity + 0 * X, jnp.arange(_TAYLOR_TERMS + 1, 1, -1, dtype=X.dtype))[0]
    change, mean = scan(double_if_due, (matmul(X, mean), mean), jnp.arange(_MAX_DOUBLINGS, dtype=X.dtype))[0]
    return (identity + change).reshape(generators.shape), mean.reshape(generators.shape)


def _technology(stage: Stage, grid: Grid, first: RiccatiStage) -> LowRankTechnology | None:
    """T, with as few functionals of the first stage's path as the shapes of the coefficients allow.

    A coefficient that differs by scenario but not in time only mixes ∫x dt, ∫u dt or the last state. One that differs
    in both makes its row the scenario's own.
    """
    step, m = first.step, len(stage.constraints)
    features: dict[object, Array] = {}
    mixing: dict[object, Array] = {}
    own: dict[int, Array] = {}

    def functionals(field: str, values: Array) -> Array:
        return first.grid.integrand(step, *(values if name == field else None for name in ("q", "r", "q_final")))

    def add(key: object, field: str, values: Array, row: int, shares: Array) -> None:
        features[key] = functionals(field, values)
        mixing[key] = mixing.get(key, 0) + jnp.where(jnp.arange(m)[None, :, None] == row, shares, 0)

    def components(size: int) -> Array:
        return jnp.eye(size, dtype=step.dtype)[:, None]

    if stage.continues:
        add("q_final", "q_final", components(grid.states), -1, jnp.zeros((1, 1, grid.states), step.dtype))
    for row, constraint in enumerate(stage.constraints):
        for field, values in vars(constraint.first or Integral()).items():
            if values is None:
                continue
            if len(values) == 1:
                add((row, field), field, values, row, jnp.ones((1, 1, 1), step.dtype))
            elif values.shape[1] == 1:
                add(field, field, components(values.shape[2]), row, values)
            else:
                own[row] = own.get(row, 0) + functionals(field, values)
    if not features and not own:
        return None

    shared = jnp.concatenate([first.q[:0], *features.values()])
    blocks = [jnp.zeros((1, 0, m), step.dtype), *(shares.mT for shares in mixing.values())]
    return LowRankTechnology(
        shared=DenseMatrix((shared[None],)),
        to_initial=jnp.eye(grid.states if stage.continues else 0, len(shared), dtype=step.dtype)[None],
        to_inequalities=stack_rows(blocks).mT,
        own=DenseMatrix((jnp.stack(list(own.values()), axis=1),)) if own else None,
        own_rows=tuple(own),
        equalities=grid.state_entries,
    )

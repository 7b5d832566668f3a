"""The Newton equations of the extensive form, solved by eliminating bounds and then scenarios.

With the slacks eliminated, the equations are symmetric:

    [H   J†          ] [dv]   [a]
    [J   −diag(s / λ)] [dλ] = [c]
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._pytree import record, select
from .stage import Equations, Factor, Operator, Stage
from .staged import Staged, where
from .system import Point, Scalar, Sizes, System

Pair = tuple[Staged, Staged]
"""A vector of variables and one of rows."""


def multiply(system: System, point: Point, bends: tuple[Operator | None, ...], direction: Pair) -> Pair:
    """The exact matrix times a direction. A row that is switched off reads dλ = 0."""
    dv, ddual = direction
    live = where(system.active, ddual, 0)
    curved = system.cost_curvature(dv) + system.dual_curvature(system.bends(dv), point.dual)
    rows = system.jacobian(bends, dv) - _softness(system, point) * live
    return curved + system.adjoint(bends, live), where(system.active, rows, ddual)


def _softness(system: System, point: Point) -> Staged:
    return where(system.barrier, point.slack, 0) / where(system.barrier, point.dual, 1)


@record
class Newton:
    """The equations at a point, factored with a little regularisation."""

    system: System
    point: Point
    bends: tuple[Operator | None, ...]
    stiffness: Staged
    """The inverse of each row's regularised softness, and 0 for a row that is switched off."""
    factors: tuple[Factor, ...]

    @classmethod
    def at(
        cls, system: System, point: Point, bends: tuple[Operator | None, ...], sizes: Sizes, boost: Any = 1.0
    ) -> "Newton":
        """Factors the equations. `boost` multiplies the regularisation."""
        limits = jnp.finfo(system.dtype)
        # Regularising each equation by a share of its own terms is independent of units, and follows the iterates
        # when they diverge towards a certificate.
        share = boost * REG(limits)
        softness = _softness(system, point) + share * sizes.rows / sizes.dual
        stiffness = where(system.active, 1 / softness, 0)
        softness = where(system.active, softness, float(limits.max) ** 0.8)
        proximal = share * sizes.stationarity / sizes.v
        rounding = jnp.asarray(boost * RND * float(limits.eps), system.dtype)

        factors: list[Factor] = []
        for i, stage in reversed(list(enumerate(system.stages))):
            _, lower, upper = stage.split(stiffness[i])
            quad_duals = stage.quadratic_part(point.dual[i])
            equations = Equations(bends[i], quad_duals, proximal[i] + lower + upper, stage.split(softness[i])[0], rounding)
            linked = factors and system.stages[-1].T is not None
            factors.insert(0, stage.factor(equations, factors[0].coupling() if linked else None))
        return cls(system, point, bends, stiffness, tuple(factors))

    def solve(self, rhs: Pair) -> Pair:
        """Solves the regularised equations."""
        stages, (a, c) = self.system.stages, rhs
        c = where(self.system.active, c, 0)

        work: list[Any] = []
        pull = None
        for i, stage in reversed(list(enumerate(stages))):
            _, lower, upper = stage.split(self.stiffness[i] * c[i])
            folded = a[i] + upper - lower
            done, pull = self.factors[i].forward(folded if pull is None else folded - pull, stage.split(c[i])[0])
            work.insert(0, done)

        first = self.factors[0].backward(work[0], None)
        rest = [factor.backward(done, first[0]) for factor, done in zip(self.factors[1:], work[1:], strict=True)]
        dv, general = map(Staged, zip(first, *rest, strict=True))

        def with_bounds(stage: Stage, dv: Array, general: Array, stiffness: Array, c: Array) -> Array:
            (_, lower_stiffness, upper_stiffness), (_, lower, upper) = stage.split(stiffness), stage.split(c)
            return stage.join(general, lower_stiffness * (-dv - lower), upper_stiffness * (dv - upper))

        return dv, where(self.system.active, self.system.map(with_bounds, dv, general, self.stiffness, c), 0)

    def refine(self, rhs: Pair, guess: Pair, norm: Callable[[Pair], Scalar], target: Any, max_steps: int) -> Pair:
        """Improves a guess against the exact equations, until the norm of its error meets the target or stalls."""

        def error_of(direction: Pair) -> Pair:
            return jax.tree.map(jnp.subtract, rhs, multiply(self.system, self.point, self.bends, direction))

        def improve(state: _Refinement) -> _Refinement:
            trial = jax.tree.map(jnp.add, state.direction, self.solve(state.error))
            error = error_of(trial)
            size = norm(error)
            steps_left = jnp.where(size < _STALL * state.size, state.steps_left - 1, 0)
            return _Refinement(select(size < state.size, trial, state.direction), error, size, steps_left)

        error = error_of(guess)
        start = _Refinement(guess, error, norm(error), jnp.asarray(max_steps))
        return jax.lax.while_loop(lambda state: (state.size > target) & (state.steps_left > 0), improve, start).direction


_STALL = 0.7
import os
REG = lambda limits: float(os.environ.get("REG", 1e-10)) if limits.eps < 1e-10 else float(os.environ.get("REG32", 1e-5))
RND = float(os.environ.get("RND", 8))


@record
class _Refinement:
    direction: Pair
    error: Pair
    size: Scalar
    steps_left: Array

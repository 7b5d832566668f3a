"""The Riccati back end: a stage whose H is local in time, solved on its trajectories by sweeps.

With H made of Q at each node and R on each step, the equations for a right-hand side (a, b, c) are

    Q x − ν + Φ'ν₊ = a,      R u + Γ'ν₊ = b,      Φ x + Γ u − x₊ = c₊,      −x₀ = c₀,

where ₊ marks the next node. They are solved by ν = P (x + c) − g and u = L⁻'z − F x, where, backwards in time,

    L L' = R + Γ'P₊Γ,      F = (L L')⁻¹Γ'P₊Φ,      C = Φ − ΓF,      P = Q + F'R F + C'P₊C,
    g = C'g₊ + a − F'b + P c,      z = L⁻¹(b + Γ'g₊).

That form of P subtracts nothing, so it stays semidefinite however stiff the bounds become. In the sweeps, time
leads every array and vectors are rows.

If no control reaches an unstable mode, P grows exponentially until rounding drowns the other modes. Regularising the
dynamics prevents that, and amounts to one more control for each state, at a high price. Each step has one such
*virtual control*, for the state in which P most exceeds that price, if any does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._backends.dense_matrix import as_diagonal, diagonal, rmatvec, with_raised_pivots
from .._backends.low_rank import LowRankFactor, LowRankTechnology, SchurVectors
from .._jax import targets
from .._jax.records import record
from .._kkt.cholesky import inverse_factor
from .._kkt.stage import AbstractStage, GeneralRows, StageEquations, Variables
from .._settings import Settings
from ._operators import Grid, IntegralForms, PathRows, Weights
from ._packed_riccati import PackedRiccati, riccati_grouping
from ._recurrence import recurrence, times

_UNROLLED_STEPS = 4
"""On an accelerator. They share the launches that count steps and store P. More are slow to compile."""


@record
class RiccatiStage(AbstractStage):
    P: Weights
    A: PathRows
    Q: IntegralForms | None
    T: LowRankTechnology | None
    step: Float[Array, "1"]
    flows: Float[Array, "1 n n+m"]
    """The mean of |[A B]|, times the horizon. Units are read from this, since Φ and Γ are full of tiny entries."""

    has_kernels = True
    linked = ()  # Its Schur complement is of low rank, and names no columns.
    warm_start_share = Settings.shifted_plan_share

    @property
    def lanes(self) -> int | None:
        return riccati_grouping(self).block if self.for_kernels else None

    def packed(self, held: tuple[int, ...] | None) -> PackedRiccati:
        return PackedRiccati.of(self)

    @property
    def grid(self) -> Grid:
        return self.A.grid

    def factor(self, equations: StageEquations, schur_complement: SchurVectors | None = None) -> LowRankFactor:
        gradients = self.A.integrals.array
        terms = [(self.probability[:, 0], self.P)]
        if self.Q is not None:
            gradients = gradients + equations.Qv.array
            terms += zip(equations.quad_duals.T, self.Q.weights, strict=True)
        sweeps = _Sweeps.of(self.A, terms, equations)
        return LowRankFactor.of(sweeps, gradients, equations.W, equations.pivot_shift, self.T, schur_complement)


@record
class _Reduced:
    g: Float[Array, "K r nodes*n"]
    z: Float[Array, "K r steps*(m+1)"]
    c: Float[Array, "K r nodes*n"] | None


@record
class _Sweeps:
    """A `LinkedSolver`, whose initial rows are those of the initial state."""

    cost_to_go: Float[Array, "nodes K n n"]
    """P."""
    closed_loop: Float[Array, "steps K n n"]
    """C."""
    feedback: Float[Array, "steps K m+1 n"]
    """F."""
    root: Float[Array, "steps K m+1 m+1"]
    """L⁻'."""
    scaled_response: Float[Array, "steps K n m+1"]
    """ΓL⁻'."""
    grid: Grid

    @classmethod
    def of(cls, rows: PathRows, terms: Sequence[tuple[Array, Weights]], equations: StageEquations) -> "_Sweeps":
        """Factors H = Σ multiplier · weights + diag(diagonal), given the terms as those pairs."""
        grid = rows.grid
        on_states, on_controls = (part.swapaxes(0, 1) for part in grid.split(equations.diagonal))
        W = _by_time(equations.W[:, None, : grid.state_entries], grid.steps + 1)[1:, :, 0]
        Q, R, final = (_Blocks([(scale, getattr(w, name)) for scale, w in terms]) for name in ("Q", "R", "final"))
        transition, response = rows.transition.mT.swapaxes(0, 1), rows.response.mT.swapaxes(0, 1)

        def coefficients(i: Int[Array, ""], on_state: Array, on_control: Array, W: Array) -> _Coefficients:
            of_states = jnp.where(i == 0, 0.5, 1).astype(W.dtype) * Q.at(i) + as_diagonal(on_state)
            of_controls = R.at(i) + as_diagonal(on_control)
            return _Coefficients(_at(transition, i), _at(response, i), of_states, of_controls, W)

        def step_back(later: Array, given: _Coefficients) -> tuple[Array, tuple[Array, ...]]:
            here, *rest = _riccati_step(later, given, equations.pivot_shift)
            return here, (here, *rest)

        last = Q.at(grid.steps) / 2 + final.at(0) + as_diagonal(on_states[-1])
        inputs = jnp.arange(grid.steps), on_states[:-1], on_controls, W
        if targets.on_cpu():
            found = jax.lax.scan(lambda later, at: step_back(later, coefficients(*at)), last, inputs, reverse=True)[1]
        else:
            # Only P must be found step by step, at some launches each. All else is found for all steps at once.
            given = jax.vmap(coefficients)(*inputs)
            _, P = jax.lax.scan(
                lambda later, at: (step_back(later, at)[0], later), last, given, reverse=True, unroll=_UNROLLED_STEPS
            )
            found = jax.vmap(step_back)(P, given)[1]
        cost_to_go, closed, feedback, root, augmented = found
        return cls(jnp.concatenate([cost_to_go, last[None]]), closed, feedback, root, augmented @ root, grid)

    def reduce(self, a: Float[Array, "#K r variables"], c: Float[Array, "K r equalities"] | None) -> _Reduced:
        nodes, count = self.cost_to_go.shape[:2]
        a, b = jnp.split(jnp.broadcast_to(a, (count, *a.shape[1:])), [self.grid.state_entries], axis=2)
        a, b = _by_time(a, nodes), jnp.pad(_by_time(b, nodes - 1), [(0, 0)] * 3 + [(0, 1)])
        if c is not None:
            a += _by_time(c, nodes) @ self.cost_to_go
        g = recurrence(self.closed_loop, a[:-1] - b @ self.feedback, a[-1], backwards=True)
        return _Reduced(_flat(g), _flat(b @ self.root + g[1:] @ self.scaled_response), c)

    def products(self, columns: _Reduced, reduced: _Reduced) -> Float[Array, "K r s"]:
        energy = columns.z @ reduced.z.mT
        return energy if reduced.c is None else energy - columns.g @ reduced.c.mT

    def expand(
        self, reduced: _Reduced, columns: _Reduced, weights: GeneralRows, shift: Float[Array, "1 n"] | None
    ) -> tuple[Variables, GeneralRows]:
        assert reduced.c is not None
        c = _by_time(reduced.c, self.grid.steps + 1)
        z = _by_time(reduced.z - rmatvec(columns.z, weights)[:, None], self.grid.steps)
        start = -c[0] if shift is None else shift[:, None] - c[0]
        x = recurrence(self.closed_loop, z @ self.scaled_response.mT - c[1:], start, backwards=False)
        u = (z @ self.root.mT - x[:-1] @ self.feedback.mT)[..., :-1]
        costates = (_flat((x + c) @ self.cost_to_go) - reduced.g)[:, 0] + rmatvec(columns.g, weights)
        return jnp.concatenate([_flat(x), _flat(u)], axis=2)[:, 0], costates

    def initial_gradient(self, reduced: _Reduced) -> Float[Array, "K r n"]:
        return reduced.g[:, :, : self.grid.states]

    def initial_hessian(self) -> Float[Array, "K n n"]:
        return self.cost_to_go[0]


class _Coefficients(NamedTuple):
    """Those of one step."""

    transition: Float[Array, "#K n n"]
    response: Float[Array, "#K n m"]
    Q: Float[Array, "K n n"]
    R: Float[Array, "K m m"]
    W: Float[Array, "K n"]


def _riccati_step(later: Float[Array, "K n n"], given: _Coefficients, pivot_shift: Array) -> tuple[Array, ...]:
    """P, C, F, L⁻' and Γ, from P₊."""
    response, effort = _with_virtual_control(given.response, given.R, later, given.W)
    # Γ'P₊Γ and Γ'P₊Φ as one product, which saves an accelerator a launch in each step.
    both = jnp.concatenate([response, jnp.broadcast_to(given.transition, later.shape)], axis=2)
    curvature, coupling = jnp.split(times(times(response.mT, later), both), [response.shape[2]], axis=2)
    root = inverse_factor(with_raised_pivots(effort + curvature, pivot_shift))
    feedback = times(root, times(root.mT, coupling))
    closed = given.transition - times(response, feedback)
    onward = times(feedback.mT, times(effort, feedback)) + times(closed.mT, times(later, closed))
    return given.Q + (onward + onward.mT) / 2, closed, feedback, root, response


def _with_virtual_control(
    response: Float[Array, "#K n m"], effort: Float[Array, "K m m"], later: Float[Array, "K n n"], W: Array
) -> tuple[Float[Array, "K n m+1"], Float[Array, "K m+1 m+1"]]:
    """Γ and R with the virtual control last."""
    over_price, (n, m) = diagonal(later) * W, response.shape[1:]
    # Entry by entry, since a reduction or a join would be a launch of its own.
    state, most = jnp.full((len(later), 1), -1), jnp.ones_like(over_price[:, :1])
    for i in range(n):
        state, most = jnp.where(over_price[:, i, None] > most, i, state), jnp.fmax(most, over_price[:, i, None])
    column, is_last = jnp.where(jnp.arange(n)[None] == state, jnp.sqrt(W), 0), np.arange(m + 1)[None, None] == m
    response = jnp.where(is_last, column[:, :, None], jnp.pad(response, ((0, 0), (0, 0), (0, 1))))
    return response, jnp.where(is_last & is_last.mT, 1, jnp.pad(effort, ((0, 0), (0, 1), (0, 1))))


class _Blocks:
    """Σ multiplier · matrices, formed one time at a time. Terms that are constant in time are summed once."""

    def __init__(self, terms: Sequence[tuple[Float[Array, "K"], Array | None]]) -> None:
        present = [(scale[:, None, None], matrices.swapaxes(0, 1)) for scale, matrices in terms if matrices is not None]
        self.constant = sum(scale * matrices[0] for scale, matrices in present if len(matrices) == 1)
        self.varying = [(scale, matrices) for scale, matrices in present if len(matrices) > 1]

    def at(self, i: Int[Array, ""] | int) -> Array | int:
        return sum((scale * _at(matrices, i) for scale, matrices in self.varying), self.constant)


def _at(values: Array, i: Int[Array, ""] | int) -> Array:
    if len(values) == 1:
        return values[0]
    return jax.lax.dynamic_index_in_dim(values, i, keepdims=False, allow_negative_indices=False)


def _by_time(flat: Float[Array, "K r times*n"], count: int) -> Float[Array, "times K r n"]:
    return flat.reshape(*flat.shape[:2], count, flat.shape[2] // count).transpose(2, 0, 1, 3)


def _flat(values: Float[Array, "times K r n"]) -> Float[Array, "K r times*n"]:
    nodes, count, sides, size = values.shape
    return values.transpose(1, 2, 0, 3).reshape(count, sides, nodes * size)

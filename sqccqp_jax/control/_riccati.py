"""The Riccati back end: a stage whose H is local in time, solved on its trajectories by sweeps.

With H made of Q at each node and R on each step, the equations for a right-hand side (a, b, c) are

    Q x − ν + Φ'ν₊ = a,      R u + Γ'ν₊ = b,      Φ x + Γ u − x₊ = c₊,      −x₀ = c₀,

where ₊ marks the next node. They are solved by ν = P (x + c) − g and u = L⁻'z − F x, where, backwards in time,

    L L' = R + Γ'P₊Γ,      F = (L L')⁻¹Γ'P₊Φ,      C = Φ − ΓF,      P = Q + F'R F + C'P₊C,
    g = C'g₊ + a − F'b + P c,      z = L⁻¹(b + Γ'g₊).

That form of P subtracts nothing, so it stays semidefinite however stiff the bounds become. In the sweeps, time
leads every array and vectors are rows.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backends.cholesky import inverse_factor
from .._backends.dense_matrix import rmatvec
from .._backends.low_rank import Coupling, LowRankFactor, LowRankLink
from .._newton.stage import Equations, GeneralRows, Stage, Variables
from .._pytree import record
from ._operators import Grid, IntegralForms, PathRows, Weights


@record
class RiccatiStage(Stage):
    P: Weights
    A: PathRows
    Q: IntegralForms | None
    T: LowRankLink | None
    flows: Float[Array, "1 n n+m"]
    """The mean of |[A B]|, times the horizon. Units are read from this, since Φ and Γ are full of tiny entries."""

    @property
    def grid(self) -> Grid:
        return self.A.grid

    def factor(self, equations: Equations, coupling: Coupling | None = None) -> LowRankFactor:
        gradients = self.A.integrals.array
        terms = [(self.weight[:, 0], self.P)]
        if self.Q is not None:
            gradients = gradients + equations.bend.array
            terms += zip(equations.quad_duals.T, self.Q.weights, strict=True)
        sweeps = _Sweeps.of(self.A, terms, equations.diagonal, equations.rounding)
        return LowRankFactor.of(sweeps, gradients, equations.softness, equations.rounding, self.T, coupling)


@record
class _Reduced:
    g: Float[Array, "K r nodes*n"]
    z: Float[Array, "K r steps*m"]
    c: Float[Array, "K r nodes*n"] | None


@record
class _Sweeps:
    """A `Kernel`, whose entries are the rows of the initial state."""

    cost_to_go: Float[Array, "nodes K n n"]
    """P."""
    closed_loop: Float[Array, "steps K n n"]
    """C."""
    feedback: Float[Array, "steps K m n"]
    """F."""
    root: Float[Array, "steps K m m"]
    """L⁻'."""
    reach: Float[Array, "steps K n m"]
    """ΓL⁻'."""
    grid: Grid

    @classmethod
    def of(
        cls, rows: PathRows, terms: Sequence[tuple[Array, Weights]], diagonal: Variables, rounding: Array
    ) -> "_Sweeps":
        """Factors H = Σ multiplier · weights + diag(diagonal), given the terms as those pairs."""
        grid, step = rows.grid, terms[0][1].step[0]
        on_states, on_controls = (part.swapaxes(0, 1) for part in grid.split(diagonal))
        Q, R, final = (_Blocks([(scale, getattr(w, name)) for scale, w in terms]) for name in ("Q", "R", "final"))
        dynamics = [matrices.swapaxes(0, 1) for matrices in (rows.transition, rows.response)]
        dynamics.append(_transposed(dynamics[1]))

        def recede(later: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
            i, on_state, on_control = inputs
            transition, response, response_transposed = (_at(matrices, i) for matrices in dynamics)
            effort = step * R.at(i) + _diagonal(on_control)
            pressure = response_transposed @ later
            curvature = effort + pressure @ response
            root = inverse_factor(jnp.where(_eye(grid.controls), (1 + rounding) * curvature, curvature))
            feedback = root @ (_transposed(root) @ (pressure @ transition))
            closed = transition - response @ feedback
            onward = _transposed(feedback) @ (effort @ feedback) + _transposed(closed) @ (later @ closed)
            here = jnp.where(i == 0, step / 2, step) * Q.at(i) + _diagonal(on_state) + (onward + onward.mT) / 2
            return here, (here, closed, feedback, root)

        last = step / 2 * Q.at(grid.steps) + final.at(0) + _diagonal(on_states[-1])
        inputs = jnp.arange(grid.steps), on_states[:-1], on_controls
        cost_to_go, closed, feedback, root = jax.lax.scan(recede, last, inputs, reverse=True)[1]
        reach = dynamics[1] @ root
        return cls(jnp.concatenate([cost_to_go, last[None]]), closed, feedback, root, reach, grid)

    def reduce(self, a: Float[Array, "#K r variables"], c: Float[Array, "K r equalities"] | None) -> _Reduced:
        nodes, count = self.cost_to_go.shape[:2]
        a, b = jnp.split(jnp.broadcast_to(a, (count, *a.shape[1:])), [self.grid.state_entries], axis=2)
        a, b = _by_time(a, nodes), _by_time(b, nodes - 1)
        if c is not None:
            a += _by_time(c, nodes) @ self.cost_to_go
        g = _recurrence(self.closed_loop, a[:-1] - b @ self.feedback, a[-1], backwards=True)
        return _Reduced(_flat(g), _flat(b @ self.root + g[1:] @ self.reach), c)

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
        x = _recurrence(self.closed_loop, z @ self.reach.mT - c[1:], start, backwards=False)
        u = z @ self.root.mT - x[:-1] @ self.feedback.mT
        costates = (_flat((x + c) @ self.cost_to_go) - reduced.g)[:, 0] + rmatvec(columns.g, weights)
        return jnp.concatenate([_flat(x), _flat(u)], axis=2)[:, 0], costates

    def entry_force(self, reduced: _Reduced) -> Float[Array, "K r n"]:
        return reduced.g[:, :, : self.grid.states]

    def entry_stiffness(self) -> Float[Array, "K n n"]:
        return self.cost_to_go[0]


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


def _eye(size: int) -> Array:
    return jnp.eye(size, dtype=bool)[None]


def _diagonal(entries: Float[Array, "K n"]) -> Float[Array, "K n n"]:
    return jnp.where(_eye(entries.shape[1]), entries[:, None], 0)


def _transposed(matrices: Array) -> Array:
    """A copy, since XLA's products of many small matrices are several times slower if they transpose as they go."""
    return jax.lax.optimization_barrier(matrices.mT)


def _by_time(flat: Float[Array, "K r times*n"], times: int) -> Float[Array, "times K r n"]:
    return flat.reshape(*flat.shape[:2], times, flat.shape[2] // times).transpose(2, 0, 1, 3)


def _flat(values: Float[Array, "times K r n"]) -> Float[Array, "K r times*n"]:
    times, count, sides, size = values.shape
    return values.transpose(1, 2, 0, 3).reshape(count, sides, times * size)


def _recurrence(matrices: Array, terms: Array, start: Array, backwards: bool) -> Array:
    """The values at all nodes of x₊ = C x + term, or backwards of g = C'g₊ + term."""

    def step(value: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        value = value @ (inputs[0] if backwards else inputs[0].mT) + inputs[1]
        return value, value

    values = jax.lax.scan(step, start, (matrices, terms), reverse=backwards)[1]
    return jnp.concatenate([values, start[None]] if backwards else [start[None], values])

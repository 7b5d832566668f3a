"""The Riccati back end: a stage whose H is local in time, solved on its trajectories by sweeps.

With H made of Q at each node and R on each step, the equations for a right-hand side (a, b, c) are

    Q x − ν + Φ'ν₊ = a,      R u + Γ'ν₊ = b,      Φ x + Γ u − x₊ = c₊,      −x₀ = c₀,

where ₊ marks the next node. They are solved by ν = P (x + c) − g and u = L⁻'z − F x, where, backwards in time,

    L L' = R + Γ'P₊Γ,      F = (L L')⁻¹Γ'P₊Φ,      C = Φ − ΓF,      P = Q + F'R F + C'P₊C,
    g = C'g₊ + a − F'b + P c,      z = L⁻¹(b + Γ'g₊).

That form of P subtracts nothing, so it stays semidefinite however stiff the bounds become. Here time leads every
array, and right-hand sides are its columns.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backends.cholesky import inverse_factor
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
    g: Float[Array, "nodes K n r"]
    z: Float[Array, "steps K m r"]
    c: Float[Array, "nodes K n r"] | None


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
    """L⁻¹."""
    reach: Float[Array, "steps K m n"]
    """L⁻¹Γ'."""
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

        def recede(later: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
            i, on_state, on_control = inputs
            transition, response = (_at(matrices, i) for matrices in dynamics)
            effort = step * R.at(i) + _diagonal(on_control)
            pressure = later @ response
            curvature = effort + response.mT @ pressure
            root = inverse_factor(jnp.where(_eye(grid.controls), (1 + rounding) * curvature, curvature)).mT
            feedback = root.mT @ (root @ (pressure.mT @ transition))
            closed = transition - response @ feedback
            onward = feedback.mT @ (effort @ feedback) + closed.mT @ (later @ closed)
            here = jnp.where(i == 0, step / 2, step) * Q.at(i) + _diagonal(on_state) + (onward + onward.mT) / 2
            return here, (here, closed, feedback, root, root @ response.mT)

        last = step / 2 * Q.at(grid.steps) + final.at(0) + _diagonal(on_states[-1])
        inputs = jnp.arange(grid.steps), on_states[:-1], on_controls
        cost_to_go, *gains = jax.lax.scan(recede, last, inputs, reverse=True)[1]
        return cls(jnp.concatenate([cost_to_go, last[None]]), *gains, grid)  # type: ignore[call-arg]

    def reduce(self, a: Float[Array, "#K r variables"], c: Float[Array, "K r equalities"] | None) -> _Reduced:
        nodes, count, n, _ = self.cost_to_go.shape
        a, b = map(_time_first, self.grid.split(jnp.broadcast_to(a, (count, *a.shape[1:]))))
        if c is not None:
            c = _time_first(c.reshape(count, -1, nodes, n))
            a += self.cost_to_go @ c
        g = _recurrence(self.closed_loop, a[:-1] - _transposed_times(self.feedback, b), a[-1], backwards=True)
        return _Reduced(g, self.root @ b + self.reach @ g[1:], c)

    def products(self, columns: _Reduced, reduced: _Reduced) -> Float[Array, "K r s"]:
        def total(left: Array, right: Array) -> Array:
            if left.shape[1] == 1:
                return jnp.einsum("tir,tis->rs", left[:, 0], right[:, 0])[None]
            return _transposed_times(left, right).sum(axis=0)

        energy = total(columns.z, reduced.z)
        return energy if reduced.c is None else energy - total(columns.g, reduced.c)

    def expand(
        self, reduced: _Reduced, columns: _Reduced, weights: GeneralRows, shift: Float[Array, "1 n"] | None
    ) -> tuple[Variables, GeneralRows]:
        c = reduced.c
        assert c is not None
        g, z = (
            own - (others * weights[None, :, None]).sum(axis=3, keepdims=True)
            for own, others in ((reduced.g, columns.g), (reduced.z, columns.z))
        )
        start = -c[0] if shift is None else shift[:, :, None] - c[0]
        x = _recurrence(self.closed_loop, _transposed_times(self.reach, z) - c[1:], start, backwards=False)
        u = _transposed_times(self.root, z) - self.feedback @ x[:-1]
        x, u, costates = (part[..., 0].swapaxes(0, 1) for part in (x, u, self.cost_to_go @ (x + c) - g))
        return self.grid.join(x, u), jax.lax.collapse(costates, 1, 3)

    def entry_force(self, reduced: _Reduced) -> Float[Array, "K r n"]:
        return reduced.g[0].mT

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


def _time_first(values: Float[Array, "K r times n"]) -> Float[Array, "times K n r"]:
    return values.transpose(2, 0, 3, 1)


_transposed_times = functools.partial(jnp.einsum, "...ji,...jr->...ir")


def _recurrence(matrices: Array, terms: Array, start: Array, backwards: bool) -> Array:
    """The values at all nodes of x₊ = C x + term, or backwards of g = C'g₊ + term."""

    def step(value: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        value = (_transposed_times if backwards else jnp.matmul)(inputs[0], value) + inputs[1]
        return value, value

    values = jax.lax.scan(step, start, (matrices, terms), reverse=backwards)[1]
    return jnp.concatenate([values, start[None]] if backwards else [start[None], values])

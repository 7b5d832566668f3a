"""The operators of a discretised stage.

Its variables are the states at all nodes and then the controls on all steps. Coefficients lead with axes for scenario
and time, either of length 1 if they do not vary along it.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backends.dense_matrix import DenseMatrix, stack_rows
from .._jax.records import record, static
from .._kkt.stage import GeneralRows, Variables

States = Float[Array, "#K steps+1 n"]
Controls = Float[Array, "#K steps m"]


@record
class Grid:
    steps: int = static()
    states: int = static()
    controls: int = static()

    @property
    def state_entries(self) -> int:
        return (self.steps + 1) * self.states

    def split(self, v: Float[Array, "*batch variables"]) -> tuple[Array, Array]:
        x, u = jnp.split(v, [self.state_entries], axis=-1)
        batch = v.shape[:-1]
        return x.reshape(*batch, self.steps + 1, self.states), u.reshape(*batch, self.steps, self.controls)

    def join(self, x: Float[Array, "#K #nodes n"], u: Float[Array, "#K #steps m"]) -> Variables:
        x = jnp.broadcast_to(x, (len(x), self.steps + 1, self.states))
        u = jnp.broadcast_to(u, (len(u), self.steps, self.controls))
        return stack_rows([jax.lax.collapse(x, 1, 3), jax.lax.collapse(u, 1, 3)])

    def integrand(self, step: Float[Array, "1"], x: Array | None, u: Array | None, final: Array | None) -> Variables:
        """The vector of ∫ x'states + u'controls dt + final'(last state), by the trapezoidal and midpoint rules."""
        node, h = jnp.arange(self.steps + 1)[None, :, None], step[:, None, None]
        zero = jnp.zeros_like(h)
        on_states = zero if x is None else jnp.where((node == 0) | (node == self.steps), h / 2, h) * x
        if final is not None:
            on_states = on_states + jnp.where(node == self.steps, final, 0)
        return self.join(on_states, zero if u is None else h * u)


def pointwise(matrices: Float[Array, "#K #times i j"], vectors: Float[Array, "#K times j"]) -> Array:
    """A product at each time in each scenario. Along an axis that the matrices lack, it is one larger product."""
    varying = "".join(axis for axis, size in zip("kt", matrices.shape, strict=False) if size > 1)
    squeezed = matrices.reshape([size for size in matrices.shape[:2] if size > 1] + list(matrices.shape[2:]))
    return jnp.einsum(f"ktj,{varying}ij->kti", vectors, squeezed)


@record
class Weights:
    """The symmetric operator of an integral's quadratic terms."""

    Q: Float[Array, "#K #nodes n n"] | None
    R: Float[Array, "#K #steps m m"] | None
    final: Float[Array, "#K 1 n n"] | None
    step: Float[Array, "1"]
    grid: Grid

    def __abs__(self) -> "Weights":
        return jax.tree.map(jnp.abs, self)

    def apply(self, v: Variables) -> Variables:
        x, u = self.grid.split(v)
        pairs = (self.Q, x), (self.R, u), (self.final, x[:, -1:])
        terms = (None if matrix is None else pointwise(matrix, part) for matrix, part in pairs)
        return jnp.broadcast_to(self.grid.integrand(self.step, *terms), v.shape)

    adjoint = apply


@record
class IntegralForms:
    """The quadratic terms of each constraint."""

    weights: tuple[Weights, ...]

    def __abs__(self) -> "IntegralForms":
        return jax.tree.map(jnp.abs, self)

    def at(self, v: Variables) -> DenseMatrix:
        return DenseMatrix((stack_rows([weights.apply(v)[:, None] for weights in self.weights]),))


@record
class PathRows:
    """−x₀, then Φx + Γu less the next state on each step, then the linear terms of each constraint."""

    transition: Float[Array, "#K #steps n n"]
    """Φ."""
    response: Float[Array, "#K #steps n m"]
    """Γ."""
    integrals: DenseMatrix
    grid: Grid
    arrival: int = static(default=-1)
    """The sign of the state that each row defines."""

    def __abs__(self) -> "PathRows":
        return dataclasses.replace(jax.tree.map(jnp.abs, self), arrival=1)

    def apply(self, v: Variables) -> GeneralRows:
        x, u = self.grid.split(v)
        flow = pointwise(self.transition, x[:, :-1]) + pointwise(self.response, u)
        defects = _pad_time(flow, (1, 0)) + self.arrival * x
        return stack_rows([jax.lax.collapse(defects, 1, 3), self.integrals.apply(v)])

    def adjoint(self, w: GeneralRows) -> Variables:
        costates, duals = jnp.split(w, [self.grid.state_entries], axis=1)
        costates = costates.reshape(len(w), self.grid.steps + 1, self.grid.states)
        back = functools.partial(pointwise, vectors=costates[:, 1:])
        on_states = _pad_time(back(self.transition.mT), (0, 1)) + self.arrival * costates
        return self.grid.join(on_states, back(self.response.mT)) + self.integrals.adjoint(duals)


def _pad_time(values: Array, widths: tuple[int, int]) -> Array:
    return jnp.pad(values, ((0, 0), widths, (0, 0)))

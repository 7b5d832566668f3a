"""Second-order cones {(t, u): |u| ≤ t}.

The frame is a unit vector ŵ, the *axis*. In it a cone has the rows

    plus = (t + ŵ·u) / √2,      minus = (t − ŵ·u) / √2,      tangent = u − (ŵ·u) ŵ,

and at rest ŵ = 0. The map keeps inner products. With s̄ and λ̄ the means of the first two rows, the tangent has W = s̄/λ̄.
That is Newton's step on the Jordan product s∘λ (Alizadeh, Haeberly and Overton, "Primal-dual interior-point methods for
semidefinite programming", 1998), which brings the axes of s and λ together as fast as it brings their products down.

Cones of all sizes share three arrays: the plus rows, the minus rows, and the tangential rows, cone after cone.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .cone import Cone, CurvedCone, Marks, RowTable, share
from .frame_map import FrameMap, Index, Rows, Terms, sum_by, take

ByCone = Float[Array, "cones K"]
Tangent = Float[Array, "tangential K"]

ROOT_HALF = math.sqrt(0.5)


@dataclasses.dataclass(frozen=True)
class SecondOrder(CurvedCone):
    sizes: tuple[int, ...]

    @functools.cached_property
    def table(self) -> RowTable:
        sizes, owner, cones = np.array(self.sizes), self._owner, np.arange(len(self.sizes))
        heads, stated = np.cumsum(sizes) - sizes, sizes[owner] > 1
        tails = heads[owner] + stated * (1 + np.arange(len(owner)) - np.searchsorted(owner, owner))
        factor, every = np.r_[np.full(2 * len(cones), ROOT_HALF), stated], np.r_[cones, cones, owner]
        tangential = np.arange(len(every)) >= 2 * len(cones)
        return RowTable(np.r_[heads, heads, tails], factor, every, every, tangential, ~tangential)

    def frame_map(self, axis: Tangent) -> FrameMap:
        rows, heads = (
            np.arange(len(self.table.owner)),
            jnp.full((len(self.sizes), axis.shape[1]), ROOT_HALF, axis.dtype),
        )
        L = Terms(rows, self.table.owner, jnp.concatenate([heads, -heads, -axis]))
        return FrameMap(L, Terms(rows[self.table.tangential], self._owner, axis), len(self.sizes))

    def projected(self, axis: Tangent, dual: Rows) -> Rows:
        plus, minus, tangent = self._split(dual)
        return jnp.concatenate([plus, minus, self._across(axis, tangent)])

    def slacks(self, axis: Tangent, slack: Rows) -> Rows:
        plus, minus, _ = self._split(slack)
        return jnp.concatenate([plus, minus, self._spread((plus + minus) / 2)])

    def multipliers(self, axis: Tangent, dual: Rows) -> Rows:
        return self.slacks(axis, dual)

    def products(self, axis: Tangent, slack: Rows, dual: Rows) -> Rows:
        (s_plus, s_minus, s_tangent), (plus, minus, tangent) = self._split(slack), self._split(dual)
        shared = self._dot(s_tangent, tangent) / 2
        across = self._spread((s_plus + s_minus) / 2) * tangent + self._spread((plus + minus) / 2) * s_tangent
        return jnp.concatenate([s_plus * plus + shared, s_minus * minus + shared, across])

    def spectra(self, axis: Tangent, slack: Rows, dual: Rows) -> tuple[Rows, Rows, tuple[Tangent, Tangent]]:
        (slack, of_slack), (dual, of_dual) = self._spectrum(axis, slack), self._spectrum(axis, dual)
        return slack, dual, (of_slack, of_dual)

    def _spectrum(self, axis: Tangent, rows: Rows) -> tuple[Rows, Tangent]:
        plus, minus, tangent = self._split(rows)
        size = jnp.abs(plus) + jnp.abs(minus) + jnp.finfo(rows.dtype).tiny  # Tiny multipliers' squares would underflow.
        # u/√2 is half · ŵ + across. The new axis is the nearer of its two directions.
        half, across = (plus - minus) / (2 * size), self._across(axis, tangent) * self._spread(ROOT_HALF / size)
        square = self._dot(across, across)
        half = jnp.where(half**2 + square == 0, 1, half)
        radius = jnp.copysign(jnp.sqrt(half**2 + square), half)
        gain = size * square / (radius + half)
        axis = (self._spread(half) * axis + across) / self._spread(radius)
        return jnp.concatenate([plus + gain, minus - gain, jnp.zeros_like(tangent)]), axis

    def between(
        self, axes: tuple[Tangent, Tangent], slack: Rows, dual: Rows, units: Rows
    ) -> tuple[Rows, Rows, Tangent]:
        """The axis is along u/t of s, less that of λ."""
        (s_plus, s_minus, _), (plus, minus, _) = self._split(slack), self._split(dual)
        of_slack, of_dual = (s_plus - s_minus) / (s_plus + s_minus), (minus - plus) / (plus + minus)
        sign = jnp.copysign(1, of_slack + of_dual)
        along = self._spread(sign * of_slack) * axes[0] + self._spread(sign * of_dual) * axes[1]
        length = self._spread(jnp.sqrt(self._dot(along, along)))
        axis = jnp.where(length > 0, along / length, axes[0])
        return self._turned(s_plus, s_minus, axes[0], axis), self._turned(plus, minus, axes[1], axis), axis

    def _turned(self, plus: ByCone, minus: ByCone, own: Tangent, axis: Tangent) -> Rows:
        """The vector with these eigenvalues along its own axis. Half angles keep the smaller from cancelling."""
        apart = own - axis
        sine = self._dot(apart, apart) / 4  # Squared, of half the angle.
        across = self._spread(ROOT_HALF * (plus - minus)) * (apart + self._spread(2 * sine) * axis)
        cosine = jnp.maximum(1 - sine, 0)
        return jnp.concatenate([plus * cosine + minus * sine, plus * sine + minus * cosine, across])

    def cold_start(self, axis: None, slack: Rows) -> tuple[Rows, Tangent]:
        first = (np.diff(self._owner, prepend=-1) > 0).astype(slack.dtype)[:, None]
        return self.pooled(axis, slack), jnp.broadcast_to(first, (len(first), slack.shape[1]))

    def warm_start(self, axis: Tangent, slack: Rows, dual: Rows) -> tuple[Rows, Rows, Any]:
        return self.spectra(axis, self.to_frame(axis, slack), self.to_frame(axis, dual))

    def violation(self, axis: Any, values: Rows, scale: Rows) -> Rows:
        t, _, u = self._split(values)
        return take(share(t + jnp.sqrt(self._dot(u, u) / 2), self._split(scale)[0]), self.table.owner)

    def pooled(self, axis: Any, sizes: Rows) -> Rows:
        owner = self.table.owner
        return take(self._split(sizes)[0].at[owner].max(sizes, mode="promise_in_bounds"), owner)

    sizes_in_frame = Cone.sizes_in_frame  # The frame keeps lengths.

    def sizes_at_rest(self, axis: Tangent, sizes: Rows) -> Rows:
        plus, minus, _ = self._split(sizes)
        return take((plus + minus) / 2, self.table.owner)

    def at_solution(
        self, axis: Tangent, slack: Rows, dual: Rows, active: Marks, inactive: Marks
    ) -> tuple[Rows, Rows, Tangent]:
        (spectrum, own), inside = self._spectrum(axis, slack), jnp.logical_and(*self._split(inactive)[:2])
        slack = jnp.where(take(inside, self.table.owner), spectrum, jnp.where(active, 0, slack))
        return slack, dual, jnp.where(self._spread(inside), own, axis)

    # The axis turns only on the surface, where one row has no multiplier. Elsewhere u may be 0.
    # There the frame stays, and λ gains a tangent, which the last two methods allow for on the central path.

    def tangents(self, axis: Tangent, dslack: Rows, ddual: Rows, dual: Rows) -> tuple[Rows, Rows, Tangent]:
        (plus, minus, _), (*of_rows, turn) = self._split(dual), self._split(self.projected(axis, ddual))
        on_surface = (plus == 0) != (minus == 0)
        rate = jnp.where(on_surface, 1 / (ROOT_HALF * jnp.where(on_surface, plus - minus, 1)), 0)
        return (
            dslack,
            jnp.concatenate([*of_rows, jnp.where(self._spread(on_surface), 0, turn)]),
            self._spread(rate) * turn,
        )

    def inverse(self, axis: Tangent, over_dual: Rows, dual: Rows) -> Rows:
        (plus, minus, _), tangent = self._split(over_dual), self._split(dual)[2]
        of_minus = self._spread(minus) * tangent
        determinant = 1 - self._dot(self._spread(plus) * tangent, of_minus) / 2  # Over λ₊λ₋.
        return jnp.concatenate([plus, minus, -self._spread(plus) * of_minus]) / take(determinant, self.table.owner)

    def off_diagonal(self, axis: Tangent, image: Rows, W: Rows, over_dual: Rows, dual: Rows, ddual: Rows) -> Rows:
        """W is (s̄/λ̄)(λ̃ λ̃'/det λ − R), where R swaps plus and minus and negates the tangent, and λ̃ = R λ."""
        (over_plus, over_minus, _), (dplus, dminus, dtangent) = self._split(over_dual), self._split(ddual)
        (plus, minus, tangent), scale = self._split(dual), self._split(W)[2]
        inverse = self.inverse(axis, over_dual, dual)
        of_plus, of_minus, of_tangent = self._split(inverse)
        # With λ̃·dλ/det λ = plain + rest, the diagonal holds all that `plain` adds to the plus and minus rows.
        plain = over_plus * dplus + over_minus * dminus
        total = of_plus * dplus + of_minus * dminus + self._dot(of_tangent, dtangent)
        rest = take(scale, np.searchsorted(self._owner, np.arange(len(self.sizes)))) * (total - plain)
        return image - jnp.concatenate([rest * minus, rest * plus, -scale * tangent * self._spread(total)])

    @functools.cached_property
    def _owner(self) -> Index:
        """The cone of each tangential row. A cone of size 1 gets a row of zeros, so that it has an axis."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), np.maximum(np.array(self.sizes) - 1, 1))

    def _split(self, rows: Array) -> list[Array]:
        return jnp.split(rows, [len(self.sizes), 2 * len(self.sizes)])

    def _spread(self, values: ByCone) -> Tangent:
        return take(values, self._owner)

    def _dot(self, left: Tangent, right: Tangent) -> ByCone:
        return sum_by(self._owner, left * right, len(self.sizes))

    def _across(self, axis: Tangent, tangent: Tangent) -> Tangent:
        return tangent - self._spread(self._dot(axis, tangent)) * axis

"""What exponential and power cones share.

In each, a concave function f of two *arguments* x₁, x₂ ≥ 0 bounds a third row, on one side or on both. Since f is
homogeneous, its gradient depends only on the ratio ρ = x₁/x₂, and a value of ρ is a frame. In it a cone has the rows

    planes = ∇f(ρ)·x ± the third row,      x₁,      x₂,      tangent = k(ρ)·x,

where k is the derivative of ∇f in −ln ρ. For exponents α + β = 1 it is a multiple of (ρ^−β, −ρ^α). The exponential cone
is the case α = 1, and its formulas are the limits of the power cone's.

In the code, the planes' multipliers are *weights*, those of the arguments are c₁ and c₂, and the tangent has the slack
q and the multiplier m. Each small quantity is computed to a rounding of the change of frame, and not of the large ones.
"""

import abc
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .cone import CurvedCone, Marks, RowTable
from .frame_map import FrameMap, Rows, Terms

ByCone = Float[Array, "cones K"]
Exponent = Float[np.ndarray, "cones 1"] | int
"""The integers are 0 and 1."""

_KEPT = 0.5
"""Choosing the frame of λ leaves each product at least this share of the cone's least. Near 1 there is no choice."""
_LEAST_LEFT = 0.005
"""The share of itself that a step leaves of an entry of λ at rest, as it does of any multiplier."""
_LOPSIDED = 4
"""Beyond this logarithm of ρ in the arguments' units, one's multiplier is far cheaper to change than the other's."""


class _Multiplier(NamedTuple):
    """λ at the end of a step, before any entry was raised, in the frame in which the step was taken."""

    ratio: ByCone
    weight: ByCone
    """Of all planes together."""
    c1: ByCone
    c2: ByCone
    m: ByCone


class Nonsymmetric(CurvedCone):
    @property
    @abc.abstractmethod
    def _count(self) -> int: ...

    @abc.abstractmethod
    def _exponents(self, dtype: Any) -> tuple[Exponent, Exponent]:
        """α and β."""

    @abc.abstractmethod
    def _gradient(self, ratio: ByCone) -> tuple[ByCone, ByCone]:
        """∇f."""

    @abc.abstractmethod
    def _slopes(self, ratio: ByCone) -> tuple[ByCone, ByCone]:
        """The magnitudes of k."""

    @abc.abstractmethod
    def _weights(self, planes: list[ByCone], z1: ByCone, z2: ByCone) -> list[ByCone]:
        """The planes' multipliers, given λ at rest."""

    def _table(self, sources: list[int], factors: list[int], units: list[int], switch: int) -> RowTable:
        """From that of one cone."""
        n, cones = self._count, np.arange(self._count)
        source, factor, unit, row = np.array([sources, factors, units, range(len(units))])[..., None]
        columns = 3 * cones + source, 1.0 * factor, cones, n * unit + cones, factor == 0, row == switch
        return RowTable(*(np.broadcast_to(column, (len(units), n)).ravel() for column in columns))

    def frame_map(self, ratio: ByCone) -> FrameMap:
        (f1, f2), (k1, k2), n = self._gradient(ratio), self._slopes(ratio), self._count
        *planes, first, second, tangent = np.arange(len(self.table.owner)).reshape(-1, n)
        rows, both = np.concatenate([np.tile(row, 2) for row in (*planes, tangent)]), np.arange(2 * n)
        L = Terms(rows, np.tile(both, len(planes) + 1), jnp.concatenate([*[f1, f2] * len(planes), k1, -k2]))
        return FrameMap(L, Terms(np.r_[first, second], both, jnp.ones((2 * n, ratio.shape[1]), ratio.dtype)), 2 * n)

    def slacks(self, ratio: ByCone, slack: Rows) -> Rows:
        *planes, x1, x2, _ = self._split(slack)
        return jnp.concatenate([*planes, x1, x2, self._curvature(ratio, x1, x2)])

    def multipliers(self, ratio: ByCone, dual: Rows) -> Rows:
        *weights, c1, c2, _ = self._split(dual)
        return jnp.concatenate([*weights, c1, c2, _total(weights)])

    def tightened(self, ratio: ByCone, residual: Rows, margin: Rows) -> Rows:
        """The arguments stay in the domain of f, so that users can evaluate it at the solution."""
        *planes, x1, x2, tangent = self._split(margin)
        return residual + self.to_frame(ratio, jnp.concatenate([*map(jnp.zeros_like, planes), x1, x2, 0 * tangent]))

    def products(self, ratio: ByCone, slack: Rows, dual: Rows) -> Rows:
        """To second order in the tangents. Turning the frame takes q·m/2 from the planes, and from c₁ and c₂."""
        (*planes, x1, x2, q), (*weights, c1, c2, m) = self._split(slack), self._split(dual)
        (alpha, beta), turning, sizes = self._exponents(slack.dtype), q * m / 2, list(map(jnp.abs, weights))
        each = turning / (_total(sizes) + jnp.finfo(m.dtype).tiny)
        of_planes = [plane * weight + size * each for plane, weight, size in zip(planes, weights, sizes, strict=True)]
        across = _total(weights) * q + self._curvature(ratio, x1, x2) * m
        return jnp.concatenate([*of_planes, x1 * c1 + alpha * turning, x2 * c2 + beta * turning, across])

    def spectra(self, ratio: ByCone, slack: Rows, dual: Rows) -> tuple[Rows, Rows, _Multiplier]:
        """The own frame of s is the ratio of its arguments. λ has a range of them, from which `between` chooses.

        The width of that range stands in the tangential row. It is negative, or NaN, outside the dual cone.
        """
        (*planes, x1, x2, q), (*weights, c1, c2, m) = self._split(slack), self._split(dual)
        # An argument that the step took past zero is about to be reflected.
        first, second = (jnp.maximum(jnp.abs(x), jnp.finfo(x.dtype).tiny ** 0.5) for x in (x1, x2))
        excess = self._slopes(first / second)[0] * first * _total(self._bends(ratio * second / first))
        given = _Multiplier(ratio, _total(weights), c1, c2, m)
        width = _total(list(map(_log, self._rooms(given, given.weight), self._exponents(m.dtype)[::-1])))
        slack = jnp.concatenate([*(plane - excess for plane in planes), x1, x2, jnp.zeros_like(q)])
        return slack, jnp.concatenate([*weights, c1, c2, width]), given

    def between(self, given: _Multiplier, slack: Rows, dual: Rows, units: Rows) -> tuple[Rows, Rows, ByCone]:
        """The ratio is the geometric mean of the two."""
        (*planes, x1, x2, _), weights = self._split(slack), self._split(dual)[:-3]
        (alpha, beta), weight = self._exponents(slack.dtype), _total(weights)
        of_dual, c1, c2 = self._own_frame(given, slack, dual, units)
        turn = jnp.sqrt(of_dual / (x1 / x2))
        ratio, tangent = of_dual / turn, (1 - turn) / (alpha + beta * turn)
        (k1, k2), (b1, b2), beyond = self._slopes(ratio), self._bends(turn), tangent + jnp.log(turn)
        excess = self._slopes(x1 / x2)[0] * x1 * (b1 + b2)
        c1, c2 = c1 + weight * k1 * jnp.maximum(b1 - beyond, 0), c2 + weight * k2 * jnp.maximum(b2 + beyond, 0)
        slack = jnp.concatenate(
            [*(plane + excess for plane in planes), x1, x2, tangent * self._curvature(ratio, x1, x2)]
        )
        return slack, jnp.concatenate([*weights, c1, c2, tangent * weight]), ratio

    def _own_frame(self, given: _Multiplier, slack: Rows, dual: Rows, units: Rows) -> tuple[ByCone, ByCone, ByCone]:
        """A frame in which the given λ, with its planes' weights as in `dual`, has no tangent. And there, c₁ and c₂.

        Turning the frame moves λ between c₁ and c₂. Of the frames that leave enough of both, this is the nearest to
        that of s. If there is none, λ must grow, which adds to r_dual. Near a face of the cone one argument's
        multiplier is tiny and the other's is not, and then the tiny one grows. An absent cone has no λ, and
        takes the frame of s.
        """
        (*planes, x1, x2, _), (*weights, c1, c2, _) = self._split(slack), self._split(dual)
        powers, weight = self._exponents(slack.dtype)[::-1], _total(weights)
        least = _KEPT * functools.reduce(jnp.minimum, map(jnp.multiply, (*planes, x1, x2), (*weights, c1, c2)))
        scales, rooms = [weight * slope for slope in self._slopes(given.ratio)], self._rooms(given, weight)
        floors = [least / (x * scale) for x, scale in zip((x1, x2), scales, strict=True)]
        low, high = -_farthest(rooms[0] - floors[0], powers[0]), _farthest(rooms[1] - floors[1], powers[1])

        *_, unit1, unit2, _ = self._split(units)
        in_units = jnp.log(x1 / x2 * (unit2 / unit1))
        cheaper = jnp.where(low <= high, 0, jnp.clip(in_units, -_LOPSIDED, _LOPSIDED) - in_units)
        turn = jnp.clip(jnp.log(x1 / x2 / given.ratio) + cheaper, jnp.minimum(low, high), jnp.maximum(low, high))
        sides = zip(scales, rooms, (-turn, turn), powers, floors, strict=True)
        c1, c2 = (scale * jnp.maximum(room - _exp(log, power), floor) for scale, room, log, power, floor in sides)
        present = weight > 0
        ratio = jnp.where(present, given.ratio * jnp.exp(turn), x1 / x2)
        return ratio, jnp.where(present, c1, 0), jnp.where(present, c2, 0)

    def cold_start(self, ratio: None, slack: Rows) -> tuple[Rows, ByCone]:
        *_, x1, x2, _ = self._split(slack)
        return slack, x1 / x2

    def warm_start(self, ratio: ByCone, slack: Rows, dual: Rows) -> tuple[Rows, Rows, _Multiplier]:
        *planes, z1, z2, none = self._split(dual)
        weights, (*_, x1, x2, _) = self._weights(planes, z1, z2), self._split(slack)
        ratio = jnp.where((x1 > 0) & (x2 > 0), x1 / x2, ratio)
        c1, c2 = (z - _total(weights) * f for z, f in zip((z1, z2), self._gradient(ratio), strict=True))
        return self.spectra(ratio, self.to_frame(ratio, slack), jnp.concatenate([*weights, c1, c2, none]))

    def pruned(self, ratio: Any, dual: Rows, small: Marks) -> Rows:
        """Without its planes, a cone is just the signs of its arguments."""
        flat = jnp.concatenate([_all(self._split(small)[:-3])] * (len(dual) // self._count))
        return jnp.where(flat, jnp.where(small, 0, jnp.maximum(dual, 0)), dual)

    def at_solution(
        self, ratio: ByCone, slack: Rows, dual: Rows, active: Marks, inactive: Marks
    ) -> tuple[Rows, Rows, ByCone]:
        """A plane tends to an argument's own row as that argument vanishes. Holding both would hold the third row too.

        So an argument keeps its small slack, unless the planes are inactive or the point is at the apex.
        """
        given = self.spectra(ratio, slack, dual)[2]
        (*weights, _, _, m), (*_, x1, x2, _) = self._split(dual), self._split(slack)
        of_dual, c1, c2 = self._own_frame(given, slack, dual, jnp.ones_like(slack))
        (*binding, first, second, none), clear = self._split(active), self._split(inactive)[:-1]
        held = _all(clear[:-2]) | _all([*binding, first, second])
        return (
            jnp.where(jnp.concatenate([*binding, first & held, second & held, none]), 0, slack),
            jnp.concatenate([*weights, c1, c2, jnp.zeros_like(m)]),
            jnp.where(_all(clear), x1 / x2, of_dual),
        )

    def tangents(self, ratio: ByCone, dslack: Rows, ddual: Rows, dual: Rows) -> tuple[Rows, Rows, ByCone]:
        weight, (*rest, dm) = _total(self._split(dual)[:-3]), self._split(ddual)
        rate = jnp.where(weight > 0, -ratio / jnp.where(weight > 0, weight, 1), 0)
        return dslack, jnp.concatenate([*rest, jnp.zeros_like(dm)]), rate * dm

    def _curvature(self, ratio: ByCone, x1: ByCone, x2: ByCone) -> ByCone:
        """The tangent's W, times the planes' weight."""
        (k1, k2), (alpha, beta) = self._slopes(ratio), self._exponents(x1.dtype)
        return alpha * k1 * x1 + beta * k2 * x2

    def _bends(self, turn: ByCone) -> list[ByCone]:
        """How far each entry of ∇f rises above its tangent, over its slope, when ρ is multiplied by `turn`."""
        alpha, beta = self._exponents(turn.dtype)
        return [_bend(1 / turn, beta), _bend(turn, alpha)]

    def _rooms(self, given: _Multiplier, weight: ByCone) -> list[ByCone]:
        """What planes of this weight leave of λ in each argument's row, over that weight and the slope."""
        sides = zip((given.c1, given.c2), (1, -1), self._gradient(given.ratio), self._slopes(given.ratio), strict=True)
        return [((c + (given.weight - weight) * f) / k + sign * given.m) / weight for c, sign, f, k in sides]

    def _split(self, rows: Array) -> list[Array]:
        return jnp.split(rows, len(rows) // self._count)


def _total(parts: list[Array]) -> Array:
    return functools.reduce(jnp.add, parts)


def _all(parts: list[Array]) -> Array:
    return functools.reduce(jnp.logical_and, parts)


# Box and Cox's transform (yᵖ − 1)/p, which is ln y for p = 0, says how an entry of ∇f changes with the frame.


def _is_zero(power: Exponent) -> bool:
    return isinstance(power, int) and power == 0


def _bend(y: Array, power: Exponent) -> Array:
    """The transform of y, less ln y."""
    if _is_zero(power):
        return jnp.zeros_like(y)
    raised = y if isinstance(power, int) else y**power
    return ((raised - 1) - jnp.log(raised)) / power


def _exp(log: Array, power: Exponent) -> Array:
    """The transform of the y with this logarithm."""
    return log if _is_zero(power) else log + _bend(jnp.exp(power * log), 1) / power


def _log(transform: Array, power: Exponent) -> Array:
    """The inverse of `_exp`."""
    return transform if _is_zero(power) else jnp.log1p(power * transform) / power


def _farthest(room: Array, power: Exponent) -> Array:
    """The logarithm of the turn that uses up this room. If no turn would leave any, λ is reflected."""
    if _is_zero(power):
        return room
    left = 1 + power * room
    return _log(jnp.where(left > _LEAST_LEFT, room, (jnp.clip(-left / 2, _LEAST_LEFT, 1) - 1) / power), power)

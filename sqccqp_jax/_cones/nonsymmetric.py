"""What exponential and power cones share.

In each, a concave function f of two *arguments* x₁, x₂ ≥ 0 bounds a third row, on one side or on both. f is homogeneous,
so its gradient depends only on the ratio ρ = x₁/x₂, which is the frame. In it a cone has the rows

    planes = ∇f(ρ)·x ∓ the third row,      x₁,      x₂,      tangent = k(ρ)·x,

where k is the derivative of ∇f in −ln ρ. For exponents α + β = 1 it is a multiple of (ρ^−β, −ρ^α). The exponential cone
is the case α = 1, and its formulas are the limits of the power cone's.

On the central path the barrier is minus the sum of the logarithms of the planes and the arguments.
"""

import abc
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .cone import CurvedCone, Marks, RowTable
from .frame_map import FrameMap, Rows, Terms

ByCone = Float[Array, "cones K"]
Exponent = Float[np.ndarray, "cones 1"] | int
"""The integers are 0 and 1."""

_NEWTON_STEPS = 4
"""They solve for the multiplier's own frame to all digits, since the slope of its equation is between 1 and 2."""
_REFLECTION = 0.5
"""An argument that a step took past zero counts as this share of its size, until the step puts it back."""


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

    def _table(self, sources: list[int], factors: list[int], units: list[int], switch: int) -> RowTable:
        """From that of one cone."""
        cones, (source, factor, unit, place) = (
            np.arange(self._count),
            np.c_[[sources, factors, units, range(len(units))]][..., None],
        )
        columns = 3 * cones + source, factor * 1.0, cones, unit * self._count + cones, factor == 0, place == switch
        return RowTable(*(np.broadcast_to(column, (len(units), self._count)).ravel() for column in columns))

    def frame_map(self, ratio: ByCone) -> FrameMap:
        (f1, f2), (k1, k2), n = self._gradient(ratio), self._slopes(ratio), self._count
        *planes, first, second, tangent = np.arange(len(self.table.owner)).reshape(-1, n)
        rows, both = np.concatenate([np.tile(row, 2) for row in (*planes, tangent)]), np.arange(2 * n)
        L = Terms(rows, np.tile(both, len(planes) + 1), jnp.concatenate([*[f1, f2] * len(planes), k1, -k2]))
        return FrameMap(L, Terms(np.r_[first, second], both, jnp.ones((2 * n, ratio.shape[1]), ratio.dtype)), 2 * n)

    def slacks(self, ratio: ByCone, slack: Rows) -> Rows:
        *planes, x1, x2, _ = self._split(slack)
        (k1, k2), (alpha, beta) = self._slopes(ratio), self._exponents(slack.dtype)
        return jnp.concatenate([*planes, x1, x2, alpha * k1 * x1 + beta * k2 * x2])

    def multipliers(self, ratio: ByCone, dual: Rows) -> Rows:
        *planes, c1, c2, _ = self._split(dual)
        return jnp.concatenate([*planes, c1, c2, _total(planes)])

    def products(self, ratio: ByCone, slack: Rows, dual: Rows) -> Rows:
        """To second order in the tangents."""
        (*planes, x1, x2, q), (*weights, c1, c2, m) = self._split(slack), self._split(dual)
        (alpha, beta), curvature = self._exponents(slack.dtype), self._split(self.slacks(ratio, slack))[-1]
        shares = [jnp.abs(weight) for weight in weights]
        shared, total = q * m / 2, _total(shares) + jnp.finfo(m.dtype).tiny
        of_planes = [
            p * weight + share / total * shared for p, weight, share in zip(planes, weights, shares, strict=True)
        ]
        across = _total(weights) * q + curvature * m + KN.get("qm", 1) * (beta - alpha) * q * m
        return jnp.concatenate([*of_planes, x1 * c1 + alpha * shared, x2 * c2 + beta * shared, across])

    def spectra(self, ratio: ByCone, slack: Rows, dual: Rows) -> tuple[Rows, Rows, ByCone]:
        """The own frame of s is the ratio of its arguments, so only that of λ is returned."""
        *planes, x1, x2, tangent = self._split(slack)
        excess, none = self._excess(ratio, _positive(x1), _positive(x2)), jnp.zeros_like(tangent)
        *weights, c1, c2, m = self._split(dual)
        c1, c2, own = self._dual_spectrum(ratio, _total(weights), c1, c2, m)
        return (
            jnp.concatenate([*(p - excess for p in planes), x1, x2, none]),
            jnp.concatenate([*weights, c1, c2, none]),
            own,
        )

    def _excess(self, ratio: ByCone, x1: ByCone, x2: ByCone) -> ByCone:
        """∇f(ρ)·x − f(x), by how much the frame's planes overstate the room."""
        own = x1 / x2
        return self._slopes(own)[0] * x1 * _total(self._bends(ratio / own))

    def _bends(self, turn: ByCone) -> list[ByCone]:
        """How far each entry of ∇f rises above its tangent, over its slope, when ρ is multiplied by `turn`."""
        alpha, beta = self._exponents(turn.dtype)
        return [_bend(1 / turn, beta), _bend(turn, alpha)]

    def _dual_spectrum(self, ratio: ByCone, weight: ByCone, c1: ByCone, c2: ByCone, m: ByCone) -> tuple[ByCone, ...]:
        """The arguments' multipliers in the frame where m = 0 and c₁ρ = c₂, and that frame.

        There both are x times the planes' weight times their slope, and ln_α(x) + ln_β(x) is the margin by which λ is
        inside the dual cone.
        """
        (k1, k2), (alpha, beta), weight = self._slopes(ratio), self._exponents(m.dtype), _positive(weight)
        given = (c1 / k1 + m) / weight, (c2 / k2 - m) / weight
        logs = [_log(each, power, _positive) for each, power in zip(given, (beta, alpha), strict=True)]
        outside = (beta * given[0] <= -1) | (alpha * given[1] <= -1)
        margin = jnp.where(outside, -KN.get("margin", 1), jnp.maximum(logs[0] + logs[1], -KN.get("margin", 1)))

        small, large = (beta, alpha) if isinstance(alpha, int) else (np.minimum(alpha, beta), np.maximum(alpha, beta))
        log = margin / 2
        for _ in range(_NEWTON_STEPS):
            x = _exp(log, small)
            log -= (log + _log(x, large) - margin) / (1 + (1 + small * x) / (1 + large * x))
        x = _exp(log, small)
        own = ratio * jnp.exp(logs[1] - _log(x, alpha))
        return *(x * weight * slope for slope in self._slopes(own)), own

    def between(self, of_dual: ByCone, slack: Rows, dual: Rows) -> tuple[Rows, Rows, ByCone]:
        """The ratio is the geometric mean of the two."""
        (*planes, x1, x2, _), (*weights, c1, c2, _) = self._split(slack), self._split(dual)
        (alpha, beta), weight = self._exponents(slack.dtype), _total(weights)
        turn = jnp.sqrt(of_dual / (x1 / x2))
        ratio, m = of_dual / turn, (1 - turn) / (alpha + beta * turn)
        (k1, k2), (b1, b2), beyond = self._slopes(ratio), self._bends(turn), m + jnp.log(turn)
        excess = self._slopes(x1 / x2)[0] * x1 * (b1 + b2)
        c1, c2 = (
            c + weight * k * jnp.maximum(gain, 0) for c, k, gain in ((c1, k1, b1 - beyond), (c2, k2, b2 + beyond))
        )
        return (
            jnp.concatenate([*(p + excess for p in planes), x1, x2, m * (alpha * k1 * x1 + beta * k2 * x2)]),
            jnp.concatenate([*weights, c1, c2, m * weight]),
            ratio,
        )

    def cold_start(self, ratio: None, slack: Rows) -> tuple[Rows, ByCone]:
        *_, x1, x2, _ = self._split(slack)
        return slack, x1 / x2

    def warm_start(self, ratio: ByCone, slack: Rows, dual: Rows) -> tuple[Rows, Rows, ByCone]:
        *planes, z1, z2, none = self._split(dual)
        weights = self._weights(planes, z1, z2)
        c1, c2 = (z - _total(weights) * f for z, f in zip((z1, z2), self._gradient(ratio), strict=True))
        slack, dual, own = self.spectra(ratio, self.to_frame(ratio, slack), jnp.concatenate([*weights, c1, c2, none]))
        usable = (own > 0) & (own < jnp.inf)
        return slack, jnp.where(jnp.isfinite(dual), dual, 0), jnp.where(usable, own, ratio)

    @abc.abstractmethod
    def _weights(self, planes: list[ByCone], z1: ByCone, z2: ByCone) -> list[ByCone]:
        """The planes' multipliers, given λ at rest."""

    def at_solution(
        self, ratio: ByCone, slack: Rows, dual: Rows, active: Marks, inactive: Marks
    ) -> tuple[Rows, Rows, ByCone]:
        """A plane tends to one argument's row as that argument vanishes, so holding both would hold all three rows.

        So an argument keeps its small slack, unless the planes are inactive or the point is at the apex.
        """
        slack, dual, of_dual = self.spectra(ratio, slack, dual)
        (*binding, first, second, none), (*clear, _, _, _) = self._split(active), self._split(inactive)
        held = _all(clear) | _all([*binding, first, second])
        *_, x1, x2, _ = self._split(slack)
        ratio = jnp.where(_all(self._split(inactive)[:-1]), x1 / x2, of_dual)
        return jnp.where(jnp.concatenate([*binding, first & held, second & held, none]), 0, slack), dual, ratio

    def tangents(self, ratio: ByCone, dslack: Rows, ddual: Rows, dual: Rows) -> tuple[Rows, Rows, ByCone]:
        weight, (*rest, dm) = _total(self._split(dual)[:-3]), self._split(ddual)
        rate = jnp.where(weight > 0, -ratio / jnp.where(weight > 0, weight, 1), 0)
        return dslack, jnp.concatenate([*rest, jnp.zeros_like(dm)]), rate * dm

    def _split(self, rows: Array) -> list[Array]:
        return jnp.split(rows, len(rows) // self._count)


import os

KN = eval(os.environ.get("KN", "{}"))


def _total(parts: list[Array]) -> Array:
    return functools.reduce(jnp.add, parts)


def _all(parts: list[Array]) -> Array:
    return functools.reduce(jnp.logical_and, parts)


def _positive(x: Array) -> Array:
    return jnp.maximum(jnp.maximum(x, -_REFLECTION * x), jnp.finfo(x.dtype).tiny ** 0.5)


def _above_tangent(y: Array) -> Array:
    """y − 1 − ln y. Near y = 1 its error is a rounding of y − 1, and not of 1."""
    return (y - 1) - jnp.log(y)


def _bend(y: Array, power: Exponent) -> Array:
    """(yᵖ − 1)/p − ln y."""
    if isinstance(power, int):
        return _above_tangent(y) if power else jnp.zeros_like(y)
    return _above_tangent(y**power) / power


def _log(x: Array, power: Exponent, mended: Any = None) -> Array:
    """ln_p(x) = ln(1 + p x)/p."""
    if isinstance(power, int) and not power:
        return x
    z = power * x
    return jnp.log1p(z if mended is None else jnp.where(z > -1, z, jnp.clip(mended(1 + z), 0.01, 1) - 1)) / power


def _exp(log: Array, power: Exponent) -> Array:
    """The inverse of `_log`."""
    return log if isinstance(power, int) else log + _above_tangent(jnp.exp(power * log)) / power

"""Exponential cones, the closure of {(r, s, t): s > 0, s·exp(r/s) ≤ t}. So r ≤ f(s, t) = s·ln(t/s)."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp

from .cone import RowTable, share
from .frame_map import Rows
from .nonsymmetric import ByCone, Nonsymmetric


@dataclasses.dataclass(frozen=True)
class Exponential(Nonsymmetric):
    count: int

    @functools.cached_property
    def table(self) -> RowTable:
        """−r, s, t and the tangent. Scaling t only shifts r, so t has a unit of its own."""
        return self._table(sources=[0, 1, 2, 0], factors=[-1, 1, 1, 0], units=[0, 0, 2, 0], switch=2)

    def violation(self, ratio: Any, values: Rows, scale: Rows) -> Rows:
        """The least of three ways in: lower r, raise t, or go to the face s = 0."""
        (r, minus_s, minus_t, _), (of_r, of_s, of_t, _) = self._split(values), self._split(scale)
        s, t = jnp.maximum(-minus_s, 0), jnp.maximum(-minus_t, 0)
        by_r = share(r - jnp.where(s > 0, s * (jnp.log(t) - jnp.log(s)), 0), of_r)
        by_t = jnp.where(s > 0, share(s * jnp.exp(r / s) + minus_t, of_t), jnp.inf)
        least = jnp.minimum(jnp.minimum(by_r, by_t), jnp.maximum(share(r, of_r), share(s, of_s)))
        return jnp.tile(jnp.maximum(least, jnp.maximum(share(minus_s, of_s), share(minus_t, of_t))), (4, 1))

    def domain_violation(self, ratio: Any, values: Rows, scale: Rows) -> Rows:
        (r, minus_s, minus_t, _), (of_r, of_s, _, _) = self._split(values), self._split(scale)
        to_face = jnp.maximum(share(r, of_r), share(jnp.abs(minus_s), of_s))
        return jnp.tile(jnp.where((minus_s < 0) & (minus_t < 0), 0, to_face), (4, 1))

    @property
    def _count(self) -> int:
        return self.count

    def _exponents(self, dtype: Any) -> tuple[int, int]:
        return 1, 0

    def _gradient(self, ratio: ByCone) -> tuple[ByCone, ByCone]:
        return -1 - jnp.log(ratio), ratio

    def _slopes(self, ratio: ByCone) -> tuple[ByCone, ByCone]:
        return jnp.ones_like(ratio), ratio

    def _weights(self, planes: list[ByCone], z1: ByCone, z2: ByCone) -> list[ByCone]:
        return planes

"""Power cones {(r, s, t): r, s ≥ 0, |t| ≤ f(r, s)}, where f = r^α s^β and β = 1 − α."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from .cone import RowTable, share
from .frame_map import Rows
from .nonsymmetric import ByCone, Nonsymmetric


@dataclasses.dataclass(frozen=True)
class Power(Nonsymmetric):
    powers: tuple[float, ...]

    @functools.cached_property
    def table(self) -> RowTable:
        """−t, t, r, s and the tangent."""
        return self._table(sources=[2, 2, 0, 1, 2], factors=[-1, 1, 1, 1, 0], units=[0, 0, 2, 3, 0], switch=2)

    def violation(self, ratio: Any, values: Rows, scale: Rows) -> Rows:
        """The least of three ways in: shrink t, raise r, or raise s."""
        (t, _, minus_r, minus_s, _), (of_t, _, of_r, of_s, _) = self._split(values), self._split(scale)
        (alpha, beta), t = self._exponents(values.dtype), jnp.abs(t)
        from_r, from_s = jnp.maximum(-minus_r, 0) ** alpha, jnp.maximum(-minus_s, 0) ** beta
        by_r = share(share(t, from_s) ** (1 / alpha) + minus_r, of_r)
        by_s = share(share(t, from_r) ** (1 / beta) + minus_s, of_s)
        least = jnp.minimum(share(t - from_r * from_s, of_t), jnp.minimum(by_r, by_s))
        return jnp.tile(jnp.maximum(least, jnp.maximum(share(minus_r, of_r), share(minus_s, of_s))), (5, 1))

    def domain_violation(self, ratio: Any, values: Rows, scale: Rows) -> Rows:
        (t, _, minus_r, minus_s, _), (alpha, beta) = self._split(values), self._exponents(values.dtype)
        f = jnp.maximum(-minus_r, 0) ** alpha * jnp.maximum(-minus_s, 0) ** beta
        return jnp.tile(share(jnp.abs(t) - f, self._split(scale)[0]), (5, 1))

    @property
    def _count(self) -> int:
        return len(self.powers)

    def _exponents(self, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
        alpha = np.array(self.powers)[:, None]
        return alpha.astype(dtype), (1 - alpha).astype(dtype)

    def _gradient(self, ratio: ByCone) -> tuple[ByCone, ByCone]:
        alpha, beta = self._exponents(ratio.dtype)
        raised = ratio**alpha
        return alpha * raised / ratio, beta * raised

    def _slopes(self, ratio: ByCone) -> tuple[ByCone, ByCone]:
        (alpha, beta), (f1, f2) = self._exponents(ratio.dtype), self._gradient(ratio)
        return beta * f1, alpha * f2

    def _weights(self, planes: list[ByCone], z1: ByCone, z2: ByCone) -> list[ByCone]:
        """Their sum can be anything from the multiplier of t to the most that the other two allow."""
        (alpha, beta), of_t = self._exponents(z1.dtype), planes[1]
        most = (jnp.maximum(z1, 0) / alpha) ** alpha * (jnp.maximum(z2, 0) / beta) ** beta
        room = jnp.maximum(most - jnp.abs(of_t), 0) / 4
        return [room + jnp.maximum(-of_t, 0), room + jnp.maximum(of_t, 0)]

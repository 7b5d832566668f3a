"""A stage's cones, between their rows as users state them and at rest."""

import dataclasses
import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from .._problem import Cones
from .._sparse import Sparse
from .cone import CurvedCone, RowTable
from .exponential import Exponential
from .power import Power
from .second_order import SecondOrder


@dataclasses.dataclass(frozen=True)
class StageCones:
    kinds: tuple[CurvedCone, ...] = ()
    """In the order of their rows."""
    order: tuple[int, ...] = ()
    """That of `StackedCones`, if users hold the multipliers in another order than the rows."""

    @classmethod
    def of(cls, cones: Cones | None) -> "StageCones":
        if cones is None:
            return cls()
        kinds = SecondOrder(cones.sizes), Exponential(cones.exponential), Power(cones.powers)
        given = cones.sizes, cones.exponential, cones.powers
        return cls(tuple(itertools.compress(kinds, given)), getattr(cones, "order", ()))

    def __len__(self) -> int:
        """The rows at rest."""
        return len(self.table.source)

    @functools.cached_property
    def table(self) -> RowTable:
        """That of all kinds together."""
        whole = RowTable(*(np.zeros(0, dtype) for dtype in (int, float, int, int, bool, bool)))
        for part in (kind.table for kind in self.kinds):
            source, owner = (column.max(initial=-1) + 1 for column in (whole.source, whole.owner))
            part = part._replace(
                source=part.source + source, owner=part.owner + owner, unit=part.unit + len(whole.unit)
            )
            whole = RowTable(*map(np.append, whole, part))
        return whole

    def at_rest(self, stated: Any) -> Any:
        """Of a vector or a matrix that leads with a scenario axis."""
        source, factor = self.table.source, self.table.factor
        if not isinstance(stated, Sparse):
            factor = np.expand_dims(factor, (0, *range(2, stated.ndim))).astype(stated.dtype)
            return jnp.where(factor != 0, stated[:, source], 0) * factor
        (rows, columns), (_, m, n) = stated.indices, stated.shape
        selection = scipy.sparse.csr_array((factor, (np.arange(len(source)), source)), (len(source), m))
        terms = selection @ scipy.sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (m, len(rows)))
        (row, entry), factor = terms.nonzero(), terms.data[terms.data != 0]
        values = stated.values[:, entry] * factor[None].astype(stated.values.dtype)
        return Sparse(values, (row, columns[entry]), (len(source), n))

    def as_stated(self, dual: Float[Array, "K at_rest"]) -> Float[Array, "K m"]:
        """Multipliers as users hold them, by the adjoint of `at_rest`."""
        source, factor = self.table.source, self.table.factor[None].astype(dual.dtype)
        stated = jnp.zeros((len(dual), source.max() + 1), dual.dtype).at[:, source].add(dual * factor)
        return stated[:, np.array(self.order)] if self.order else stated

    def from_stated(self, dual: Float[Array, "K m"]) -> Float[Array, "K at_rest"]:
        """What `Cone.warm_start` takes."""
        return self.at_rest(dual[:, np.argsort(self.order)] if self.order else dual)

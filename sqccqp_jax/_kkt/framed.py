"""Between a system's flat vectors and those of its layout `in_frame`, whose stages may have more variables."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .flat import FlatVectors, Pair, Scalar


def carried(source: FlatVectors, to: FlatVectors, pair: Pair) -> Pair:
    """The same entries in another layout. Variables that only one has are zero, and so are their bounds."""
    if all(old.size == new.size for old, new in zip(source.stages, to.stages, strict=True)):
        return pair

    def resized(part: Array, size: int) -> Array:
        return jnp.pad(part[:, :size], ((0, 0), (0, max(size - part.shape[1], 0))))

    sizes = [stage.size for stage in to.stages]
    rows = [
        (general, *(resized(bound, size) for bound in bounds))
        for (general, *bounds), size in zip(source.split_rows(pair.rows), sizes, strict=True)
    ]
    return Pair(to.join(map(resized, source.split(pair.v), sizes)), to.join_rows(rows))


def diagonals(system: FlatVectors, framed: FlatVectors, given: Pair, share: Scalar) -> Pair:
    """Carries over the regularisation of H and 1/W. That of a new variable is this share of its own rows' 1/W."""
    if not any(stage.projected_rows for stage in framed.stages):
        return given
    parts = []
    for stage, of_v, rows in zip(framed.stages, system.split(given.v), system.split_rows(given.rows), strict=True):
        inverse_W = rows.general[:, np.array(stage.projected_rows, int)]
        parts.append(jnp.concatenate([of_v, jnp.where(inverse_W > 0, share * inverse_W, 1)], axis=1))
    return Pair(framed.join(parts), carried(system, framed, given).rows)

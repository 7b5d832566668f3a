"""Checks on the values of the data, which cannot raise because they may be traced."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._cones.frame_map import take
from .._cones.stated import StageCones
from .._fields import fields, holders, varies
from .._jax.workarounds import sum_after_product
from .._kkt.layout import FlatLayout
from .._problem import INFINITE, Problem
from .._sparse import Sparse
from .._tree import Tree

Convexity = tuple[Bool[Array, "#K"], Bool[Array, "#K"]]
"""Whether a stage's cost is convex, and whether all of its quadratic rows are."""

_MAY_BE_INFINITE = ("ineq.b", "quad.b", "expectation.b", "lower", "upper")
_MOST_EXAMINED = 4_000_000
"""The entries up to which eigenvalues are worth finding, for the sake of a message."""
_ZERO_MARGIN = 1e-30
"""Makes a matrix of zeros definite. It is in the range of float32, beyond which a TPU's float64 may not reach."""


def is_valid(layout: FlatLayout, units: Sequence[Array]) -> Bool[Array, ""]:
    """The checks that estimating the units does not make, in few kernels. `possible_faults` has the causes."""
    total = jnp.zeros((), layout.dtype)
    stage: Any
    for stage, unit in zip(layout.stages, units, strict=True):
        # A scenario that only pads a mesh has infinite right-hand sides and no probability.
        finite = np.r_[: stage.equalities, stage.first_cone_row + np.flatnonzero(~stage.cones.table.switch)]
        unmeetable = [(jnp.abs(take(stage.b.T, finite)).T >= INFINITE) & (stage.probability > 0)] * bool(finite.size)
        flaws = [*unmeetable, *map(jnp.logical_not, stage.convexity(unit))]
        total += stage.constant.sum() + jnp.sqrt(stage.probability).sum()
        total += sum(jnp.where(flaw, jnp.nan, 0).astype(layout.dtype).sum() for flaw in flaws)
    return jnp.isfinite(layout.devices.sum(total))


def possible_faults(problem: Problem | Tree, layout: FlatLayout, units: Sequence[Array]) -> Iterator[tuple[str, Any]]:
    """What may make concrete data invalid, by field, with a flag for each scenario where the field varies."""
    if problem.probabilities is not None:
        yield probability_fault(problem.probabilities)
    named = {prefix: dict(fields(holder)) for prefix, holder in holders(problem).items()}
    for (prefix, data), holder in zip(named.items(), holders(problem).values(), strict=True):
        for name, value in data.items():
            entries = np.asarray(jax.tree.leaves(value)[0])
            axes = tuple(range(varies(name, value), entries.ndim))
            yield f"{prefix}{name} holds a NaN", np.isnan(entries).any(axes)
            if name == "cones.b":
                table = StageCones.of(holder.cones).table
                fixed = entries[..., table.source[~table.switch & (table.factor != 0)]]
                yield (
                    f"{prefix}{name} is infinite in a row that is not a cone's t, or a power cone's r",
                    (abs(fixed) >= INFINITE).any(axes),
                )
            elif name not in _MAY_BE_INFINITE:
                limit = INFINITE if name == "eq.b" else np.inf
                yield f"{prefix}{name} is infinite", (abs(entries) >= limit).any(axes)
    stage: Any
    for (prefix, data), stage, unit in zip(named.items(), layout.stages, units, strict=False):
        for names, convex in zip((("cost.P", "cost.P_diag"), ("quad.P",)), stage.convexity(unit), strict=True):
            if present := [name for name in names if name in data]:
                bad: Any = ~np.asarray(convex)
                bad = bad if any(varies(name, data[name]) for name in present) else bad.any()
                subject = " plus ".join(prefix + name for name in present)
                if names == ("quad.P",) and bad.any() and _has_a_cone(data["quad.P"], int(bad.argmax())):
                    subject = f"a row like x'x − t² ≤ 0 belongs in `Cones`, since {subject}"
                yield f"{subject} is not semidefinite", bad


def _has_a_cone(matrices: Any, scenario: int) -> bool:
    """Whether a matrix of this scenario has one negative eigenvalue, and others that are positive."""
    if varies("quad.P", matrices):
        matrices = jax.tree.map(lambda leaf: leaf[scenario], matrices)
    if math.prod(matrices.shape) > _MOST_EXAMINED:
        return False
    dense = np.asarray(matrices.todense() if isinstance(matrices, Sparse) else matrices, float)
    values = np.linalg.eigvalsh(dense + dense.mT)
    noise = eps_of(matrices) ** 0.5 * np.abs(values).max(axis=1, keepdims=True)
    return bool((((values < -noise).sum(axis=1) == 1) & (values > noise).any(axis=1)).any())


def probability_fault(weights: Any) -> tuple[str, Bool[Array, "K"]]:
    return "probabilities is negative, NaN or infinite", ~((weights >= 0) & (weights < np.inf))


def eps_of(matrix: Any) -> float:
    return float(jnp.finfo(jax.tree.leaves(matrix)[0].dtype).eps)


def _trace(diagonals: Array) -> Array:
    return sum_after_product(diagonals, 1)


def convexity_margin(
    diagonal: Array, unit: ArrayLike, eps: ArrayLike, trace: Callable[[Array], Array] = _trace
) -> Array:
    """What may be added to a matrix's diagonal to excuse rounding in it, at the precision `eps`.

    The margin is a share of each entry, and for entries near zero a far smaller share of the `trace`. That is
    taken both as given and in units, so that neither can hide a negative entry behind a badly scaled one.
    """
    size = jnp.abs(diagonal)
    floor = jnp.minimum(trace(size), trace(size * unit**2) / unit**2)
    margin = eps**0.5 * size + eps**0.75 * floor
    return jnp.where(margin == 0, _ZERO_MARGIN, margin)

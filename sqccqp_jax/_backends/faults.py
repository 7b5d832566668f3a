"""Checks on the values of the data, which cannot raise because they may be traced."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._faults import Faults
from .._newton.stage import INFINITE
from .._newton.system import Units
from .._problem import Problem
from .._validate import fields, varies

_MAY_BE_INFINITE = ("ineq.b", "quad.b", "lower", "upper")


def find_faults(problem: Problem, stages: Sequence[Any], units: Units) -> Faults:
    found: dict[str, Array] = {}
    for label, given, stage, unit in zip(("first", "second"), (problem.first, problem.second), stages, units.v, strict=False):
        assert given is not None
        data = dict(fields(given))
        for name, value in data.items():
            (entries,) = jax.tree.leaves(value)
            if name in _MAY_BE_INFINITE:
                bad, cause = jnp.isnan(entries), "holds a NaN"
            else:
                bad, cause = ~(jnp.abs(entries) < (INFINITE if name == "eq.b" else jnp.inf)), "holds a NaN or an infinity"
            found[f"{label}.{name} {cause}"] = bad.any(axis=tuple(range(varies(name, value), bad.ndim)))
        if curved := [name for name in ("cost.P", "cost.P_diag") if name in data]:
            found[f"{label}.{' + '.join(curved)} is not semidefinite"] = _unless_shared(~stage.cost_is_convex(unit), data, curved)
        if stage.Q is not None:
            found[f"{label}.quad.P is not semidefinite"] = _unless_shared(~stage.rows_are_convex(unit), data, ["quad.P"])
    if problem.probabilities is not None:
        weights = jnp.asarray(problem.probabilities)
        found["probabilities holds a negative number, a NaN or an infinity"] = ~((weights >= 0) & (weights < jnp.inf))
    return Faults.of(found)


def _unless_shared(bad: Bool[Array, "#K"], data: dict[str, Any], names: list[str]) -> Bool[Array, "*K"]:
    return bad if any(varies(name, data[name]) for name in names) else bad.any()


def convexity_margin(diagonal: Array, unit: Array, largest: Any) -> Array:
    """What may be added to a matrix's diagonal to excuse rounding in it.

    The margin is a share of each entry, and for entries near zero a far smaller share of the `largest`. That one is
    taken both as given and in units, so that neither can hide a negative entry behind a badly scaled one.
    """
    limits = jnp.finfo(diagonal.dtype)
    eps, size = float(limits.eps), jnp.abs(diagonal)
    squared = jnp.square(unit if len(diagonal) > 1 else unit[:1])
    floor = jnp.minimum(largest(size), largest(size * squared) / squared)
    return eps**0.5 * size + eps**0.75 * floor + float(limits.tiny) ** 0.5

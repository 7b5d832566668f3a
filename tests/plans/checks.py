"""Running a function as a plan and through XLA, on awkward numbers."""

import jax
import numpy as np

from sqccqp_jax._native.library import TARGET
from sqccqp_jax._native.regions import in_region

SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0]


def numbers(rng, shape, dtype, special=0.1):
    """Floats are quarters, so that short sums and products are exact in any order, or else special values."""
    if np.dtype(dtype).kind != "f":
        return rng.integers(-6, 7, shape).astype(dtype) if dtype != "bool" else rng.random(shape) < 0.5
    values = np.where(rng.random(shape) < special, rng.choice(SPECIAL, shape), rng.integers(-12, 13, shape) / 4)
    return values.astype(dtype)


def as_plan(function):
    return lambda *arguments: in_region(function, *arguments)


def run_as_plan(function, *arguments, transform=lambda function: function):
    lowered = jax.jit(transform(as_plan(function))).lower(*arguments)
    assert TARGET in lowered.as_text(), "it fell back to XLA"
    return lowered.compile()(*arguments)


def assert_same_as_xla(function, *arguments, transform=lambda function: function):
    found = run_as_plan(function, *arguments, transform=transform)
    expected = jax.jit(transform(function))(*arguments)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, ours), theirs in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        rounding = 16 * np.finfo(theirs.dtype).eps if theirs.dtype.kind == "f" else 0
        np.testing.assert_allclose(ours, theirs, rounding, rounding, err_msg=jax.tree_util.keystr(path), strict=True)

"""Random programs of loops, branches and batches against XLA, and the derivatives of regions against JAX's own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from tests.kernels.problems import needs_kernels
from tests.plans.checks import as_plan, assert_same_as_xla, numbers

pytestmark = needs_kernels


def bounded(x):
    """Back to small quarters, so that no result depends on rounding."""
    return jnp.where(jnp.isfinite(x), lax.rem(jnp.ceil(4 * x), jnp.full_like(x, 32)) / 4, x)


def count(x):
    """From 0 to 3."""
    return (x > 0).sum() % 4


def random_program(seed, depth):
    """A function from three matrices to three more, whose steps each read any earlier values."""

    def program(*values):
        rng, values = np.random.default_rng(seed), list(values)
        for _ in range(rng.integers(3, 9)):
            a, b, c = (values[index] for index in rng.integers(len(values), size=3))
            inner, other = (random_program(each, depth - 1) for each in rng.integers(2**32, size=2))
            steps = STEPS + NESTING * (depth > 0)
            values += steps[rng.integers(len(steps))](a, b, c, inner, other)
        return tuple(values[index] for index in (-1, *rng.integers(len(values), size=2)))

    return program


def until_few_are_positive(a, b, c, inner, _):
    def going(state):
        return (state[0] < 4) & (count(state[1][0]) > 0)

    return lax.while_loop(going, lambda state: (state[0] + 1, inner(*state[1])), (0, (a, b, c)))[1]


STEPS = [
    lambda a, b, c, *_: [bounded(a * b - c)],
    lambda a, b, c, *_: [-a, jnp.abs(b), jnp.maximum(-a, c)],
    lambda a, b, c, *_: [jnp.where(a > b, c, 0.5)],
    lambda a, b, c, *_: [jnp.where(count(a) > 1, b, c)],
    lambda a, b, c, *_: [bounded(a + jnp.where(jnp.isfinite(b), b, 0).sum())],
    lambda a, b, c, *_: [bounded(a - jnp.where(c > 0, 1.0, 0).astype(a.dtype).sum(0, keepdims=True))],
    lambda a, b, c, *_: [a.T.reshape(a.shape), jnp.roll(b, 1), c[::-1]],
    lambda a, b, c, *_: [a.at[count(b)].set(c[count(a)]), a.at[0].add(a[-1])],
    lambda a, b, c, *_: [jnp.zeros_like(a), jnp.broadcast_to(b[:, :1], b.shape)],
]
NESTING = [
    until_few_are_positive,
    lambda a, b, c, inner, other: lax.fori_loop(0, count(a), lambda _, s: inner(s[0], b, s[1])[:2], (a, c)),
    lambda a, b, c, inner, other: lax.cond(count(c) > 1, inner, other, a, b, c),
    lambda a, b, c, inner, other: [lax.scan(lambda s, x: inner(s, x, c)[:2], a, jnp.stack([b, c]))[1][1]],
]


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    shape, dtype = [(4, 3), (5, 130), (40, 203)][rng.integers(3)], rng.choice(["float32", "float64"])
    batch = [(), (3,), (11,), (2, 9), (133,)][rng.integers(5 if shape == (4, 3) else 3)]
    marks = rng.random((len(batch), 3)) < 0.5
    marks[:, rng.integers(3)] = True
    arguments = [numbers(rng, (*np.array(batch, int)[mine], *shape), dtype, 0.03) for mine in marks.T]

    def batched(function):
        for of_axis in marks[::-1]:
            function = jax.vmap(function, [0 if mark else None for mark in of_axis])
        return function

    assert_same_as_xla(random_program(seed, depth=2), *arguments, transform=batched)


def test_a_batch_inside_a_region_inside_a_batch():
    inner = random_program(1, depth=1)

    def outer(stacks, b):
        return jax.vmap(as_plan(inner), (1, None, 1))(stacks, -b, stacks[::-1])

    rng = np.random.default_rng(0)
    assert_same_as_xla(outer, numbers(rng, (5, 4, 9, 3), float), numbers(rng, (5, 4, 3), float), transform=jax.vmap)


def smooth(matrix, vector, flag):
    return {"image": jnp.where(flag, jnp.sin(matrix @ vector), 0), "count": flag + 1, "size": (vector**3).sum()}


def scalar(function):
    def total(*arguments):
        results = function(*arguments)
        return (results["image"] ** 2).sum() + results["size"].sum()

    return total


def in_two_batches(function):
    inner = jax.vmap(function, (None, 1, None))
    return lambda matrix, vector, flag: jax.vmap(inner, (2, None, None))(
        matrix[..., None] * jnp.arange(3.0)[None, None], jnp.outer(vector, jnp.arange(5.0)), flag
    )


TRANSFORMS = {
    "forward": lambda f: jax.jacfwd(lambda *given: f(*given)["image"], (0, 1)),
    "reverse, of one result": lambda f: jax.jacrev(lambda *given: f(*given)["image"], 1),
    "reverse, through batches": lambda f: jax.grad(scalar(in_two_batches(f)), (0, 1)),
    "forward over reverse": lambda f: jax.hessian(scalar(f), 1),
    "reverse over reverse": lambda f: jax.jacrev(jax.jacrev(scalar(f), 1), (0, 1)),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(scalar(f), 1), 0),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("variant", [jax.jit, lambda function: function], ids=["jitted", "eager"])
def test_derivatives_are_those_of_the_function(name, variant):
    given = np.cos(np.arange(12.0)).reshape(3, 4), np.arange(4.0) / 3, np.int32(1)
    found, expected = variant(TRANSFORMS[name](as_plan(smooth))), jax.jit(TRANSFORMS[name](smooth))
    chex.assert_trees_all_close(found(*given), expected(*given), rtol=1e-12, atol=1e-12)

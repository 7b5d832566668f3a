"""Each operation of a plan against XLA's, alone and in a batch whose members share some arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from sqccqp_jax._native.batches import equations
from sqccqp_jax._native.plan.rules import RULES
from tests.kernels.problems import needs_kernels
from tests.plans.checks import assert_same_as_xla, numbers, run_as_plan

pytestmark = needs_kernels
FLOATS, INTEGERS = ["float32", "float64"], ["int32", "int64"]
MODES = ["clip", "fill"]


def of_floats(x, y, i):
    unary = [lax.sqrt, lax.rsqrt, lax.exp, lax.log, lax.log1p, lax.sin, lax.cos, lax.ceil, lax.is_finite, jnp.signbit]
    others = [lax.pow(x, y), x**-2, x.astype("float32"), x.astype("float64"), jnp.copysign(x, y)]
    return [function(x) for function in unary], others, jax.vjp(lambda x: (x, x), x)[1]((x, y))


def arithmetic(x, y, i):
    binary = [lax.add, lax.sub, lax.mul, lax.div, lax.rem]
    return [function(x, y) for function in binary], -x, abs(x), x**3, x**0, lax.square(x), 1 * x + 0, x - y[:1]


def of_integers(x, y, i):
    extreme = jnp.where(x > 0, jnp.iinfo(x.dtype).max, jnp.iinfo(x.dtype).min).astype(x.dtype)
    conversions = [x.astype(dtype) for dtype in FLOATS + INTEGERS]
    return arithmetic(extreme, y, i), lax.shift_right_arithmetic(extreme, 20 * y), conversions


def comparisons(x, y, i):
    above, odd = x > y, x.astype(bool)
    logic = above & odd, above | odd, above ^ odd, ~above, above & True, above | True
    choices = jnp.where(above, x, y), jnp.where(i[0] > 0, x, y), jnp.where(odd, y[0, 0], x), above.astype(x.dtype)
    return [function(x, y) for function in (lax.eq, lax.ne, lax.lt, lax.le, lax.ge, lax.max, lax.min)], logic, choices


def reductions(x, y, i):
    sound = jnp.where(x != x, y[0, 0] == 1, x)  # XLA may drop a NaN from a maximum.
    every = [sound.max, sound.min, x.sum, x.T.sum, x[::2].sum, (x > y).any, (x >= y).all]
    return [reduce(axis) for reduce in every for axis in (0, 1, None)], x[:0].sum(0), (x - y).sum()


def moves(x, y, i):
    m, n = x.shape
    padded = [lax.pad(x, y[0, 0], config) for config in ([(1, 2, 0), (0, 1, 1)], [(-1, 1, 2), (2, -1, 0)])]
    joined = jnp.concatenate([x, y[:0], y]), jnp.concatenate([x.T, y.T], 1), jnp.stack([x, y], 1), jnp.tile(x, (2, 3))
    reshaped = x.T.ravel(), x.reshape(n, m).T, lax.reshape(x, (m * n,), (1, 0)), x[:, None][:, 0], x[:1].squeeze(0)
    cut = x[m // 2 :, ::3], x[::-1], jnp.split(x, [n // 3, n], 1), jnp.unstack(x[:3]), jnp.broadcast_to(x, (2, m, n))
    same = lax.stop_gradient(x), lax.optimization_barrier(y), jnp.copy(x)
    return padded, joined, reshaped, cut, same, lax.broadcasted_iota("int32", (3, 9 * n), 1), jnp.arange(m * n)


def products(x, y, i):
    batched = jnp.einsum("abi,abj->bji", jnp.stack([x, y])[..., :3], jnp.stack([y, y])[..., :4])
    return (
        x @ y.T,
        x[:, :9].T @ y,
        x @ y[0],
        y[:, 0] @ x,
        jnp.vdot(x, y),
        jnp.einsum("ij,ij->j", x, y),
        batched,
        x[:, :0] @ y[:0],
    )


def gathers(x, y, i):
    taken = [(x.at[i].get(mode=mode), x.T.at[:, i].get(mode=mode), x.at[i, i[::-1]].get(mode=mode)) for mode in MODES]
    along = jnp.take_along_axis(x, jnp.resize(i, (len(x), 2)), 1)
    sliced = lax.dynamic_slice(x[::-1], (i[0], i[1]), (1, (x.shape[1] + 1) // 2)), lax.dynamic_slice(x, (9, 0), (1, 1))
    return taken, along, sliced


def scatters(x, y, i):
    rows, distinct = jnp.resize(y, (len(i), x.shape[1])), i[0] + jnp.arange(len(i), dtype=i.dtype) + 6
    combined = [getattr(x.at[i], name)(rows, mode=mode) for name in ("add", "max", "min") for mode in MODES]
    pointwise = jax.vmap(lambda row: row.at[i].add(rows[:, 0]))(x), x.at[i, i[::-1]].max(y[0, 0])
    return combined, pointwise, x.at[distinct].set(rows), lax.dynamic_update_slice(x, y[:2, :3], (i[0], i[1])), x


def control_flow(x, y, i):
    chosen = lax.switch(i[0], [lambda: (x, i), lambda: (y, -i), lambda: (x - y, i[::-1])])
    swapped = lax.fori_loop(0, i[1], lambda k, s: (s[1], s[0] + 1, s[2].at[k].set(s[0][0])), (x, y, x))
    scans = [lax.scan(lambda total, row: (total + row, total), y[0], x, reverse=reverse) for reverse in (False, True)]
    wrapped = jax.checkpoint(jnp.subtract)(x, y), jax.nn.relu(x), jax.custom_batching.sequential_vmap(jnp.negative)(y)
    return chosen, swapped, scans, wrapped, lax.platform_dependent(tpu=lambda: y, cpu=lambda: x, default=lambda: -x)


def linear_solve(x, y, i):
    return lax.custom_linear_solve(lambda v: v * (2 + (y > 0)), x, lambda _, v: v / (2 + (y > 0)), symmetric=True)


GROUPS = {
    of_floats: FLOATS,
    of_integers: INTEGERS,
    arithmetic: FLOATS + INTEGERS,
    comparisons: [*FLOATS, *INTEGERS, "bool"],
    reductions: FLOATS + INTEGERS,
    moves: [*FLOATS, "int32", "bool"],
    products: FLOATS,
    gathers: [*FLOATS, "bool"],
    scatters: [*FLOATS, "int64"],
    control_flow: FLOATS,
    linear_solve: FLOATS,
}
SHAPES = [(1, 1), (3, 5), (2, 64), (9, 131), (70, 601)]
"""From one entry, past a group and a tile, to several tasks."""


@pytest.mark.parametrize("function", GROUPS, ids=lambda function: function.__name__)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32))
def test_against_xla(function, seed):
    rng = np.random.default_rng([seed, len(function.__name__)])
    shape, dtype = SHAPES[rng.integers(len(SHAPES))], rng.choice(GROUPS[function])
    members = rng.choice([0, 2, 13, 140] if np.prod(shape) < 200 else [0, 0, 9])
    axes = [(0, None, 0), (0, 0, None), (None, 0, 0), (0, 0, 0)][rng.integers(4)] if members else (None,) * 3
    leads = [() if axis is None else (members,) for axis in axes]
    x, y = (numbers(rng, lead + shape, dtype, special=min(0.2, 2 / shape[1])) for lead in leads[:2])
    indices = numbers(rng, (*leads[2], 4), rng.choice(INTEGERS))
    with jax.numpy_rank_promotion("allow"):
        assert_same_as_xla(function, x, y, indices, transform=lambda f: jax.vmap(f, axes) if members else f)


def test_the_groups_use_every_rule():
    used = set()
    for function, dtypes in GROUPS.items():
        with jax.numpy_rank_promotion("allow"):
            jaxpr = jax.make_jaxpr(function)(*np.ones((2, 4, 5), dtypes[0]), np.ones(4, int))
        used |= {eqn.primitive.name for eqn in equations(jaxpr.jaxpr)}
    # The first three are in the solver's own tests. JAX emits the others only in some versions and transforms.
    assert set(RULES) - used <= {"sqccqp_routine", "sqccqp_region", "debug_callback", "closed_call", "pvary", "reshard"}


@pytest.mark.parametrize("size", [3, 64, 40_000])
def test_a_maximum_keeps_a_nan_wherever_it_is(size):
    for place in (0, size // 2, size - 1):
        values = np.where(np.arange(size) == place, np.nan, 1.0)
        assert np.isnan(run_as_plan(lambda x: jnp.stack([x.max(), x.min(), jnp.stack([x, x]).max(1)[0]]), values)).all()

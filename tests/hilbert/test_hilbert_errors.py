from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sqccqp_jax import hilbert
from sqccqp_jax.hilbert import Constraint, PerScenario, Quadratic, Space
from sqccqp_jax.hilbert._function import Function

STAGE = hilbert.Stage(Space(np.zeros(2)), Quadratic(lambda v: v))
LINKED = {"constraints": [Constraint(Quadratic(), 1.0, np.ones(5))]}


@pytest.mark.parametrize(
    ("first", "second", "error", "message"),
    [
        ({"cost": Quadratic(q=np.ones((3, 2)))}, {}, ValueError, r"first\.cost\.q has shape \(3, 2\).*\(2,\)"),
        ({"cost": Quadratic(q={"u": np.ones(2)})}, {}, ValueError, r"first\.cost\.q has structure"),
        ({"cost": Quadratic(np.eye(2))}, {}, TypeError, r"first\.cost\.P must be a function"),
        ({"cost": Quadratic(np.sin)}, {}, TypeError, r"first\.cost\.P cannot be traced"),
        ({"projector": lambda v: v[:1]}, {}, ValueError, r"the result of first\.projector has shape \(1,\)"),
        ({"projector": PerScenario(jnp.multiply, np.ones(3))}, {}, ValueError, "the first stage has no scenarios"),
        ({"space": Space(np.zeros(2), jnp.multiply)}, {}, ValueError, r"first\.space\.inner has shape \(2,\)"),
        ({"space": np.zeros(2)}, {}, TypeError, r"first\.space must be a hilbert\.Space"),
        (LINKED, {}, ValueError, "only the second stage's constraints"),
        ({}, LINKED, ValueError, r"second\.constraints\[0\]\.first has shape \(5,\)"),
        ({}, {"cost": Quadratic(q=np.ones((4, 2)))}, ValueError, r"second\.cost\.q has 4 scenarios, but should have 3"),
        ({}, {"projector": PerScenario(jnp.multiply, 1.0)}, ValueError, r"second\.projector\.data has shape \(\)"),
    ],
)
def test_errors_name_the_field(first, second, error, message):
    with pytest.raises(error, match=message):
        hilbert.solve(replace(STAGE, **first), replace(STAGE, **second), np.ones(3) / 3)


def program(function):
    return Function.traced(function, jax.ShapeDtypeStruct((2,), float)).program


def looped(scale):
    return lambda v: jax.lax.fori_loop(0, 3, lambda _, v: scale * v, v)


def test_programs_are_shared_only_if_they_compute_the_same():
    a, b = np.array([1.0, 2]), np.array([3.0, 4])
    assert program(looped(a)) == program(looped(b))
    assert program(looped(2.0)) != program(looped(3.0))
    assert program(lambda v: a - v) != program(lambda v: v - a)
    # A jitted function may keep its constants to itself, and then they are part of the program.
    for constant in (a, b):
        function = Function.traced(jax.jit(looped(constant)), jax.ShapeDtypeStruct((2,), float)).shared()
        np.testing.assert_allclose(apply(function), constant[None] ** 3)


@jax.jit
def apply(function):
    return function(jnp.ones((1, 2)))

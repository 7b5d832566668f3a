"""Users' functions as pytrees, whose leaves are the arrays that they close over.

Gradients then reach those arrays, and a new closure over new values reuses the compiled solver.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backends.dense_matrix import per_scenario
from .._jax.records import record, static


class _Program:
    """A traced function without its constants. Two are equal if they are sure to compute the same."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self._key = jaxpr, _structure(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


def _structure(jaxpr: Any) -> Hashable:
    places: dict[Any, int] = {}

    def atom(value: Any) -> Hashable:
        if isinstance(value, jex.Literal):
            return value.aval, np.asarray(value.val).tobytes()
        return value.aval, places.setdefault(value, len(places))

    def equation(eqn: Any) -> Hashable:
        settings = tuple((name, _setting(value)) for name, value in eqn.params.items())
        return eqn.primitive, settings, tuple(map(atom, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _setting(value: Any) -> Hashable:
    """What cannot be looked into, such as a callback, a custom derivative or an inner constant, equals only itself."""
    if isinstance(value, jex.ClosedJaxpr):
        return _structure(value.jaxpr), tuple(map(id, value.consts))
    if isinstance(value, jex.Jaxpr):
        return _structure(value)
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    return value if isinstance(value, Hashable) else id(value)


@record
class Function:
    """A map of flat vectors in each scenario."""

    constants: tuple[Array, ...]
    data: tuple[Array, ...]
    """With a leading scenario axis."""
    program: _Program = static()

    @classmethod
    def traced(
        cls, function: Callable[..., Array], vector: jax.ShapeDtypeStruct, data: Sequence[Any] = ()
    ) -> "Function":
        """Traces `function(vector, *one scenario's data)`."""
        one_scenario = (jax.ShapeDtypeStruct(np.shape(leaf)[1:], jnp.result_type(leaf)) for leaf in data)
        closed = jax.make_jaxpr(function)(vector, *one_scenario)
        return cls(tuple(closed.consts), tuple(data), _Program(closed.jaxpr))

    def shared(self) -> "Function":
        """Marks the constants as shared, with a leading axis of length 1. Only then can the function be called."""
        return Function(tuple(jnp.asarray(constant)[None] for constant in self.constants), self.data, self.program)

    @jax.jit  # A solve has many calls, and this traces each kind once.
    def __call__(self, v: Float[Array, "#K *batch n"]) -> Float[Array, "#K *batch n"]:
        constants = [constant[0] for constant in self.constants]

        def in_scenario(v: Array, *data: Array) -> Array:
            if v.ndim > 1:
                return jax.vmap(lambda one: in_scenario(one, *data))(v)
            return jax.core.eval_jaxpr(self.program.jaxpr, constants, v, *data)[0]

        return per_scenario(in_scenario, v, *self.data)

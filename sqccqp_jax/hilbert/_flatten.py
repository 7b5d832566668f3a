"""From the user's pytrees and functions to checked flat arrays and traced programs, before the solver's jit."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._backends.dense_matrix import stack_rows
from .._driver.validation import as_array, common_dtype, expect, expect_sequence, scenario_count
from .._jax.records import record, static
from ._backend import Geometry
from ._function import Function
from ._problem import Constraint, PerScenario, Quadratic, Space, Stage

_expect = functools.partial(expect, module="hilbert.")


@record
class Packing:
    """Where each array of a space's vectors lies in a flat one."""

    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    dtype: Any = static()

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def pack(self, vector: PyTree) -> Float[Array, "#K n"]:
        """Each array may lead with a scenario axis."""
        pairs = zip(jax.tree.leaves(vector), self.shapes, strict=True)
        return stack_rows([jnp.asarray(leaf, self.dtype).reshape(-1, math.prod(shape)) for leaf, shape in pairs])

    def unpack(self, flat: Float[Array, "*K n"]) -> PyTree:
        parts = jnp.split(flat, np.cumsum(list(map(math.prod, self.shapes)))[:-1], axis=-1)
        pairs = zip(parts, self.shapes, strict=True)
        return self.structure.unflatten([part.reshape(*flat.shape[:-1], *shape) for part, shape in pairs])


@record
class Terms:
    """A cost or a constraint. Its vectors are lists of their arrays."""

    P: Function | None
    q: list[Array] | None
    first: list[Array] | None = None
    bound: Array | None = None


@record
class FlatStage:
    packing: Packing
    geometry: Geometry
    cost: Terms
    constraints: tuple[Terms, ...]
    preconditioner: Function | None


@record
class FlatProblem:
    stages: tuple[FlatStage, ...]
    probabilities: Float[Array, "K"] | None
    count: int = static()


def flatten(first: Stage, second: Stage | None, probabilities: Any) -> FlatProblem:
    given = {"first": first} if second is None else {"first": first, "second": second}
    for label, stage in given.items():
        _expect(label, stage, Stage)
        _expect(f"{label}.space", stage.space, Space)
    if second is None and probabilities is not None:
        raise ValueError("probabilities were given, but there is no second stage")
    dtype = common_dtype([stage.space.like for stage in given.values()])
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"space.like has dtype {dtype}, but must be real")

    counts: dict[str, int] = {}
    if probabilities is not None:
        probabilities = as_array("probabilities", probabilities)
        if np.ndim(probabilities) != 1:
            raise ValueError(f"probabilities has shape {np.shape(probabilities)}, but should have shape (K,)")
        counts["probabilities"] = len(probabilities)
    stages: list[FlatStage] = []
    for label, stage in given.items():
        stages.append(_Reader(label, stage, dtype, counts, stages[0].packing if stages else None).stage())
    count = scenario_count(list(counts.values()))
    for name, length in counts.items():
        if length != count:
            raise ValueError(f"{name} has {length} scenarios, but should have {count}")
    return FlatProblem(tuple(stages), probabilities, count)


class _Reader:
    """Reads one stage, and notes in `counts` the length of each scenario axis that it meets."""

    def __init__(self, label: str, stage: Stage, dtype: Any, counts: dict[str, int], first: Packing | None) -> None:
        leaves, structure = jax.tree.flatten(stage.space.like)
        self.label, self.given, self.counts, self.first = label, stage, counts, first
        self.packing = Packing(structure, tuple(map(np.shape, leaves)), dtype)
        self.flat = jax.ShapeDtypeStruct((self.packing.size,), dtype)
        if not leaves or any(0 in shape for shape in self.packing.shapes):
            raise ValueError(f"{label}.space.like must hold at least one array, and no empty one")

    def stage(self) -> FlatStage:
        label, stage = self.label, self.given
        expect_sequence(f"{label}.constraints", stage.constraints)
        if isinstance(stage.space.riesz, PerScenario):
            raise TypeError(f"{label}.space.riesz must be a function: all scenarios share one space")
        geometry = Geometry(
            self._gram(f"{label}.space.inner", stage.space.inner),
            self._operator(f"{label}.space.riesz", stage.space.riesz),
            self._operator(f"{label}.projector", stage.projector),
        )
        return FlatStage(
            self.packing,
            geometry,
            Terms(*self._quadratic(f"{label}.cost", stage.cost)),
            tuple(self._constraint(f"{label}.constraints[{j}]", each) for j, each in enumerate(stage.constraints)),
            self._operator(f"{label}.preconditioner", stage.preconditioner),
        )

    def _quadratic(self, name: str, quadratic: Quadratic) -> tuple[Function | None, list[Array] | None]:
        _expect(name, quadratic, Quadratic)
        q = None if quadratic.q is None else self._vector(f"{name}.q", quadratic.q, self.packing, may_vary=True)
        return self._operator(f"{name}.P", quadratic.P), q

    def _constraint(self, name: str, constraint: Constraint) -> Terms:
        _expect(name, constraint, Constraint)
        first = None
        if constraint.first is not None:
            if self.first is None:
                raise ValueError(f"{name}.first was given, but only the second stage's constraints have it")
            first = self._vector(f"{name}.first", constraint.first, self.first, may_vary=True)
        bound = self._array(f"{name}.bound", constraint.bound, (), may_vary=True)
        return Terms(*self._quadratic(f"{name}.own", constraint.own), first, bound)

    def _array(self, name: str, value: Any, shape: tuple[int, ...], may_vary: bool) -> Any:
        value, may_vary = as_array(name, value), may_vary and self.first is not None
        if np.shape(value) != shape:
            if not (may_vary and np.shape(value)[1:] == shape and np.ndim(value)):
                alternative = " with or without a leading scenario axis" if may_vary else ""
                raise ValueError(f"{name} has shape {np.shape(value)}, but should have shape {shape}{alternative}")
            self.counts[name] = len(value)
        return value

    def _vector(self, name: str, vector: PyTree, packing: Packing, may_vary: bool) -> list[Array]:
        leaves, structure = jax.tree.flatten_with_path(vector)
        if structure != packing.structure:
            hint = ". Here a list is a container of arrays, not an array" if isinstance(vector, list) else ""
            raise ValueError(f"{name} has structure {structure}, but its space has {packing.structure}{hint}")
        pairs = zip(leaves, packing.shapes, strict=True)
        return [self._array(name + jax.tree_util.keystr(path), leaf, shape, may_vary) for (path, leaf), shape in pairs]

    def _operator(self, name: str, operator: Any) -> Function | None:
        if operator is None:
            return None
        function, arguments = operator, []
        if isinstance(operator, PerScenario):
            if self.first is None:
                raise ValueError(f"{name} is a PerScenario, but the first stage has no scenarios")
            function, arguments = operator.function, [operator.data]
        leaves, structure = jax.tree.flatten_with_path(arguments)
        for path, leaf in leaves:
            field = f"{name}.data{jax.tree_util.keystr(path[1:])}"
            if np.ndim(leaf) == 0:
                raise ValueError(f"{field} has shape (), but should lead with the scenario axis")
            self.counts[field] = len(leaf)

        def on_flat(v: Array, *data: Array) -> Array:
            image = function(self.packing.unpack(v), *jax.tree.unflatten(structure, data))
            return self.packing.pack(self._vector(f"the result of {name}", image, self.packing, may_vary=False))[0]

        return self._traced(name, function, on_flat, [leaf for _, leaf in leaves])

    def _gram(self, name: str, inner: Any) -> Function | None:
        def product(u: Array, v: Array) -> Array:
            value = inner(self.packing.unpack(u), self.packing.unpack(v))
            return jnp.asarray(self._array(f"the result of {name}", value, (), may_vary=False), v.dtype)

        return None if inner is None else self._traced(name, inner, lambda v: jax.grad(product)(v, v), [])

    def _traced(self, name: str, given: Any, on_flat: Callable[..., Array], data: list[Array]) -> Function:
        if not callable(given):
            raise TypeError(f"{name} must be a function, got {type(given).__name__}")
        try:
            with jax.default_matmul_precision("highest"):
                return Function.traced(on_flat, self.flat, data)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(f"{name} cannot be traced: write it with jax.numpy") from error

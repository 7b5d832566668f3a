"""From the values of the parameters to the data of a `Problem` or a `Tree`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem import Problem
from .._tree import Tree
from ._affine import Affine, cast
from ._model import Model
from ._template import Layout, Parts, template
from ._values import Values, breaks_attributes, is_restricted


class Filler:
    """Fills in the template of one layout."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._parameters, self._nodes = model.parameters, layout.nodes
        self._template: Any = template(layout)
        self._computed = jax.jit(self._compute, static_argnums=(2, 3))

    def __call__(self, values: Values) -> Problem | Tree:
        computed = self._computed(values.arrays, values.probabilities, values.revealed, values.dtype)
        # Constants stay in NumPy, so that no program is compiled to return them.
        parts = jax.tree.map(
            lambda field, array: cast(field.constant, values.dtype) if array is None else array,
            self._template,
            computed,
        )
        return parts.assembled(self._nodes, values.probabilities)

    def _compute(
        self, arrays: Sequence[Array], probabilities: Float[Array, "K"] | None, revealed: Sequence[int], dtype: Any
    ) -> Parts:
        """The arrays that depend on the values, with None for the others."""
        nodes, (root, *later), expectation = self._nodes, self._template.stages, self._template.expectation
        inputs = [[jnp.zeros((*lead, 0), dtype)] for lead in nodes.leads]
        for array, stage in zip(arrays, revealed, strict=True):
            inputs[stage].append(array.reshape(*nodes.leads[stage], -1))
        flat = [jnp.concatenate(each, axis=-1) for each in inputs]

        def averaged(picked: Array, source: int) -> Array:
            return jnp.sum(nodes.shares(probabilities, source, 0, dtype) * picked, axis=0) if source else picked

        def at(stage: int, field: Affine) -> Any:
            """The root takes the mean of what it does not know yet."""
            move = functools.partial(nodes.down, target=stage) if stage else averaged
            return None if field.is_constant else field(flat, move)

        def total(field: Affine) -> Any:
            """Σₖ πₖ fieldₖ. Probabilities are used as given, so they weigh the root's cost too."""
            return at(0, field) if probabilities is None else probabilities.sum() * field(flat, averaged)

        cost = jax.tree.map(total, root.cost)
        if restricted := [pair for pair in zip(self._parameters, arrays, strict=True) if is_restricted(pair[0])]:
            # An infinite cost ends as INVALID_DATA and, unlike a NaN, does not trip `jax.debug_nans`.
            broken = jnp.any(jnp.array([breaks_attributes(*pair) for pair in restricted]))
            cost = dataclasses.replace(cost, constant=jnp.where(broken, jnp.inf, root.cost.constant(flat, averaged)))

        stages = [dataclasses.replace(root, cost=None), *later]
        first, *rest = (jax.tree.map(functools.partial(at, index), each) for index, each in enumerate(stages))
        if expectation is not None:
            rows = jax.tree.map(functools.partial(at, 1), expectation)
            expectation = dataclasses.replace(rows, b=total(expectation.b))
        return Parts((dataclasses.replace(first, cost=cost), *rest), expectation)

"""From a `Solution` back to the user's variables and constraints."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from .._solution import Duals, Solution, StageDuals
from ._affine import Affine
from ._model import Model
from ._packing import Packing
from ._result import Result
from ._template import Layout, StageBlocks


class Variables:
    """The values of the layer's `variables`, from the x and y of one layout."""

    def __init__(self, model: Model, layout: Layout) -> None:
        form, columns = layout.form, layout.staging.columns
        self._maps = [Affine.linear(form.variables[each.id], columns, each.shape) for each in model.variables]
        self._shapes = [layout.nodes.leads[model.stage_of(each)] + each.shape for each in model.variables]

    def __call__(self, x: Float[Array, "n1"], y: Any) -> tuple[Array, ...]:
        return tuple(map(jnp.broadcast_to, (each(by_stage(x, y)) for each in self._maps), self._shapes))


class Reader:
    """Reads the solutions of one layout."""

    def __init__(self, model: Model, layout: Layout, revealed: Sequence[int]) -> None:
        form, nodes, constraints = layout.form, layout.nodes, model.problem.constraints
        self._model, self._nodes, self._variables = model, nodes, Variables(model, layout)

        # The inputs of a dual are the multipliers of each stage. The root's begin with those of the expectation rows.
        self._blocks = list(map(layout.blocks, nodes.stages))
        blocks = [(0, layout.expectation()), *((stage, each) for stage in nodes.stages for each in self._blocks[stage])]
        to_rows = sp.vstack([block.selection(form.shape[0]) for _, block in blocks]).T.tocsr()
        stages = np.concatenate([np.full(block.rows.size, stage) for stage, block in blocks])
        self._packing = Packing.of(
            list(map(form.arranged, constraints)), model.constraint_stages(revealed), len(nodes.stages)
        )
        self._multipliers = [Affine.linear(to_rows[rows], stages, rows.shape) for rows in self._packing.rows]
        root_rows = np.concatenate([np.where(block.factors == 0, -1, block.rows) for block in self._blocks[0]])
        self._averaged = np.isin(root_rows, np.flatnonzero(form.rows_of(model.in_expectation)))
        self._compiled = jax.jit(self._read)

    def __call__(self, solution: Solution, probabilities: Float[Array, "K"] | None) -> Result:
        variables, objective, duals = self._compiled(solution, probabilities)
        return Result(variables, objective, solution.status, solution, duals, self._packing.shapes)

    def _read(self, solution: Solution, probabilities: Float[Array, "K"] | None) -> tuple[Any, ...]:
        duals = self._duals(solution.duals, probabilities, solution.x.dtype)
        return self._variables(solution.x, solution.y), self._model.sense * solution.objective, duals

    def _duals(self, duals: Duals, probabilities: Float[Array, "K"] | None, dtype: Any) -> tuple[Array, ...]:
        nodes, nothing = self._nodes, jnp.zeros(0, dtype)
        # With one stage, `duals.second` is a blank that has no blocks.
        root, *later = map(functools.partial(_flat, nothing), by_stage(duals.first, duals.second), self._blocks)
        # Rows in expectation that went to the root hold the mean of their data, not its weighted sum.
        root = jnp.where(self._averaged, root / nodes.weights(probabilities, 0, dtype), root)
        inputs = [jnp.concatenate([nothing if duals.expectation is None else duals.expectation, root]), *later]

        def move(picked: Array, source: int, target: int) -> Array:
            """A row that went to an earlier stage stands for a copy at each node below, and the other way round."""
            if source >= target:
                return picked if source == target else nodes.up(picked, source, target)
            return nodes.shares(probabilities, target, source, dtype) * jnp.atleast_2d(
                nodes.down(picked, source, target)
            )

        return tuple(
            jnp.broadcast_to(each(inputs, functools.partial(move, target=stage)), nodes.leads[stage] + each.shape)
            for stage, each in enumerate(self._multipliers)
        )


def by_stage(first: Any, later: Any) -> list[Any]:
    """A tree's solution has a tuple for its later stages, where a problem's has its second."""
    return [first, *later] if isinstance(later, tuple) else [first, later]


def _flat(nothing: Array, duals: StageDuals, blocks: StageBlocks) -> Array:
    present = [getattr(duals, name) for name, block in blocks._asdict().items() if block.rows.size]
    return jnp.concatenate(present, axis=-1) if present else nothing

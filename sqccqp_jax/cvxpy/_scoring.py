"""How a given first-stage decision fares, in the terms of the CVXPY problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Int

from .._driver.validation import cast
from .._jax.records import public_record
from .._solution import Status
from ..analysis import Evaluation
from ._affine import Affine
from ._model import Model
from ._reader import Variables
from ._template import Layout
from ._values import as_dense


@public_record
class Score:
    """What `Layer.evaluate` returns. All but `status` is differentiable in the decision and the values."""

    variables: tuple[Float[Array, "..."], ...]
    """A value for each of the layer's `variables`. Those of the second stage are the best response in each scenario."""
    objective: Float[Array, ""]
    """The expectation of `outcomes`. It is infinite if any of them is infeasible, whatever its probability."""
    outcomes: Float[Array, "K"]
    """The problem's objective in each scenario, in its own sense: infinite if infeasible, and NaN if a solve failed."""
    status: Int[Array, "K"]
    """A `Status` for each scenario. All are `INFEASIBLE` if the decision breaks a constraint of the first stage."""


def in_order(model: Model, decision: Any) -> list[Any]:
    """The value that a decision gives each of the root's variables."""
    if not isinstance(decision, Mapping):
        raise TypeError(f"decision must be a dict from first-stage variables to values, got {type(decision).__name__}")
    for key in decision:
        if getattr(key, "id", None) not in model.first_stage:
            raise ValueError(f"decision holds {key}, which is not a variable of the first stage")
    given = {variable.id: value for variable, value in decision.items()}
    if missing := [each.name() for each in model.root_variables if given.get(each.id) is None]:
        raise ValueError(f"decision has no value for {', '.join(missing)}")
    return [given[each.id] for each in model.root_variables]


class Scorer:
    """For a layout whose root has only the user's variables."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._variables = model, Variables(model, layout)
        entries = sp.vstack([layout.form.variables[each.id] for each in model.root_variables], "csr")
        entries = entries[:, layout.columns(0)]
        # A symmetric variable holds a column twice, and a diagonal one has entries that hold none.
        mean = sp.diags_array(1 / entries.power(2).sum(axis=0)) @ entries.T
        self._to_x, self._from_x = (
            Affine.linear(each, np.zeros(each.shape[1], int), each.shape[:1]) for each in (mean, entries)
        )
        self._packed, self.read = jax.jit(self._pack), jax.jit(self._read)

    def x(self, decision: Any, dtype: Any) -> tuple[Float[Array, "n1"], Bool[Array, ""]]:
        """The root's columns, and whether the decision has the structure that its variables declare."""
        arrays = []
        for variable, value in zip(self._model.root_variables, in_order(self._model, decision), strict=True):
            arrays.append(cast(as_dense(variable.name(), value), dtype))
            if (shape := arrays[-1].shape) != variable.shape:
                raise ValueError(f"{variable.name()} has a value of shape {shape}, but should have {variable.shape}")
        return self._packed(arrays)

    def _pack(self, arrays: Sequence[Array]) -> tuple[Float[Array, "n1"], Bool[Array, ""]]:
        entries = jnp.concatenate([each.ravel() for each in arrays])
        x = self._to_x([entries])
        rounding = np.finfo(x.dtype).eps ** 0.5 * jnp.abs(entries).max()
        return x, jnp.all(jnp.abs(self._from_x([x]) - entries) <= rounding)

    def _read(
        self, found: Evaluation, x: Float[Array, "n1"], fits: Array, root_constant: Array, mass: Float[Array, ""]
    ) -> Score:
        """`found` is for probabilities that sum to 1. The root's constant is infinite if a value is not allowed."""
        invalid = ~jnp.isfinite(x).all() | ~jnp.isfinite(root_constant) | ~jnp.all(mass * found.probabilities >= 0)
        feasible = fits & found.first_feasible

        def judged(value: Array, if_infeasible: Any, if_invalid: Any) -> Array:
            return jnp.where(invalid, if_invalid, jnp.where(feasible, value, if_infeasible))

        objective, outcomes = (judged(each, np.inf, np.nan) for each in (mass * found.objective, found.costs))
        status, sense = judged(found.status, int(Status.INFEASIBLE), int(Status.INVALID_DATA)), self._model.sense
        return Score(self._variables(x, found.y), sense * objective, sense * outcomes, status)

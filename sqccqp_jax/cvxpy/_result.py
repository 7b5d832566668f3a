"""What a layer returns."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.records import public_record, static
from .._jax.tracing import is_traced
from .._solution import Solution, Status
from ._packing import unpack


@public_record
class Result:
    """A solution in the terms of the CVXPY problem. `variables`, `objective` and `duals` are differentiable."""

    variables: tuple[Float[Array, "..."], ...]
    """A value for each of the layer's `variables`. Those of a later stage lead with its scenarios or nodes."""
    objective: Float[Array, ""]
    """The expectation of the problem's objective, in its own sense."""
    status: Int[Array, ""]
    """A `Status`."""
    solution: Solution
    """The solution of `layer.problem(...)`, which can be passed as `warm_start`."""
    _duals: tuple[Float[Array, "*nodes rows"], ...]
    _shapes: str = static()

    @property
    def duals(self) -> tuple[Any, ...]:
        """For each of `problem.constraints`, CVXPY's `dual_value` in the extensive form, so with the probabilities.

        It leads with the scenarios or nodes of the last stage that has one of its variables or random parameters,
        unless it is in expectation. That of a cone, such as `cvxpy.SOC`, has an array for each argument.
        """
        return unpack(self._shapes, self._duals)

    def __repr__(self) -> str:
        known = isinstance(self.status, jax.Array) and not is_traced(self.status) and not self.status.ndim
        status = Status(int(self.status)).name if known else self.status
        with np.printoptions(precision=6, threshold=12):
            return f"Result(status={status}, objective={self.objective}, variables={self.variables})"

"""`Layer`, a CVXPY problem as a module of PyTorch."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import torch
from torch.utils._pytree import register_pytree_node

from .. import cvxpy as modelling
from .._driver.options import Options
from .._driver.validation import cast
from .._jax.records import record, static
from .._methods.primal_dual import PrimalDual
from .._solution import Status
from .._tree import Branching
from ..cvxpy import Result, Score
from ..cvxpy._scoring import in_order
from ..cvxpy._values import as_dense
from ..cvxpy._warnings import in_users_terms
from ._bridge import Call
from ._programs import Places, Program, scattered

_STATIC_OPTIONS = ("max_iter", "mesh", "verbose")
_DIAGNOSTICS = ("primal_residual", "dual_residual", "gap", "history", "certificate")
"""The real fields of a `Solution` that have no derivative."""

# So that a function under `torch.vmap` can return them whole.
for _kind in (Result, Score):
    register_pytree_node(_kind, jax.tree.flatten, lambda leaves, tree: tree.unflatten(leaves))


class Layer(torch.nn.Module):
    """`sqccqp_jax.cvxpy.Layer` for tensors. It has the same arguments, and the same results with tensors in them.

    It solves in the precision of the tensors, whatever JAX's settings are, and works under autograd and `torch.func`.

    Example:
        ```python
        nearest, point = cp.Variable(3), cp.Parameter(3)
        layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(nearest - point)), [nearest >= 0]), [point], [nearest])
        (found,) = layer(torch.randn(64, 3, requires_grad=True)).variables
        found.sum().backward()
        ```
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter] = (),
        variables: Sequence[cp.Variable] = (),
        first_stage: Sequence[cp.Variable] = (),
        in_expectation: Sequence[cp.Constraint] = (),
        *,
        stages: Sequence[Sequence[cp.Parameter | cp.Variable]] | None = None,
        parents: Sequence[Branching] | None = None,
        sparse: bool | None = None,
    ) -> None:
        super().__init__()
        roles = parameters, variables, first_stage, in_expectation
        self._runner = _Runner(modelling.Layer(problem, *roles, stages=stages, parents=parents, sparse=sparse))

    def forward(self, *values: Any, probabilities: Any = None, **options: Any) -> Result:
        """Solves the problem, as a call of the JAX layer does. It warns as that does, except under `torch.vmap`."""
        return self._runner("__call__", values, probabilities, options)

    def conflicts(self, *values: Any, probabilities: Any = None) -> tuple[torch.Tensor, ...]:
        """The amounts by which the constraints must give way for a point to meet them."""
        return self._runner("conflicts", values, probabilities, {})

    def evaluate(
        self, decision: Mapping[cp.Variable, Any], *values: Any, probabilities: Any = None, **options: Any
    ) -> Score:
        """Fixes each variable of the first stage at its value in `decision`, and solves each scenario by itself."""
        return self._runner("evaluate", values, probabilities, options, decision)

    def evpi(self, *values: Any, probabilities: Any = None, **options: Any) -> torch.Tensor:
        """How much better the objective would be if every decision could wait for the scenario."""
        return self._runner("evpi", values, probabilities, options)

    def vss(self, *values: Any, probabilities: Any = None, **options: Any) -> torch.Tensor:
        """How much worse the objective is if the first stage is decided for the mean values."""
        return self._runner("vss", values, probabilities, options)


@record
class _Request:
    """A call of one of the JAX layer's methods, without its tensors."""

    leaves: list[Any]
    """Those of the arguments, with None for each tensor."""
    places: Places = static()
    """Of the tensors."""
    tree: Any = static()
    method: str = static()
    options: tuple[tuple[str, Any], ...] = static()
    """Those that cannot be traced."""

    def arguments(self, arrays: list[jax.Array]) -> Any:
        """The decision, the values, the probabilities and the other options."""
        return self.tree.unflatten(scattered(arrays, self.places, self.leaves))


class _Runner:
    """Runs the methods of a JAX layer on tensors."""

    def __init__(self, layer: modelling.Layer) -> None:
        self._layer, self._program = layer, Program(self._traced)

    @torch.compiler.disable
    def __call__(
        self, method: str, values: Sequence[Any], probabilities: Any, options: dict[str, Any], decision: Any = None
    ) -> Any:
        decided = in_order(self._layer._model, decision) if method == "evaluate" else []
        traced, fixed = _split(options)
        leaves, tree = jax.tree.flatten((*_in_one_precision(decided, values, probabilities), traced))
        places = tuple(place for place, leaf in enumerate(leaves) if torch.is_tensor(leaf))
        request = _Request(scattered([None] * len(places), places, leaves), places, tree, method, fixed)
        call = Call(self._program, request, functools.partial(self._check, request))
        result = call([leaves[place] for place in places])
        return _with_diagnostics_detached(result) if isinstance(result, Result) else result

    def _traced(self, request: _Request, arrays: list[jax.Array]) -> Any:
        decided, values, probabilities, options = request.arguments(arrays)
        if request.method == "evaluate":
            values = dict(zip(self._layer._model.root_variables, decided, strict=True)), *values
        method = getattr(self._layer, request.method)
        return method(*values, probabilities=probabilities, **options, **dict(request.options))

    def _check(self, request: _Request, arrays: list[jax.Array], result: Any) -> None:
        """Raises and warns as the JAX layer would have, had it not been traced."""
        if isinstance(result, Result) and np.all(np.asarray(result.status) == Status.SOLVED):
            return
        _, values, probabilities, _ = request.arguments(arrays)
        checked, plan = self._layer._prepared(values, probabilities)
        if isinstance(result, Result):
            in_users_terms(result.solution, checked, plan)()

    def __reduce__(self) -> tuple[Any, ...]:
        # Programs cannot be pickled.
        return _Runner, (self._layer,)


def _with_diagnostics_detached(result: Result) -> Result:
    plain = {name: jax.tree.map(torch.detach, getattr(result.solution, name)) for name in _DIAGNOSTICS}
    return dataclasses.replace(result, solution=dataclasses.replace(result.solution, **plain))


def _split(options: dict[str, Any]) -> tuple[dict[str, Any], tuple[tuple[str, Any], ...]]:
    """The options that are traced, so that a new value needs no new program, and the others. Numbers are checked."""
    plain = {name: value for name, value in options.items() if name != "warm_start" and not torch.is_tensor(value)}
    checked = Options.checked(plain.pop("method", PrimalDual()), **plain)
    traced = {name: value for name, value in options.items() if name not in _STATIC_OPTIONS}
    if "smoothing" in plain:
        traced["smoothing"] = checked.smoothing
    if "warm_start" in traced:
        # Training would otherwise keep the graph of every step before.
        traced["warm_start"] = jax.tree.map(
            lambda leaf: leaf.detach() if torch.is_tensor(leaf) else leaf, traced["warm_start"]
        )
    return traced, tuple((name, options[name]) for name in _STATIC_OPTIONS if name in options)


def _in_one_precision(decided: Sequence[Any], values: Sequence[Any], probabilities: Any) -> tuple[Any, ...]:
    """What is not a tensor takes the precision of the real tensors, or float64 if there are none."""
    given = [*decided, *values, probabilities]
    real = {each.dtype for each in given if torch.is_tensor(each) and each.is_floating_point()}
    single = bool(real) and torch.float64 not in real

    def converted(name: str, value: Any) -> Any:
        if torch.is_tensor(value):
            return value if value.layout == torch.strided else value.to_dense()
        with jax.enable_x64(True):
            return None if value is None else cast(as_dense(name, value), np.float32 if single else np.float64)

    return (
        [converted("A value of the decision", each) for each in decided],
        [converted(f"values[{index}]", each) for index, each in enumerate(values)],
        converted("probabilities", probabilities),
    )

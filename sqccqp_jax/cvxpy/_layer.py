"""`Layer`, a CVXPY problem as a JAX function of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import analysis
from .._jax.tracing import is_traced
from .._problem import Problem
from .._solution import Solution
from .._solve import solve_silently
from .._tree import Branching, Tree
from ._conic import canonicalise
from ._model import Model
from ._plan import Plan
from ._result import Result
from ._scoring import Score
from ._values import Values
from ._warnings import in_solvers_terms, in_users_terms


class Layer:
    """One scenario's CVXPY problem, as a differentiable function of its parameters that solves all scenarios.

    The layer optimises the expectation of the objective. CVXPY runs once, here, and a call is pure JAX.

    Args:
        problem: A DPP problem that needs no semidefinite cone.
        parameters: All of its parameters, in the order in which a call takes their values.
        variables: The variables whose values a call returns.
        first_stage: The variables that are chosen before the scenario is known. Without any there is one stage.
        in_expectation: The constraints that hold in expectation. The others hold in every scenario.
        stages: In place of `first_stage`, a list for each stage of the parameters revealed and the variables decided
            there. An unlisted parameter is known from the start, and an unlisted variable belongs to the last stage.
        parents: The tree of those stages, as in `Tree`. A scenario is a path through it.
        sparse: Whether to hold the matrices as `Sparse`. By default each stage takes the form that should be faster.

    Raises:
        ValueError: The problem is not DPP, has integer variables or such a cone, or a list does not fit it.

    Example:
        ```python
        order, sold, demand = cp.Variable(), cp.Variable(), cp.Parameter()
        scenario = cp.Problem(cp.Maximize(3 * sold - order), [sold <= order, sold <= demand])
        layer = Layer(scenario, parameters=[demand], variables=[order], first_stage=[order])
        (best,) = layer(jnp.array([10.0, 20.0, 30.0, 40.0])).variables  # 30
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
        self._model = Model.checked(
            problem, parameters, variables, first_stage, in_expectation, stages, parents, sparse
        )
        self._form = canonicalise(self._model)
        self._plans: dict[Any, Plan] = {}

    def __call__(
        self, *values: Float[ArrayLike, "..."], probabilities: Float[ArrayLike, "K"] | None = None, **options: Any
    ) -> Result:
        """Solves the problem. It works under any JAX transform.

        Args:
            *values: One for each parameter. A value with one more leading axis than its parameter differs by scenario,
                or by the nodes of its stage. With one stage that axis is a batch of problems, and leads every result.
            probabilities: The weight of each scenario or leaf, used as given. The default is 1/K.
            **options: The options of `solve`, such as `tol`, `smoothing` and `warm_start`.

        Raises:
            ValueError: A value is missing, has the wrong shape, or breaks an attribute of its parameter such as
                `nonneg`. A traced value that breaks one gives the status `INVALID_DATA` instead.

        Warns:
            SolverWarning: The status is not `SOLVED`, and the call is outside any transform.
        """
        checked, plan = self._prepared(values, probabilities)

        def solve(values: Values, warm_start: Solution | None) -> Result:
            solution, _ = solve_silently(plan.fill(values), warm_start=warm_start, **options)
            return plan.read(solution, values.probabilities)

        result = _over_batch(solve, checked, options.pop("warm_start", None))
        if not is_traced(result):
            in_users_terms(result.solution, checked, plan)()
        return result

    def problem(
        self, *values: Float[ArrayLike, "..."], probabilities: Float[ArrayLike, "K"] | None = None
    ) -> Problem | Tree:
        """The `Problem` that a call solves, or the `Tree` if there are more than two stages.

        It always minimises, and includes CVXPY's auxiliary variables.
        """
        checked, plan = self._prepared(values, probabilities)
        if any(checked.batched):
            raise ValueError("A Problem holds no batch. Pass one problem's values, or use jax.vmap(layer.problem)")
        return plan.fill(checked)

    def conflicts(
        self, *values: Float[ArrayLike, "..."], probabilities: Float[ArrayLike, "K"] | None = None
    ) -> tuple[Float[Array, "..."], ...]:
        """The amounts, least in their sum of squares, by which the constraints must give way for a point to meet them.

        There is an array for each of `problem.constraints`, which leads with the same axes as its dual. It is zero, to
        the solver's accuracy, except in the entries and scenarios that conflict. The attributes of variables and the
        domains of atoms never give way. All is NaN if they alone leave no point, or if this solve fails.
        """
        checked, plan = self._prepared(values, probabilities)
        solution = _over_batch(lambda values, _: plan.least_violation(values), checked, None)
        if not is_traced(solution):
            in_solvers_terms(solution, checked, plan)()
        return (jax.vmap(plan.relaxation.read) if any(checked.batched) else plan.relaxation.read)(solution)

    def evaluate(
        self,
        decision: Mapping[cp.Variable, Float[ArrayLike, "..."]],
        *values: Float[ArrayLike, "..."],
        probabilities: Float[ArrayLike, "K"] | None = None,
        **options: Any,
    ) -> Score:
        """Fixes each variable of the first stage at its value in `decision`, and solves each scenario by itself.

        The other arguments are those of a call. It needs two stages, and no constraint in expectation.
        """
        checked, plan = self._analysed("evaluate", values, probabilities)
        x, fits = plan.score.x(decision, checked.dtype)
        # The root's cost counts by the sum of the probabilities, but only once in each scenario's outcome.
        mass: Any = 1.0
        if checked.probabilities is not None:
            mass = checked.probabilities.sum()
            checked = checked._replace(probabilities=checked.probabilities / mass)
        problem: Any = plan.fill(checked)
        return plan.score.read(analysis.evaluate(problem, x, **options), x, fits, problem.first.cost.constant, mass)

    def evpi(
        self, *values: Float[ArrayLike, "..."], probabilities: Float[ArrayLike, "K"] | None = None, **options: Any
    ) -> Float[Array, ""]:
        """How much better the objective would be if every decision could wait for the scenario, as `analysis.evpi`."""
        checked, plan = self._analysed("evpi", values, probabilities, trees=True)
        return analysis.evpi(plan.fill(checked), **options)

    def vss(
        self, *values: Float[ArrayLike, "..."], probabilities: Float[ArrayLike, "K"] | None = None, **options: Any
    ) -> Float[Array, ""]:
        """How much worse the objective is if the first stage is decided for the mean values, as `analysis.vss`."""
        checked, plan = self._analysed("vss", values, probabilities)
        problem: Any = plan.fill(checked)
        return analysis.vss(problem, **options)

    def _analysed(
        self, name: str, values: Sequence[Any], probabilities: Any, trees: bool = False
    ) -> tuple[Values, Plan]:
        if (stages := self._model.last_stage + 1) == 1 or (stages > 2 and not trees):
            raise ValueError(f"{name} needs {'at least ' * trees}two stages, but the layer has {stages}")
        if self._model.in_expectation:
            raise ValueError(f"{name} solves each scenario by itself, which has no meaning with in_expectation")
        return self._prepared(values, probabilities, bare_root=True)

    def _prepared(self, values: Sequence[Any], probabilities: Any, bare_root: bool = False) -> tuple[Values, Plan]:
        checked = Values.checked(self._model, values, probabilities)
        if (key := (checked.revealed, checked.parents, bare_root)) not in self._plans:
            self._plans[key] = Plan(self._model, self._form, *key)
        return checked, self._plans[key]

    def __deepcopy__(self, _: Any) -> "Layer":
        # A layer never changes. CVXPY would give the copies of its variables new ids, by which it knows them.
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Plans hold compiled functions, which cannot be pickled.
        return vars(self) | {"_plans": {}}


def _over_batch(function: Callable[[Values, Any], Any], values: Values, warm_start: Any) -> Any:
    """Maps over the batch, if there is one. A warm start is one problem's, or has the same batch."""
    if not any(values.batched):
        return function(values, warm_start)
    size = len(values.arrays[values.batched.index(True)])
    lead = np.shape(warm_start.status) if isinstance(warm_start, Solution) else ()
    if lead not in ((), (size,)):
        raise ValueError(f"warm_start has a batch of shape {lead}, but the values have {size} problems")
    axes = tuple(0 if each else None for each in values.batched), 0 if lead else None
    mapped = jax.vmap(lambda arrays, start: function(values._replace(arrays=arrays), start), axes)
    return mapped(values.arrays, warm_start)

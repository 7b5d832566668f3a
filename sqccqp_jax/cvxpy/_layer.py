"""`Layer`, a CVXPY problem as a JAX function of its parameters."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
from jaxtyping import Array, ArrayLike, Float

from .._driver.diagnosis import Faults, warn_unless_solved
from .._jax.tracing import is_traced
from .._problem import Problem
from .._solution import Solution, SolverWarning, Status
from .._solve import solve_silently
from ._conic import canonicalise
from ._model import Model
from ._plan import Plan
from ._result import Result
from ._values import Values

_INFEASIBLE = f"The solve ended as {Status.INFEASIBLE.name}"


class Layer:
    """One scenario's CVXPY problem, as a differentiable function of its parameters that solves all scenarios.

    The layer optimises the expectation of the objective. CVXPY runs once, here, and a call is pure JAX.

    Args:
        problem: A DPP problem that needs no semidefinite cone.
        parameters: All of its parameters, in the order in which a call takes their values.
        variables: The variables whose values a call returns.
        first_stage: The variables that are chosen before the scenario is known. Without any there is one stage.
        in_expectation: The constraints that hold in expectation. The others hold in every scenario.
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
        sparse: bool | None = None,
    ) -> None:
        self._model = Model.checked(problem, parameters, variables, first_stage, in_expectation, sparse)
        self._form = canonicalise(self._model)
        self._plans: dict[Any, Plan] = {}

    def __call__(
        self, *values: Float[ArrayLike, "..."], probabilities: Float[ArrayLike, "K"] | None = None, **options: Any
    ) -> Result:
        """Solves the problem. It works under any JAX transform.

        Args:
            *values: One for each parameter. A value with one more leading axis than its parameter differs by scenario.
            probabilities: The weight of each scenario, used as given. The default is 1/K.
            **options: The options of `solve`, such as `tol`, `smoothing` and `warm_start`.

        Raises:
            ValueError: A value is missing, has the wrong shape, or breaks an attribute of its parameter such as
                `nonneg`. A traced value that breaks one gives the status `INVALID_DATA` instead.

        Warns:
            SolverWarning: The status is not `SOLVED`, and the call is outside any transform.
        """
        checked, plan = self._prepared(values, probabilities)
        solution, faults = solve_silently(plan.fill(checked), **options)
        result = plan.read(solution, checked.probabilities)
        if not is_traced(result) and int(result.status) == Status.INFEASIBLE:
            # The solver would speak of rows that the user has never seen.
            warnings.warn(f"{_INFEASIBLE}: {self._explain(checked, plan)}", SolverWarning, stacklevel=2)
        else:
            warn_unless_solved(solution, faults)
        return result

    def problem(self, *values: Float[ArrayLike, "..."], probabilities: Float[ArrayLike, "K"] | None = None) -> Problem:
        """The `Problem` that a call solves. It always minimises, and includes CVXPY's auxiliary variables."""
        checked, plan = self._prepared(values, probabilities)
        return plan.fill(checked)

    def conflicts(
        self, *values: Float[ArrayLike, "..."], probabilities: Float[ArrayLike, "K"] | None = None
    ) -> tuple[Float[Array, "..."], ...]:
        """The amounts, least in their sum of squares, by which the constraints must give way for a point to meet them.

        There is an array for each of `problem.constraints`, with a scenario axis where its dual has one. It is zero, to
        the solver's accuracy, except in the entries and scenarios that conflict. The attributes of variables and the
        domains of atoms never give way. All is NaN if they alone leave no point, or if this solve fails.
        """
        checked, plan = self._prepared(values, probabilities)
        solution, faults = self._least_violation(checked, plan)
        warn_unless_solved(solution, faults)
        return plan.relaxation.read(solution)

    def _least_violation(self, values: Values, plan: Plan) -> tuple[Solution, Callable[[], Faults]]:
        # Probabilities do not change what is feasible, unless a constraint is in expectation.
        values = values if self._model.in_expectation else values._replace(probabilities=None)
        return solve_silently(plan.fill_relaxation(values))

    def _explain(self, values: Values, plan: Plan) -> str:
        solution, _ = self._least_violation(values, plan)
        if int(solution.status) == Status.INFEASIBLE:
            return "the attributes of the variables and the domains of the atoms leave no point."
        if int(solution.status) not in (Status.SOLVED, Status.INACCURATE):
            return "no point meets the constraints. Check them for one scenario at a time."
        return plan.relaxation.describe(solution)

    def _prepared(self, values: Sequence[Any], probabilities: Any) -> tuple[Values, Plan]:
        checked = Values.checked(self._model, values, probabilities)
        if (key := (checked.random, checked.scenarios)) not in self._plans:
            self._plans[key] = Plan(self._model, self._form, *key)
        return checked, self._plans[key]

    def __getstate__(self) -> dict[str, Any]:
        # Plans hold compiled functions, which cannot be pickled.
        return vars(self) | {"_plans": {}}

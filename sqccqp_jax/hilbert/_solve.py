"""`solve`, for problems given as operators."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._driver.diagnosis import warn_unless_solved
from .._driver.entry import solve_with
from .._driver.frontend import Frontend, Parts, Stages
from .._driver.options import Options
from .._driver.validation import warn_of_truncation
from .._jax.records import record
from .._kkt.layout import FlatLayout
from .._kkt.stage import StageRows, Variables
from .._kkt.system import Units
from .._methods.method import Method
from .._methods.primal_dual import PrimalDual
from .._solution import Duals, Solution
from ._backend import OperatorStage
from ._build import Faults, build, operator_units
from ._flatten import FlatProblem, flatten
from ._problem import Stage

_HINT = "Conjugate gradients may also have failed: raise `cg_max_iter`, or give a definite preconditioner"


def solve(
    first: Stage,
    second: Stage | None = None,
    probabilities: Float[ArrayLike, "K"] | None = None,
    *,
    method: Method = PrimalDual(),  # noqa: B008 (immutable)
    cg_max_iter: int = 500,
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    smoothing: ArrayLike | None = None,
    warm_start: Solution | None = None,
    mesh: jax.sharding.Mesh | None = None,
    verbose: bool | Callable[[str], object] = False,
) -> Solution:
    """Minimises the first stage's cost plus the expected cost of the second. It works under any JAX transform.

    Args:
        first: The stage that is decided before the scenario is known.
        second: The stage that is decided in each scenario, if there is one.
        probabilities: 1/K each by default, and used as given.
        method: As in `sqccqp_jax.solve`.
        cg_max_iter: The limit on the steps of each solve by conjugate gradients. A solve that reaches it is never used.
        tol: As in `sqccqp_jax.solve`. Residuals are measured in the norms of the spaces.
        max_iter: As in `sqccqp_jax.solve`.
        smoothing: As in `sqccqp_jax.solve`.
        warm_start: The solution of a similar problem in the same spaces.
        mesh: Devices to spread the scenarios over.
        verbose: As in `sqccqp_jax.solve`.

    Returns:
        A solution whose `x` is a vector of the first space, and whose `y` is one of the second with a leading scenario
        axis on each array. `duals.first` and `duals.second` are the constraints' multipliers, of shapes (m1,) and
        (K, m2). Without a second stage, `y` and `duals.second` are None.

    Raises:
        ValueError: A vector, or the result of a function, does not belong to its space.

    Warns:
        SolverWarning: The status is not `SOLVED`, and the call is outside any transform.
    """
    options = Options.checked(method, tol, max_iter, smoothing, mesh, verbose)
    if operator.index(cg_max_iter) < 1:
        raise ValueError(f"cg_max_iter must be at least 1, got {cg_max_iter}")
    problem = flatten(first, second, probabilities)
    warn_of_truncation(problem)
    solution = solve_with(_Vectors(), (problem, cg_max_iter), problem.stages[0].packing.dtype, options, warm_start)
    warn_unless_solved(solution, lambda: _faults(problem).items(), _HINT)
    return solution


@jax.jit
def _faults(problem: FlatProblem) -> Faults:
    return build(problem, 1)[1]


@record
class _Vectors(Frontend):
    """The front end for problems given as operators, each with its limit on conjugate gradients."""

    has_kernels = False

    def build(self, problem: tuple[FlatProblem, int]) -> Stages:
        return build(*problem)[0]

    def calibrate(self, layout: FlatLayout) -> tuple[Units, Bool[Array, ""]]:
        return operator_units(layout), jnp.isfinite(layout.stages[0].constant[0])

    def present(self, problem: Any, stages: tuple[Any, ...], parts: Parts) -> tuple[PyTree, PyTree | None, Duals]:
        (x, *y), (first, *second) = map(_projected, stages, parts[0]), parts[1]
        duals = Duals(first.general[0], second[0].general if y else None)
        packings = [stage.packing for stage in problem[0].stages]
        return packings[0].unpack(x[0]), packings[1].unpack(y[0]) if y else None, duals

    def absorb(self, problem: Any, stages: tuple[Any, ...], x: PyTree, y: PyTree | None, duals: Any) -> Parts:
        v = [
            _projected(s, flat.packing.pack(part))
            for s, flat, part in zip(stages, problem[0].stages, (x, y), strict=False)
        ]
        general = duals.first[None], duals.second
        return v, [StageRows(rows, *[jnp.zeros_like(part)] * 2) for rows, part in zip(general, v, strict=False)]


def _projected(stage: OperatorStage, v: Variables) -> Variables:
    """Πv, with no derivative where a failed solve has left NaN."""
    failed = jnp.isnan(v)
    return jnp.where(failed, jnp.nan, stage.metric.project(jnp.where(failed, 0, v)))

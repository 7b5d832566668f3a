"""`solve`, for control problems."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._driver.diagnosis import warn_unless_solved
from .._driver.entry import solve_with
from .._driver.frontend import Frontend, Parts, Stages, name_duals, unname_duals
from .._driver.options import Options
from .._driver.validation import warn_of_truncation
from .._jax.records import record
from .._kkt.layout import FlatLayout
from .._kkt.stage import StageRows
from .._kkt.system import Units
from .._methods.method import Method
from .._methods.primal_dual import PrimalDual
from .._native.regions import in_region
from .._solution import Duals, Solution, StageDuals
from ._discretise import discretise
from ._problem import Multipliers, Stage, Trajectory
from ._riccati import RiccatiStage
from ._sample import Sampled, faults, sample, standardise, usable
from ._units import control_units

_LAST_RESORT = "`tol`, `smoothing` or a method's setting is out of range, or the dynamics overflow or are too stiff"


def solve(
    first: Stage,
    second: Stage | None = None,
    probabilities: Float[ArrayLike, "K"] | None = None,
    *,
    steps: int | tuple[int, int],
    method: Method = PrimalDual(),  # noqa: B008 (immutable)
    tol: ArrayLike | None = None,
    max_iter: int | None = None,
    smoothing: ArrayLike | None = None,
    warm_start: Solution | None = None,
    mesh: jax.sharding.Mesh | None = None,
    verbose: bool | Callable[[str], object] = False,
) -> Solution:
    """Minimises the first stage's cost plus the expected cost of the second. It works under any JAX transform.

    Args:
        first: The stage whose controls are chosen before the scenario is known.
        second: The stage whose controls are chosen in each scenario, if there is one.
        probabilities: 1/K each by default, and used as given.
        steps: The static number of equal time steps in each stage, or a pair. The error falls with its square.
        method: As in `sqccqp_jax.solve`.
        tol: As in `sqccqp_jax.solve`. It applies to the discretised problem.
        max_iter: As in `sqccqp_jax.solve`.
        smoothing: As in `sqccqp_jax.solve`. A pointwise bound has one barrier term for each step.
        warm_start: The solution of a similar problem with the same dimensions and steps.
        mesh: Devices to spread the scenarios over.
        verbose: As in `sqccqp_jax.solve`.

    Returns:
        A solution whose `x` and `y` are each a `Trajectory`, and whose `duals.first` and `duals.second` are
        `Multipliers`. Without a second stage, `y` and `duals.second` are None.

    Raises:
        ValueError: A coefficient has the wrong shape, or `steps` is below 1.

    Warns:
        SolverWarning: The status is not `SOLVED`, and the call is outside any transform.
    """
    options = Options.checked(method, tol, max_iter, smoothing, mesh, verbose)
    problem = sample(first, second, probabilities, steps)
    warn_of_truncation(problem)
    problem = standardise(problem)
    solution = solve_with(_Paths(), problem, problem.times[0].dtype, options, warm_start)
    warn_unless_solved(solution, lambda: [*_faults(problem).items(), (_LAST_RESORT, True)])
    return solution


def _is_valid(problem: Sampled) -> Bool[Array, ""]:
    return ~jnp.concatenate([bad for _, bad in faults(problem)]).any()


@jax.jit
def _faults(problem: Sampled) -> OrderedDict[str, Bool[Array, "#K"]]:
    return OrderedDict(faults(problem))


@record
class _Paths(Frontend):
    """The front end for control problems."""

    def build(self, problem: Sampled) -> Stages:
        return discretise(usable(problem), in_region(_is_valid, jax.lax.stop_gradient(problem)))

    def calibrate(self, layout: FlatLayout) -> tuple[Units, Bool[Array, ""]]:
        # Invalid coefficients have left a NaN in the constant, and any overflow survives a sum.
        leaves = jax.tree.leaves([(stage.constant, stage.A) for stage in layout.stages])
        return control_units(layout), jnp.isfinite(layout.devices.sum(sum(leaf.sum() for leaf in leaves)))

    def present(
        self, problem: Sampled, stages: tuple[Any, ...], parts: Parts
    ) -> tuple[Trajectory, Trajectory | None, Duals]:
        (x, *y), (first, *second) = parts[0], map(_multipliers, stages, parts[1])
        return (
            Trajectory(problem.times[0], *stages[0].grid.split(x[0])),
            Trajectory(problem.times[1], *stages[1].grid.split(y[0])) if y else None,
            Duals(jax.tree.map(lambda leaf: leaf[0], first), second[0] if y else None),
        )

    def absorb(
        self, problem: Sampled, stages: tuple[Any, ...], x: Trajectory, y: Trajectory | None, duals: Any
    ) -> Parts:
        x, first = jax.tree.map(lambda leaf: leaf[None], (x, duals.first))
        v = [stage.grid.join(path.states, path.controls) for stage, path in zip(stages, (x, y), strict=False) if path]
        return v, list(map(_rows, stages, (first, duals.second)))


def _multipliers(stage: RiccatiStage, rows: StageRows) -> Multipliers:
    named = name_duals(stage, rows)
    (state_lower, control_lower), (state_upper, control_upper) = map(stage.grid.split, (named.lower, named.upper))
    costates = named.eq.reshape(state_lower.shape)
    return Multipliers(named.quad, costates, state_lower, state_upper, control_lower, control_upper)


def _rows(stage: RiccatiStage, duals: Multipliers) -> StageRows:
    lower = stage.grid.join(duals.state_lower, duals.control_lower)
    upper = stage.grid.join(duals.state_upper, duals.control_upper)
    costates = jax.lax.collapse(duals.costates, 1, 3)
    return unname_duals(stage, StageDuals(costates, costates[:, :0], duals.constraints, lower, upper))

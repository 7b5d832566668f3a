"""The two versions of Algorithm 1, which differ only in γ and β."""

import abc
import dataclasses
import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._jax.records import record
from ..._kkt.scales import Scaler
from ..._kkt.system import System
from ..._solution import Status
from ..method import Method, Outcome
from ..request import Request
from . import constants
from .path import Parameters, follow
from .start import find_start, first_mu


class _PathFollowing(Method):
    gamma: ArrayLike | None
    beta: ArrayLike
    theta: ArrayLike
    mu0: ArrayLike | None
    x0: Float[ArrayLike, "n1"] | None

    _by_scenario = True

    @abc.abstractmethod
    def _reduction(self, system: System) -> ArrayLike:
        """γ."""

    def _run(self, system: System, request: Request) -> Outcome:
        if system.has_cones or system.stages[-1].E is not None:
            raise ValueError(f"{type(self).__name__} takes no cones and no rows in expectation. Use PrimalDual")
        if len(system.stages) > 2:
            raise ValueError(f"{type(self).__name__} takes at most two stages, and not a deeper Tree. Use PrimalDual")
        scaler = Scaler.of(system)
        mu0 = first_mu(system, scaler, request) if self.mu0 is None else self.mu0
        given = {"gamma": self._reduction(system), "beta": self.beta, "theta": self.theta, "mu0": mu0}
        parameters = Parameters(**{name: _checked(name, value, (), system) for name, value in given.items()})
        x0 = None if self.x0 is None else _checked("x0", self.x0, (system.stages[0].size,), system)

        system = dataclasses.replace(system, valid=system.valid & parameters.in_range())
        outcome = follow(system, scaler, request, parameters, find_start(system, scaler, request, parameters.mu0, x0))
        return dataclasses.replace(outcome, status=jnp.where(system.valid, outcome.status, Status.INVALID_DATA))

    def __post_init__(self) -> None:
        # JAX rebuilds a method around tracers and placeholders, such as the integers of `in_axes`, so only floats are
        # judged here. Any other setting that is out of range gives `INVALID_DATA`.
        for name, top in {"gamma": 1, "beta": 1, "theta": 1, "mu0": math.inf}.items():
            value, closed = getattr(self, name), name == "theta"
            if isinstance(value, float) and not (0 < value < top or (closed and value == top)):
                raise ValueError(f"{name} must lie in (0, {top}{']' if closed else ')'}, got {value}")


def _checked(name: str, value: ArrayLike, shape: tuple[int, ...], system: System) -> Array:
    array = jnp.asarray(value, system.dtype)
    if array.shape != shape:
        raise ValueError(f"method.{name} has shape {array.shape}, but should have shape {shape}")
    return array


@record
class LongStep(_PathFollowing):
    """Algorithm 1 with a constant γ: few values of μ, and several Newton steps for each.

    An iteration is one value of μ. New values of the settings do not recompile.

    Attributes:
        gamma: The factor on μ in each iteration, in (0, 1).
        beta: The proximity δ to reach at each μ, in (0, 1).
        theta: The step length, in (0, 1]. A step that does not lower η enough is shortened by a line search.
        mu0: The first μ. The default comes from the scale of the data, or from how good the `warm_start` is.
        x0: The first x. If it is absent or not strictly feasible, the solver starts on the central path at `mu0`.
    """

    gamma: ArrayLike = 0.1
    beta: ArrayLike = 1 / 6
    theta: ArrayLike = 1.0
    mu0: ArrayLike | None = None
    x0: Float[ArrayLike, "n1"] | None = None

    def _reduction(self, system: System) -> ArrayLike:
        return self.gamma

    def _iteration_limit(self, system: System) -> int:
        return constants.LONG_STEP_MAX_ITER


@record
class ShortStep(_PathFollowing):
    """Algorithm 1 with γ so near 1 that one full Newton step for each μ keeps δ ≤ β.

    It has the best known bound on Newton steps, and takes by far the most. The settings are those of `LongStep`, but
    `gamma` defaults to 1 − 0.1/√ν, where ν counts the inequalities and finite bounds of all scenarios and of x.
    """

    gamma: ArrayLike | None = None
    beta: ArrayLike = (2 - math.sqrt(3)) / 2
    theta: ArrayLike = 1.0
    mu0: ArrayLike | None = None
    x0: Float[ArrayLike, "n1"] | None = None

    def _reduction(self, system: System) -> ArrayLike:
        return (
            1 - constants.SHORT_STEP_SIGMA / jnp.sqrt(jnp.maximum(system.degree, 1))
            if self.gamma is None
            else self.gamma
        )

    def _iteration_limit(self, system: System) -> int:
        most_rows = max(system.b.size * system.devices.count, 1)
        return math.ceil(constants.SHORT_STEP_RANGE * math.sqrt(most_rows) / constants.SHORT_STEP_SIGMA)

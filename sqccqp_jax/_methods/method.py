"""What every method returns."""

import abc
import functools
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._jax.records import record
from .._jax.workarounds import Appended
from .._kkt.layout import Pair, Scalar
from .._kkt.system import Point, System
from .._solution import BLANK, HISTORY_COLUMNS, History, Status
from .active_set import ActiveSet
from .reports import send_row
from .request import Request
from .termination import Errors, Measurement

RUNNING = -1
"""The status of a solve that has not ended."""
SOLUTIONS = (Status.SOLVED, Status.INACCURATE)
"""The statuses that have derivatives."""
WITH_POINT = (*SOLUTIONS, Status.MAX_ITERATIONS, Status.NUMERICAL_ERROR)
WITH_CERTIFICATE = (Status.INFEASIBLE, Status.UNBOUNDED)


def is_among(status: Array, statuses: tuple[Status, ...]) -> Array:
    return functools.reduce(jnp.logical_or, (status == member for member in statuses))


def first_that_holds(verdicts: dict[Status, Bool[Array, ""]], otherwise: ArrayLike = RUNNING) -> Int[Array, ""]:
    """The first status whose condition is true."""
    status = jnp.asarray(otherwise)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, int(verdict), status)
    return status


@record
class Log:
    """The history so far. Its last entry is that of iteration `iterations`."""

    table: Appended
    iterations: Int[Array, ""]

    @property
    def history(self) -> History:
        table = self.table.array
        return History(jnp.where((jnp.arange(len(table))[:, None] > self.iterations) | jnp.isnan(table), BLANK, table))

    def add(self, request: Request, at: Measurement, **others: ArrayLike) -> "Log":
        """Adds the next entry. `others` are further columns of `History`."""
        system, errors, index = at.scales.system, at.errors, self.iterations + 1
        entry = dict(
            objective=at.objective, primal_residual=errors.primal, dual_residual=errors.dual, gap=errors.gap, **others
        )
        row = jnp.stack([jnp.asarray(entry.get(name, jnp.nan), system.dtype) for name in HISTORY_COLUMNS])
        if request.report is not None:
            send_row(request.report, system.devices.is_first() & request.live, index, row, tuple(entry))
        return Log(Appended(self.table.array.at[index].set(row, mode="drop")), index)


@record
class Outcome:
    point: Point
    """The best iterate."""
    objective: Scalar
    errors: Errors
    active_set: ActiveSet
    certificate: Pair
    """v and λ of a Farkas certificate of value 1, or as v a ray of slope −1. The status says if it is either."""
    status: Int[Array, ""]
    log: Log

    @classmethod
    def blank(cls, system: System, request: Request) -> "Outcome":
        """That of a solve which has not begun."""
        slack, cones = system.cones.cold_start(jnp.ones_like(system.b))
        point = Point(jnp.zeros_like(system.q), slack, jnp.zeros_like(slack), cones)
        nan = jnp.full((), jnp.nan, system.dtype)
        log = Log(Appended(jnp.zeros((request.max_iter + 1, len(HISTORY_COLUMNS)), system.dtype)), jnp.asarray(-1))
        return cls(
            point,
            nan,
            Errors(nan, nan, nan, nan),
            ActiveSet.unknown(system),
            Pair(point.v, point.dual),
            jnp.asarray(RUNNING),
            log,
        )

    def is_near(self, tol: Scalar) -> Bool[Array, ""]:
        """Whether the point is good enough for `INACCURATE`."""
        return self.errors.worst <= jnp.sqrt(tol)


class Method(abc.ABC):
    """An algorithm for `solve`: `PrimalDual`, `LongStep` or `ShortStep`."""

    _by_scenario: ClassVar[bool] = False
    """Whether it must eliminate by scenario, even where the extensive form is less work."""

    @abc.abstractmethod
    def _iteration_limit(self, system: System) -> int:
        """The default of `max_iter`."""

    @abc.abstractmethod
    def _run(self, system: System, request: Request) -> Outcome:
        """Solves a system whose data is valid, and returns at once if it is not. It is never differentiated."""

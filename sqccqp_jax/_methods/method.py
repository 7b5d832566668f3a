"""What every method takes and returns."""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._newton.staged import Staged
from .._newton.system import Point, Scalar, System
from .._pytree import record, static
from .._solution import History
from .termination import Errors

RUNNING = -1
"""The status of a solve that has not ended."""


@record
class Request:
    """What is asked of a method."""

    tol: Scalar
    floor: Staged | None
    """The product s·λ to end at in each row, if it is not zero."""
    start: Point | None
    """A guess at the solution. Its slacks mean nothing, and it may hold NaN."""
    max_iter: int = static()
    report: Callable[[str], object] | None = static(default=None)
    """Takes each line of the iteration table."""


@record
class Log:
    """The history so far. Its last entry is that of iteration `iterations`."""

    history: History
    iterations: Int[Array, ""]

    @classmethod
    def empty(cls, system: System, request: Request) -> "Log":
        blank = jnp.full(request.max_iter + 1, jnp.nan, system.dtype)
        return cls(History(**{field.name: blank for field in dataclasses.fields(History)}), jnp.asarray(-1))

    def add(self, request: Request, objective: Scalar, errors: Errors, **others: Scalar | float) -> "Log":
        """Adds the next entry. `others` are further fields of `History`."""
        index = self.iterations + 1
        entry = {"objective": objective, "primal_residual": errors.primal, "dual_residual": errors.dual, "gap": errors.gap}
        entry |= {name: jnp.asarray(value, objective.dtype) for name, value in others.items()}
        if (report := request.report) is not None:
            jax.debug.callback(lambda index, *values: _print_row(report, int(index), dict(zip(entry, values, strict=True))), index, *entry.values())
        columns = {name: getattr(self.history, name).at[index].set(value) for name, value in entry.items()}
        return Log(dataclasses.replace(self.history, **columns), index)


def _print_row(report: Callable[[str], object], index: int, entry: dict[str, Array]) -> None:
    objective = float(entry.pop("objective"))
    if index == 0:
        report(f"{'iter':>5} {'objective':>16}" + "".join(f" {name.split('_')[0]:>9}" for name in entry))
    report(f"{index:>5} {objective:>16.8e}" + "".join(f" {float(value):>9.2e}" for value in entry.values()))


@record
class Outcome:
    point: Point
    """The best iterate, or for `INFEASIBLE` and `UNBOUNDED` the iterate that is a certificate."""
    status: Int[Array, ""]
    errors: Errors
    log: Log


class Method(abc.ABC):
    """An algorithm for `solve`: `PrimalDual`, `LongStep` or `ShortStep`."""

    @abc.abstractmethod
    def _iteration_limit(self, system: System) -> int:
        """The default of `max_iter`."""

    @abc.abstractmethod
    def _run(self, system: System, request: Request) -> Outcome:
        """Solves a system whose data is valid, and returns at once if it is not. It is never differentiated."""

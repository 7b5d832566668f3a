"""The iteration table that `verbose` asks for."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._solution import HISTORY_COLUMNS

Report = Callable[[str], object]
"""Takes each line."""


def send_row(
    report: Report, wanted: Bool[Array, ""], index: Int[Array, ""], row: Float[Array, "columns"], names: Sequence[str]
) -> None:
    """Has the columns of these names reported, as the program runs."""
    columns = np.array([HISTORY_COLUMNS.index(name) for name in names])
    message = jnp.concatenate([jnp.asarray(part, row.dtype) for part in ([wanted], [index], columns, row[columns])])
    _call_back(report, message)


def _call_back(report: Report, message: Float[Array, "_"]) -> None:
    """JAX would call back for each member of a `vmap` without saying which, so this sends the batch whole."""

    @jax.custom_batching.custom_vmap
    def send(messages: Float[Array, "*batch _"]) -> None:
        jax.debug.callback(functools.partial(_report_rows, report), messages)

    send.def_vmap(lambda size, batched, messages: (send(messages), None))
    send(message)


def _report_rows(report: Report, messages: Float[Array | np.ndarray, "*batch _"]) -> None:
    """Under `vmap` a line begins with its member's index, the outermost axis first."""
    messages, headed = np.asarray(messages), False
    batch = messages.shape[:-1]
    width = max(len("member"), len(_label(batch)))
    for member in map(tuple, np.argwhere(messages[..., 0]).tolist()):
        _, index, *rest = messages[member].tolist()
        (_, *columns), (objective, *others) = rest[: len(rest) // 2], rest[len(rest) // 2 :]
        title, label = (f"{text:>{width}} " if batch else "" for text in ("member", _label(member)))
        if index == 0 and not headed:
            names = (HISTORY_COLUMNS[int(column)].split("_")[0] for column in columns)
            report(f"{title}{'iter':>5} {'objective':>16}" + "".join(f" {name:>9}" for name in names))
            headed = True
        report(f"{label}{int(index):>5} {objective:>16.8e}" + "".join(f" {value:>9.2e}" for value in others))


def _label(member: tuple[int, ...]) -> str:
    return ",".join(map(str, member))

"""The weight of each row's barrier on the primal-dual method's central path.

A row whose multiplier is far above the others' sits far closer to its limit, and blocks every step. Weighting its
barrier by a power of that ratio keeps it clear. Such rows are the first stage's, whose multipliers are about K times
a scenario's, and those of the few scenarios that hem x in.
"""

import jax.numpy as jnp

from .._newton.layout import RowVector
from .._newton.system import System

_FIRST_STAGE_POWER = 0.75
"""1 is best when recourse is complete, and about 0 when it is not."""
_SCENARIO_POWER = 0.9
"""Below 1, or weights and multipliers would feed each other."""
_LEAST = 0.1
"""A scenario weighs at least as its probability does, but a rare one may still bind."""


def emphasis(system: System, dual: RowVector | None = None) -> RowVector:
    """The weights at these multipliers, or at the start. They are 0 in rows without a slack."""
    count = system.stages[-1].count * system.devices.count
    weights = [jnp.full((1, 1), count**_FIRST_STAGE_POWER, system.dtype)]
    for stage in system.stages[1:]:
        weight = jnp.where(stage.weight > 0, count * stage.weight / system.devices.sum(stage.weight.sum()), _LEAST)
        if dual is not None:
            load = system.split_rows(jnp.abs(dual) * system.units.rows)[1].general.sum(axis=1, keepdims=True)
            weight = jnp.fmax(weight, (count * load / system.devices.sum(load.sum())) ** _SCENARIO_POWER)
        weights.append(weight)
    # They need not be exact, and in float32 XLA stores half as much.
    rough = system.join_rows([weight.astype(jnp.float32)] * 3 for weight in weights)
    return jnp.where(system.barrier, rough, 0).astype(system.dtype)

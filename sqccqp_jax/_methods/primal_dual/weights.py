"""The weights ω of the central path, on which s·λ = μ ω.

A row whose multiplier is far above the others' sits far closer to its boundary, and blocks every step. Weighting it by
a power of that ratio keeps it clear. Such rows are the first stage's, whose multipliers are about K times a scenario's,
and those of the few scenarios that hem x in. A rare scenario weighs little, so that it converges with the others.
"""

import jax.numpy as jnp

from ..._kkt.layout import RowVector
from ..._kkt.system import System


def path_weights(system: System, dual: RowVector | None = None) -> RowVector:
    """At these multipliers, or by probability alone. They are 0 in rows without a slack."""
    settings, count = system.settings, system.scenario_count
    weights = [jnp.full((1, 1), count**settings.first_stage_power, system.dtype)]
    for stage in system.stages[1:]:
        share = stage.probability / system.devices.sum(stage.probability.sum())
        weight = jnp.where(stage.probability > 0, count * share, settings.least_weight)
        if dual is not None and settings.load_power:
            load = system.split_rows(jnp.abs(dual) * system.units.rows)[1].general.sum(axis=1, keepdims=True)
            weight = jnp.fmax(weight, (count * load / system.devices.sum(load.sum())) ** settings.load_power)
        weights.append(weight)
    return jnp.where(system.inequality, system.by_scenario(weights).rows, 0)

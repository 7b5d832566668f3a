"""Moving a solution on by one step, to start the next solve of a receding horizon from it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._solution import Solution

Path = Float[Array, "*K times size"]

_FADE = 4
"""A point at the share t of the horizon moves by 1 − t⁴ steps."""
_AT_NODES = {"states", "costates", "state_lower", "state_upper"}
_ON_STEPS = {"controls", "control_lower", "control_upper"}


@jax.jit
def shift(solution: Solution) -> Solution:
    """A `warm_start` for the same problem one step later. It is a guess, and no solution of any problem.

    Each path and its multipliers move one step earlier. The end of the horizon stays where it is, since the final cost
    and not the past shapes it. If the second stage `continues` the first, the first takes over the mean of the
    scenarios' first steps. The `times` stay as they are.

    Args:
        solution: One from `solve`, or a batch of them.
    """
    x, y, first, second = solution.x, solution.y, solution.duals.first, solution.duals.second
    continues: Any = False
    if y is not None and (x.states.shape[-1], x.controls.shape[-1]) == (y.states.shape[-1], y.controls.shape[-1]):
        continues = (y.times[..., 0] == x.times[..., -1])[..., None, None]

    def moved(paths: Any, later: Any = None, pooled: Any = None) -> Any:
        def one(name: str) -> Path:
            path = getattr(paths, name)
            if later is None or continues is False:
                return _faded(path)
            taken_over = pooled(getattr(later, name)[..., int(name in _AT_NODES), :], axis=-2, keepdims=True)
            return jnp.where(continues, jnp.concatenate([path[..., 1:, :], taken_over], axis=-2), _faded(path))

        return paths and dataclasses.replace(
            paths, **{name: one(name) for name in vars(paths).keys() & (_AT_NODES | _ON_STEPS)}
        )

    # The second stage's multipliers include the probabilities, so their sum is a mean.
    duals = dataclasses.replace(solution.duals, first=moved(first, second, jnp.sum), second=moved(second))
    return dataclasses.replace(solution, x=moved(x, y, jnp.mean), y=moved(y), duals=duals)


def _faded(path: Path) -> Path:
    count = path.shape[-2]
    share = 1 - (jnp.arange(count - 1, dtype=path.dtype)[:, None] / max(count - 1, 1)) ** _FADE
    return path.at[..., :-1, :].add(jax.lax.broadcast_to_rank(share, path.ndim) * jnp.diff(path, axis=-2))

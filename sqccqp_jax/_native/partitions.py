"""A batch in a program for several devices. XLA cannot split a foreign call, so each device is given its share."""

from collections.abc import Callable, Sequence

import jax
from jaxtyping import Array

from .plan.control import Vmap

_SHARES = "sqccqp_shares"


def partitioned(
    function: Callable[..., Sequence[Array]], devices: int, vmaps: Sequence[Vmap], *given: Array
) -> list[Array]:
    """`function(*given, vmaps=vmaps)`, whose results lead with the batch axes.

    A lowering cannot see how its arguments are sharded. The first axis that divides is split in the order of the
    devices, which is how a sharded batch lies already.
    """
    level = next((level for level, vmap in enumerate(vmaps) if vmap.size % devices == 0), None)
    if level is None:
        return list(function(*given, vmaps=vmaps))
    shares = [vmap._replace(size=vmap.size // devices) if at == level else vmap for at, vmap in enumerate(vmaps)]

    def spec(index: int) -> jax.P:
        if (axis := vmaps[level].axes[index]) is None:
            return jax.P()
        for outer in reversed(vmaps[:level]):
            axis += (mapped := outer.axes[index]) is not None and mapped <= axis
        return jax.P(*[None] * axis, _SHARES)

    mesh = jax.sharding.AbstractMesh((devices,), (_SHARES,), (jax.sharding.AxisType.Auto,))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.shard_map(
            lambda *share: list(function(*share, vmaps=shares)),
            in_specs=tuple(map(spec, range(len(given)))),
            out_specs=jax.P(*[None] * level, _SHARES),
            check_vma=False,
        )(*given)

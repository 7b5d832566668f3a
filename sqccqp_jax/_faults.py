"""What is wrong with the values of a problem's data, in a form that can leave a jit."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ._pytree import record, static


@record
class Faults:
    causes: tuple[str, ...] = static()
    by_scenario: tuple[bool, ...] = static()
    first: Int[Array, "causes"]
    """For each cause, the first scenario that has it, or −1."""

    @classmethod
    def of(cls, found: Mapping[str, Bool[Array, "*K"]]) -> "Faults":
        """From a flag for each possible cause, or one for each scenario. Earlier causes are reported first."""
        first = [jnp.where(bad, jnp.arange(bad.size).reshape(bad.shape), bad.size).min() for bad in found.values()]
        first = [jnp.where(index < bad.size, index, -1) for index, bad in zip(first, found.values(), strict=True)]
        return cls(tuple(found), tuple(bad.ndim > 0 for bad in found.values()), jnp.array(first, int))

    def none(self) -> Bool[Array, ""]:
        return (self.first < 0).all()

    def describe(self) -> str:
        """The first fault. The values must be concrete."""
        for cause, by_scenario, scenario in zip(self.causes, self.by_scenario, self.first.tolist(), strict=True):
            if scenario >= 0:
                return f"{cause} in scenario {scenario}" if by_scenario else cause
        return "the data is not valid"

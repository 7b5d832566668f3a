"""What a packed stage's factorisation leaves."""

from typing import NamedTuple

from ..._jax.devices import Devices
from ..._jax.records import record, static
from ..._native.windows import Window


class PackedSchur(NamedTuple):
    """A `SchurComplement`, as its lower triangle."""

    columns: tuple[int, ...]
    triangle: Window


@record
class PackedFactor:
    entries: Window
    """In an order that the stage knows."""
    schur: Window | None = None
    columns: tuple[int, ...] = static(default=())

    def schur_complement(self, devices: Devices) -> PackedSchur:
        return PackedSchur(self.columns, devices.sum(self.schur))

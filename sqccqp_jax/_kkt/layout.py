"""The stages as one extensive form: its flat vectors, with their reductions, linear maps and elimination."""

from .._cones.product import Place, Product
from .._jax.records import record
from .._settings import Settings, settings_for
from .elimination import LARGEST_W_POWER, Elimination
from .extensive import ExtensiveForm
from .flat import Pair, RowVector, Scalar, Vector
from .maps import Maps, QuadraticDuals, QuadraticJacobians
from .packed import PackedStage, pack_stages

__all__ = ["FlatLayout", "Pair", "QuadraticDuals", "QuadraticJacobians", "RowVector", "Scalar", "Vector"]
__all__ += ["LARGEST_W_POWER"]


@record
class FlatLayout(Maps, Elimination):
    @property
    def settings(self) -> Settings:
        return settings_for(self.dtype)

    @property
    def scenario_count(self) -> int:
        """The leaves, over all devices."""
        return self.stages[-1].count * self.devices.count

    @property
    def has_cones(self) -> bool:
        return any(stage.cones for stage in self.stages)

    @property
    def plannable(self) -> bool:
        """Whether a plan can do its work, as it cannot across devices or with a user's operators."""
        return not self.devices.axes and all(stage.has_kernels for stage in self.stages)

    @property
    def cones(self) -> Product:
        """Without frames."""
        places = []
        for index, (stage, start) in enumerate(zip(self.stages, self.row_starts, strict=False)):
            row = stage.first_cone_row
            for cone in stage.cones.kinds:
                places.append(Place(cone, index, row, start + row * stage.count, stage.count))
                row += len(cone.table.owner)
        return Product(tuple(places), (None,) * len(places))

    def in_frame(self, cones: Product) -> "FlatLayout":
        """With the cones' rows in their frames. Stages that have kept their plain form are in that."""
        stages = [s.unpacked() if isinstance(s, PackedStage) else s for s in self.stages]
        if self.has_cones:
            for index, stage in enumerate(stages):
                stages[index] = stage.in_frame(cones.frame_maps(index), stages[index - 1].size if index else 0)
        return FlatLayout(tuple(stages), self.devices)

    def to_factor(self, cones: Product, by_scenario: bool) -> Elimination:
        """The layout `in_frame`, as the extensive form if that is allowed and is less work."""
        stages, on_kernels = self.in_frame(cones).stages, isinstance(self.stages[0], PackedStage)
        if not (by_scenario or self.devices.axes) and (plan := stages[0].extensive_plan(stages)):
            return ExtensiveForm(stages, self.devices, plan, on_kernels)
        if not self.has_cones:
            return self
        repack = on_kernels and not isinstance(stages[0], PackedStage)
        return FlatLayout(pack_stages(stages) if repack else stages, self.devices)

    def unsigned(self) -> "FlatLayout":
        """The layout whose maps sum the magnitudes of the terms that this one's sum."""
        return FlatLayout(tuple(stage.unsigned() for stage in self.stages), self.devices, lower_sign=1.0)

"""The product of all of a problem's cones, with their frames, on flat vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from .._jax.records import record, static
from .cone import Cone, CurvedCone, Frame, Orthant
from .frame_map import FrameMap


class Place(NamedTuple):
    """Where one stage's cones of one kind lie. A flat vector holds their rows with the scenario axis last."""

    cone: CurvedCone
    stage: int
    first_row: int
    """Among the stage's general rows."""
    start: int
    """In the flat vector."""
    scenarios: int

    def take(self, flat: Array) -> Array:
        rows = len(self.cone.table.owner)
        return jax.lax.slice(flat, (self.start,), (self.start + rows * self.scenarios,)).reshape(rows, self.scenarios)

    def put(self, flat: Array, rows: Array) -> Array:
        return jax.lax.dynamic_update_slice(flat, rows.ravel(), (self.start,), allow_negative_indices=False)


def _on_rows(method: Callable[..., Array]) -> Callable[..., Array]:
    """A method of `Cone` for flat vectors. It takes all rows for the orthant's, then replaces the other cones'."""

    def on_flat(self: "Product", *vectors: Array) -> Array:
        result = method(Orthant(), None, *vectors)
        for place, frame in zip(self.places, self.frames, strict=True):
            if (own := getattr(type(place.cone), method.__name__)) is not method:
                result = place.put(result, own(place.cone, frame, *map(place.take, vectors)))
        return result

    return on_flat


def _with_frames(method: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
    """The same for a method whose last result is a frame. In its place comes a product with the new frames."""

    def on_flat(self: "Product", *vectors: Array) -> tuple[Any, ...]:
        (*results, _), frames = method(Orthant(), None, *vectors), []
        for place, frame in zip(self.places, self.frames, strict=True):
            *parts, frame = getattr(place.cone, method.__name__)(frame, *map(place.take, vectors))
            results = list(map(place.put, results, parts))
            frames.append(frame)
        return *results, Product(self.places, tuple(frames))

    return on_flat


@record
class Product:
    """Its methods are those of `Cone`, without the frame. Without places it is the orthant, and they cost nothing."""

    places: tuple[Place, ...] = static(default=())
    frames: tuple[Frame, ...] = ()

    to_frame = _on_rows(Cone.to_frame)
    to_rest = _on_rows(Cone.to_rest)
    projected = _on_rows(Cone.projected)
    slacks = _on_rows(Cone.slacks)
    multipliers = _on_rows(Cone.multipliers)
    tightened = _on_rows(Cone.tightened)
    products = _on_rows(Cone.products)
    spectra = _with_frames(Cone.spectra)
    between = _with_frames(Cone.between)
    cold_start = _with_frames(Cone.cold_start)
    warm_start = _with_frames(Cone.warm_start)
    violation = _on_rows(Cone.violation)
    domain_violation = _on_rows(Cone.domain_violation)
    pruned = _on_rows(Cone.pruned)
    whole = _on_rows(Cone.whole)
    pooled = _on_rows(Cone.pooled)
    sizes_in_frame = _on_rows(Cone.sizes_in_frame)
    sizes_at_rest = _on_rows(Cone.sizes_at_rest)
    at_solution = _with_frames(Cone.at_solution)
    tangents = _with_frames(Cone.tangents)
    inverse = _on_rows(Cone.inverse)
    off_diagonal = _on_rows(Cone.off_diagonal)

    @property
    def has_domains(self) -> bool:
        return any(type(place.cone).domain_violation is not Cone.domain_violation for place in self.places)

    def frame_maps(self, stage: int) -> list[FrameMap]:
        """Those of one stage, on its general rows."""
        pairs = zip(self.places, self.frames, strict=True)
        return [place.cone.frame_map(frame).lowered(place.first_row) for place, frame in pairs if place.stage == stage]

    def map_first_stage(self, function: Callable[[Frame], Frame]) -> "Product":
        pairs = zip(self.places, self.frames, strict=True)
        return dataclasses.replace(
            self, frames=tuple(frame if place.stage else function(frame) for place, frame in pairs)
        )

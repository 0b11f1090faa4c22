"""A gradient is one vector, so this module lays all unconstrained coordinates out in one row."""

from collections.abc import Mapping

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows
from lfgibbs_ray.model.coordinates import Levels, by_member


class Layout:
    """Each parameter has one span of the row, and parents come before their children."""

    def __init__(self, levels: Levels) -> None:
        self.level_of = {name: level for level in levels.values() for name in level.priors}
        self.priors = {name: prior for name, prior in levels.graph.priors.items() if name in self.level_of}
        self.maps = {name: self.level_of[name].maps[name] for name in self.priors}
        sizes = [self.level_of[name].members * free.width for name, free in self.maps.items()]
        ends = np.cumsum([0, *sizes]).tolist()
        self.spans = {name: slice(*ends[at : at + 2]) for at, name in enumerate(self.priors)}
        self.size = ends[-1]

    def cells(self, name: str, coordinates: Array) -> Array:
        """Shape one parameter's coordinates as (batch, members, width)."""
        return coordinates.reshape(len(coordinates), -1, self.maps[name].width)

    def value(self, name: str, coordinates: Array) -> Array:
        value = self.maps[name].inverse(self.cells(name, coordinates))
        return value.reshape(len(coordinates), *self.priors[name].shape)

    def values(self, u: Array) -> Arrays:
        return {name: self.value(name, u[:, span]) for name, span in self.spans.items()}

    def coordinates_of(self, name: str, value: Array) -> Array:
        return flat_rows(self.maps[name].forward(by_member(self.priors[name], value)))

    def coordinates(self, values: Mapping[str, Array]) -> Array:
        return np.hstack([self.coordinates_of(name, values[name]) for name in self.spans])

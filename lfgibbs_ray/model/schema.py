"""The shapes of a simulation's parameters and summaries, so that a store can hold it as one row of floats."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows
from lfgibbs_ray.model.labels import Axis


class Shapes(dict[str, tuple[int, ...]]):
    """The shape of one simulation of each summary, and the labels that the simulator gives its axes."""

    def __init__(
        self, shapes: Mapping[str, tuple[int, ...]], axes: Mapping[str, tuple[Axis, ...]] | None = None
    ) -> None:
        super().__init__(shapes)
        self.axes = dict(axes or {})


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    integer: bool = False
    summary: bool = False

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


@dataclass(frozen=True)
class Schema:
    variables: tuple[Variable, ...]
    # The axes are not stored.
    summary_axes: Mapping[str, tuple[Axis, ...]] = field(default_factory=dict, compare=False)

    def __getitem__(self, name: str) -> Variable:
        return next(variable for variable in self.variables if variable.name == name)

    @property
    def summaries(self) -> list[str]:
        return [variable.name for variable in self.variables if variable.summary]

    @property
    def summary_shapes(self) -> Shapes:
        return Shapes({v.name: v.shape for v in self.variables if v.summary}, self.summary_axes)

    @property
    def width(self) -> int:
        return sum(variable.size for variable in self.variables)

    def pack(self, values: Mapping[str, Array]) -> Array:
        return np.concatenate([flat_rows(values[v.name]) for v in self.variables], axis=1, dtype=float)

    def unpack(self, matrix: Array) -> Arrays:
        values, start = {}, 0
        for variable in self.variables:
            columns = matrix[:, start : start + variable.size].reshape(len(matrix), *variable.shape)
            values[variable.name] = np.ascontiguousarray(columns, np.int64 if variable.integer else float)
            start += variable.size
        return values

    def to_json(self) -> list[dict[str, Any]]:
        return [{**vars(variable), "shape": list(variable.shape)} for variable in self.variables]

    @classmethod
    def from_json(cls, entries: list[dict[str, Any]]) -> "Schema":
        return cls(tuple(Variable(**{**entry, "shape": tuple(entry["shape"])}) for entry in entries))

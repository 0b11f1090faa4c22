"""Regressions and kernels need a matrix. This module builds one from a user's function or list of names."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, flat_rows, row_count
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.functions import UserFunction, match_arguments
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import BATCH, aligned
from lfgibbs_ray.model.plate import Plate


class FeatureMap:
    """A call returns (rows, features), or (rows, members, features) for a member of `plate`."""

    def __init__(
        self, graph: Graph, source: Any, role: str, known: Collection[str], plate: Plate | None
    ) -> None:
        self.graph, self.role, self.plate = graph, role, plate
        self.function: UserFunction | None = None
        if callable(source):
            self.function = match_arguments(source, role, known)
            self.names = self.function.names
        else:
            self.names = (source,) if isinstance(source, str) else tuple(source)
            if unknown := [name for name in self.names if name not in known]:
                raise Error(f"{role} names {quoted(unknown)}, which is unknown. It can take {quoted(known)}.")

    def __call__(self, values: Arrays) -> Array:
        rows = row_count(values)
        lead = (rows, self.plate.size) if self.plate else (rows,)
        if self.function is None:
            items = [item for name in self.names for item in self._named(name, values)]
        else:
            result = self.function(self.graph.arguments(self.names, values, self.plate))
            listed = result.values() if isinstance(result, Mapping) else result
            items = list(listed) if isinstance(result, Mapping | list | tuple) else [result]
        columns = [self._columns(index, item, lead) for index, item in enumerate(items)]
        # With no features a regression is its intercept, for which a constant stands in.
        return np.concatenate(columns, axis=-1) if columns else np.ones((*lead, 1))

    def _named(self, name: str, values: Arrays) -> list[Array]:
        """Return one name's columns. A plate that is not the target's is pooled into its mean and sd."""
        value = self.graph.covariates[name][None] if name in self.graph.covariates else values[name]
        plate = self.graph.plate_of.get(name)
        if plate is not None and plate is self.plate:
            return [flat_rows(value, 2)]
        pooled = [value.mean(axis=1), value.std(axis=1)] if plate else [value]
        return [flat_rows(item)[:, None] if self.plate else flat_rows(item) for item in pooled]

    def _read(self, index: int, item: Any) -> Array:
        wanted = [BATCH, self.plate.axis] if self.plate else [BATCH]
        # A vector broadcasts along the last axis.
        wanted = wanted[-1:] if getattr(item, "ndim", 0) == 1 else wanted
        return aligned(f"Item {index} of {self.role}", item, wanted, self.graph.known_axes).values

    def _columns(self, index: int, item: Any, lead: tuple[int, ...]) -> Array:
        plain = type(item) is np.ndarray and item.dtype == float
        value = item if plain else self._read(index, item)
        shaped = flat_rows(value, len(lead)) if value.ndim > len(lead) else value[..., None]
        if shaped.shape[:-1] == lead:
            return shaped
        try:
            return np.broadcast_to(shaped, (*lead, shaped.shape[-1]))
        except ValueError:
            raise Error(
                f"{self.role}: item {index} has shape {value.shape}, but it must start with {lead}, or "
                "broadcast to that. When pooling over a plate for one of its members, use keepdims=True."
            ) from None


def summary_map(graph: Graph, summaries: list[str], source: Any, role: str) -> FeatureMap:
    """Return the map from summaries to a simulation's coordinates. By default it takes every summary."""
    return FeatureMap(
        graph, summaries if source is None else source, role, [*summaries, *graph.covariates], None
    )

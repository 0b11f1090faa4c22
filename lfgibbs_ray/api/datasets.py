"""This module converts between a run's arrays and xarray, where members keep the user's labels and order."""

import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Json, row_count, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.across_rows import PROBED_DRAWS
from lfgibbs_ray.model.columns import INDEX, Frame, plain_column
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.label_types import OBJECT_TYPES, restored
from lfgibbs_ray.model.labels import label_key

if TYPE_CHECKING:
    import xarray


def as_listed(dataset: "xarray.Dataset", orders: Mapping[str, Any]) -> "xarray.Dataset":
    """Restore the user's order of members, since a series is sampled in order of time."""
    return dataset.isel({dim: order for dim, order in orders.items() if dim in dataset.dims})


def presentable(dataset: "xarray.Dataset", manifest: Json) -> "xarray.Dataset":
    """Restore the labels' types and order, and make the dataset fit to be saved as netCDF."""
    types = manifest.get("label_types", {})
    dataset = dataset.assign_coords(
        {
            dim: (dim, restored(labels, types.get(dim)))
            for dim, labels in manifest["coords"].items()
            if dim in dataset.dims
        }
    )
    dataset = as_listed(dataset, manifest.get("listed_order", {}))
    for variable in dataset.variables.values():
        variable.encoding = {}  # Other formats would misread Zarr's encoding.
    for dim, kind in types.items():
        if dim in dataset.dims and kind in OBJECT_TYPES:
            dataset[dim].encoding["dtype"] = "U"  # netCDF cannot hold these labels' type.
    dataset.attrs = {
        name: value if isinstance(value, str) else json.dumps(value) for name, value in dataset.attrs.items()
    }
    return dataset


def draw_coords(posterior: "xarray.Dataset") -> Arrays:
    return {dim: posterior[dim].values for dim in ("chain", "draw", "dataset") if dim in posterior.dims}


def posterior_values(graph: Graph, posterior: "xarray.Dataset") -> tuple[Arrays, Arrays]:
    """Return each parameter with a row for each draw, and masks of the members that the posterior lacks."""
    given, unknown = {}, {}
    for name, prior in graph.priors.items():
        if name not in posterior:
            raise Error(f"The run has no parameter {name!r}. Pass the model that it sampled.")
        value, plate = posterior[name].values, prior.plate
        value = value.reshape(-1, *value.shape[2 + ("dataset" in posterior.dims) :])
        if plate and plate.name in posterior[name].dims:
            places = {label_key(label): at for at, label in enumerate(posterior[plate.name].values)}
            at = np.array(
                [places.get(label_key(label), -1) for label in restored(plate.labels, plate.label_type)]
            )
            follows = np.diff(plate.series_numbers) == 0
            if plate.previous and (follows & (at[:-1] < 0) & (at[1:] >= 0)).any():
                raise Error(
                    f"The series {plate.name!r} must begin with the run's own members, in their order."
                )
            value, unknown[name] = value[:, at], at < 0
        if value.shape[1:] != prior.shape:
            raise Error(f"{name!r} has shape {value.shape[1:]} in the run, but {prior.shape} in the model.")
        given[name] = value
    return given, unknown


def few_draws(graph: Graph, given: Arrays, unknown: Arrays) -> Arrays:
    """Return a few draws on which to try the user's functions."""
    picks = np.linspace(0, row_count(given) - 1 if given else 0, PROBED_DRAWS).astype(int)
    with np.errstate(all="ignore"):
        return graph.draw(np.random.default_rng(0), PROBED_DRAWS, take_rows(given, picks), unknown)


def row_index(labels: Sequence[Any] | None, size: int) -> Array:
    """Label rows as their table does, unless its index has several levels."""
    return np.arange(size) if labels is None or isinstance(labels[0], tuple) else np.array(labels)


def with_columns(dataset: "xarray.Dataset", frame: Frame, outputs: Collection[str]) -> "xarray.Dataset":
    """Give `row` the table's columns as coordinates. A name that is taken gets `row_` before it."""
    coords = {}
    for name in (name for name in frame if name not in (*outputs, INDEX) and frame.has_one(name)):
        label = name.replace("/", "_")  # netCDF reads a slash as a path.
        if label in dataset.coords and dataset[label].dims == ("row",) and label != "row":
            continue  # A process has given its series and times already.
        label = f"row_{label}" if label in (*dataset.variables, *dataset.dims) else label
        with suppress(Error, TypeError, ValueError):  # A column that nothing takes may hold anything.
            values, missing = plain_column(frame.as_given(name), local=True)
            if values.ndim == 1 and label not in dataset.variables:
                coords[label] = "row", np.where(missing, "", values) if values.dtype.kind == "U" else values
    return dataset.assign_coords(coords)

"""Results for xarray: labels of the type that they were given in, and attributes that netCDF holds."""

import json
from typing import TYPE_CHECKING

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.model.label_types import OBJECT_TYPES, restored

if TYPE_CHECKING:
    import xarray


def presentable(dataset: "xarray.Dataset", manifest: Json) -> "xarray.Dataset":
    types = manifest.get("label_types", {})
    dataset = dataset.assign_coords(
        {
            dim: (dim, restored(labels, types.get(dim)))
            for dim, labels in manifest["coords"].items()
            if dim in dataset.dims
        }
    )
    for variable in dataset.variables.values():
        variable.encoding = {}  # Zarr's, which other formats misread
    for dim, kind in types.items():
        if dim in dataset.dims and kind in OBJECT_TYPES:
            dataset[dim].encoding["dtype"] = "U"  # netCDF has no such type
    dataset.attrs = {
        name: value if isinstance(value, str) else json.dumps(value) for name, value in dataset.attrs.items()
    }
    return dataset

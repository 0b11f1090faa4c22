"""This module turns a process's stored paths into xarray."""

from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.store.paths import StoredPaths

if TYPE_CHECKING:
    import xarray


def row_coordinates(labels: Arrays, taken: Collection[Hashable]) -> dict[str, tuple[str, Array]]:
    """Label the rows with their series and times. A plate may have taken the series' name."""
    return {f"row_{name}" if name in taken else name: ("row", x) for name, x in labels.items()}


def states_dataset(paths: StoredPaths) -> "xarray.Dataset":
    import xarray

    variables = {
        name: (["chain", "draw", "row", *(f"{name}_dim_{axis}" for axis in range(x.ndim - 3))], x)
        for name, x in paths.read("states").items()
    }
    rows = paths.arrays.get("index", np.arange(len(paths.arrays["order"])))
    coords = row_coordinates(paths.labels, [*variables, "chain", "draw", "row"])
    return xarray.Dataset(
        variables, {"chain": np.arange(paths.chains), "draw": paths.picks, "row": rows} | coords
    )

"""This module turns a process's stored paths into xarray."""

from typing import TYPE_CHECKING

import numpy as np

from lfgibbs_ray.store.paths import StoredPaths

if TYPE_CHECKING:
    import xarray


def states_dataset(paths: StoredPaths) -> "xarray.Dataset":
    import xarray

    variables = {
        name: (["chain", "draw", "row", *(f"{name}_dim_{axis}" for axis in range(x.ndim - 3))], x)
        for name, x in paths.read("states").items()
    }
    rows = paths.arrays.get("index", np.arange(len(paths.arrays["order"])))
    coords = {
        name: ("row", x)
        for name, x in paths.labels.items()
        if name not in (*variables, "chain", "draw", "row")
    }
    return xarray.Dataset(
        variables, {"chain": np.arange(paths.chains), "draw": paths.picks, "row": rows} | coords
    )

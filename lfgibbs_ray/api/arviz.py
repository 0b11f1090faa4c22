"""The groups that ArviZ expects besides the posterior."""

import numpy as np
import xarray

from lfgibbs_ray.arrays import Arrays, Json, take_rows
from lfgibbs_ray.conditionals.rows.density import RowDensity
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import from_numbers
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.label_types import restored
from lfgibbs_ray.pipeline.manifest import column_checksums

_CELLS_AT_ONCE = 500_000


def observed_data(observed: Arrays, manifest: Json) -> xarray.Dataset:
    rows, ensemble = manifest.get("rows"), manifest["grid"]["ensemble"]
    plates = {name: plate for plate, (members, _) in manifest["model"]["plates"].items() for name in members}
    variables, coords = {}, {}
    for name, value in observed.items():
        dims = ["row"] if rows else [plates[name]] if name in plates and value.ndim > 1 else []
        if rows:
            value = from_numbers(value, "U", rows["labels"][name]) if name in rows["labels"] else value
            coords["row"] = np.arange(value.shape[1])
        elif dims:
            coords[dims[0]] = restored(
                manifest["model"]["plates"][dims[0]][1], manifest.get("label_types", {}).get(dims[0])
            )
        dims += [f"{name}_dim_{axis}" for axis in range(value.ndim - 1 - len(dims))]
        variables[name] = (["dataset", *dims], value) if ensemble else (dims, value[0])
    return xarray.Dataset(variables, coords)


def row_log_likelihood(
    graph: Graph, values: Arrays, posterior: xarray.Dataset, observed: Arrays, fit: Arrays, manifest: Json
) -> xarray.Dataset:
    """Of each row that the likelihood covers, with all its outputs together, at each draw in `values`."""
    table = graph.table
    if table is None or any(
        manifest["rows"]["columns"].get(n) != own for n, own in column_checksums(graph).items()
    ):
        raise Error("log_likelihood needs the model that the run sampled, on the same table.")
    density, (outputs, scored) = RowDensity.of(fit), table.scored(observed)
    count, rows = len(next(iter(values.values()))), np.flatnonzero(scored.any(axis=0))
    found = np.empty((count, len(rows)))
    for start in range(0, count, step := max(_CELLS_AT_ONCE // table.size, 1)):
        draws = np.arange(start, min(start + step, count))
        datasets = draws % len(scored)
        parents = graph.scope.row_numbers(
            graph.parents, take_rows(values, draws) | take_rows(observed, datasets)
        )
        found[draws] = density.normalised(parents, [y[datasets] for y in outputs])[:, rows]
    leading = {dim: posterior[dim].values for dim in ("chain", "draw", "dataset") if dim in posterior.dims}
    shaped = found.reshape(*map(len, leading.values()), len(rows))
    return xarray.Dataset({", ".join(table.outputs): ([*leading, "row"], shaped)}, leading | {"row": rows})

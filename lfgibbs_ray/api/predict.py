"""`lf.simulate` and `lf.predict`."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray

from lfgibbs_ray.api.datasets import posterior_values
from lfgibbs_ray.api.extension import on_new_rows
from lfgibbs_ray.api.run import Run
from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error, whole_number
from lfgibbs_ray.executors.session import executor_at
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.label_types import restored
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.pipeline.prediction import Prediction, predicted


def _simulating(model: Model) -> Graph:
    if (graph := graph_of(model)).simulator is None:
        raise Error("The model has no simulator, so it cannot make data.")
    return graph


def _own_outputs(graph: Graph) -> Arrays:
    return graph.table.own_outputs(np.nan) if graph.table else {}


def _labelled(graph: Graph, values: Arrays, leading: dict[str, Array], rows: Any) -> xarray.Dataset:
    variables, coords = {}, dict(leading)
    for name, value in values.items():
        plate, dims = graph.plate_of.get(name) or graph.plates.get(graph.scope.level_of.get(name, "")), []
        if graph.table and name in graph.table.outputs:
            dims = ["row"]
            coords["row"] = (
                np.arange(value.shape[1]) if rows is None or isinstance(rows[0], tuple) else np.array(rows)
            )
        elif plate:
            dims, coords[plate.name] = [plate.name], restored(plate.labels, plate.label_type)
        dims += [f"{name}_dim_{axis}" for axis in range(value.ndim - 1 - len(dims))]
        variables[name] = ([*leading, *dims], value.reshape(*map(len, leading.values()), *value.shape[1:]))
    return xarray.Dataset(variables, coords)


def simulate(
    model: Model, n: int, *, seed: int = 0, cpus: int | None = None, address: str | None = None
) -> xarray.Dataset:
    """Draw `n` sets of parameters from the priors, and data from each, to see whether the priors make sense.

    The result has the dimension `draw`, and with `lf.Rows` each output also has `row`. `cpus` and `address`
    are those of `lf.sample`, and do not change the result.
    """
    graph, count = _simulating(model), whole_number("n", n)
    prediction = Prediction(graph, count, whole_number("seed", seed, 0), {}, {}, _own_outputs(graph))
    with executor_at(cpus, address) as executor:
        values = predicted(prediction, executor)
    return _labelled(graph, values, {"draw": np.arange(count)}, graph.table and graph.table.rows.labels)


def predict(
    model: Model,
    run: Run,
    table: Any = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    cpus: int | None = None,
    address: str | None = None,
) -> xarray.Dataset:
    """Simulate data at draws from a run's posterior.

    Args:
        model: The run's model. Members that its plates have beyond the run's are drawn from their priors.
        table: With `lf.Rows`, new rows, which may name new members and later times. A row looks back on the
            outputs that the table gives, and otherwise on simulated ones. A series that begins with no
            outputs carries on from the model's own table. By default that table is simulated anew.
        draws: For each chain, spread evenly. By default all of them.

    The result has the data, and the parameters that made them, with the dimensions of `run.posterior`. With
    `lf.Rows` each output also has `row`. `run.to_arviz()` then includes predictions of the run's own data.
    """
    if not isinstance(run, Run):
        raise Error(f"run must be an lf.Run, from lf.sample or lf.open_run, not {type(run).__name__}.")
    graph, first = _simulating(model), 0
    rows = graph.table and graph.table.rows.labels
    if table is not None:
        model, frame, first = on_new_rows(model, table)
        graph, rows = graph_of(model), frame.rows.labels
    stored = run.posterior.sizes["draw"]
    picks = (
        np.linspace(0, stored - 1, stored if draws is None else whole_number("draws", draws))
        .round()
        .astype(int)
    )
    posterior = run.posterior.isel(draw=picks)
    leading = {dim: posterior[dim].values for dim in ("chain", "draw", "dataset") if dim in posterior.dims}
    leading["draw"] = picks if len(picks) <= stored else np.arange(len(picks))
    given, unknown = posterior_values(graph, posterior)
    count = int(np.prod([len(labels) for labels in leading.values()]))
    prediction = Prediction(graph, count, whole_number("seed", seed, 0), given, unknown, _own_outputs(graph))
    with executor_at(cpus, address) as executor:
        values = predicted(replace(prediction, anew=table is None, first=first), executor)
    dataset = _labelled(graph, values, leading, rows)
    if table is None and not any(new.any() for new in unknown.values()):
        data = dataset[[name for name in values if name not in (*graph.priors, *graph.scope.derived)]]
        run._predicted = data.assign_coords(row=np.arange(graph.table.size)) if graph.table else data
    return dataset

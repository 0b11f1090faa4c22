"""`lf.simulate` and `lf.predict`."""

from functools import partial
from typing import Any

import numpy as np
import xarray

from lfgibbs_ray.api.datasets import as_listed, posterior_values
from lfgibbs_ray.api.reading import graph_for
from lfgibbs_ray.api.run import Run, announce
from lfgibbs_ray.arrays import Array, Arrays, row_count, take_rows
from lfgibbs_ray.errors import Error, whole_number
from lfgibbs_ray.executors.session import executor_at
from lfgibbs_ray.model.across_rows import PROBED_DRAWS
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.label_types import restored
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.pipeline.limits import check_prediction_size
from lfgibbs_ray.pipeline.manifest import changed_inputs
from lfgibbs_ray.pipeline.prediction import Prediction, predicted
from lfgibbs_ray.prediction.forwards import Forwards, fitted_rows
from lfgibbs_ray.prediction.new_members import among_members, graph_with, scope_of_members
from lfgibbs_ray.prediction.new_rows import on_new_rows
from lfgibbs_ray.prediction.rebuilt import check_rebuilt


def _simulating(graph: Graph) -> Graph:
    if graph.simulator is None:
        raise Error("The model has no simulator, so it cannot make data.")
    return graph


def _outputs_in_the_table(graph: Graph) -> Arrays:
    """As a single data set."""
    return take_rows(graph.table.outputs_in(graph.table.frame, np.nan), None) if graph.table else {}


def _few_draws(graph: Graph, given: Arrays, unknown: Arrays) -> Arrays:
    """Draws on which to try the user's functions."""
    picks = np.linspace(0, row_count(given) - 1 if given else 0, PROBED_DRAWS).astype(int)
    with np.errstate(all="ignore"):
        return graph.draw(np.random.default_rng(0), PROBED_DRAWS, take_rows(given, picks), unknown)


def _own_rows(graph: Graph, outputs: Arrays, few: Arrays, *, one_step: bool = False) -> Forwards | None:
    if graph.table is None:
        return None
    forwards = fitted_rows(graph, outputs, few, one_step=one_step)
    if (forwards.turns(0) < 0).all():
        raise Error(
            f"{graph.table.place(0).capitalize()} starts a series, so it is taken as given, but the outputs "
            "are missing. Give the first rows' outputs in the table."
        )
    return forwards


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
    return as_listed(xarray.Dataset(variables, coords), graph.listed_order)


def _made(
    prediction: Prediction, leading: dict[str, Array], rows: Any, cpus: int | None, address: str | None
) -> xarray.Dataset:
    with executor_at(cpus, address) as executor:
        return _labelled(prediction.graph, predicted(prediction, executor), leading, rows)


def simulate(
    model: Model, n: int, *, seed: int = 0, cpus: int | None = None, address: str | None = None
) -> xarray.Dataset:
    """Draw `n` sets of parameters from the priors, and data from each, to see whether the priors make sense.

    The result has the dimension `draw`, and with `lf.Rows` each output also has `row`. `cpus` and `address`
    are those of `lf.sample`, and do not change the result.
    """
    graph, count = _simulating(graph_of(model)), whole_number("n", n)
    check_prediction_size(graph, count, graph.table.size if graph.table else 0)
    announce(graph.findings.doubts)
    few = _few_draws(graph, {}, {})
    forwards, drawing = (
        _own_rows(graph, _outputs_in_the_table(graph), few),
        graph_with(graph, graph.plates, few)[0],
    )
    prediction = Prediction(drawing, graph.scope, count, whole_number("seed", seed, 0), {}, {}, forwards)
    return _made(
        prediction, {"draw": np.arange(count)}, graph.table and graph.table.rows.labels, cpus, address
    )


def _data_seen(graph: Graph, run: Run, few: Arrays) -> tuple[Arrays | None, list[str]]:
    """The outputs that the run saw, or None if the model's table is another, and remarks on that."""
    changed, table = changed_inputs(graph, run._manifest), graph.table
    observed = run._observed if table else {}
    alike = not table or table.fits(observed)
    example = few | take_rows(_outputs_in_the_table(graph), np.zeros(PROBED_DRAWS, int))
    remarks = check_rebuilt(graph, changed, example) if changed else []
    if table is None or not alike or set(changed) - set(graph.covariates):
        return None, remarks
    for name, labels in run._manifest.get("rows", {}).get("labels", {}).items():
        if name in table.outputs:
            table.add_labels(name, labels)
    return observed, remarks


def predict(
    model: Model,
    run: Run,
    table: Any = None,
    *,
    draws: int | None = None,
    seed: int = 0,
    cpus: int | None = None,
    address: str | None = None,
    one_step: bool = False,
) -> xarray.Dataset:
    """Simulate what the fitted model would give for some rows, given the data that the run saw.

    Args:
        model: The run's model. Members that its plates have beyond the run's are drawn from their priors.
        table: With `lf.Rows`, new rows, which may name new members, later times, and other values of
            covariates. A series goes on from the run's data. By default the fitted table is simulated anew.
        draws: For each chain, spread evenly. By default all of them.
        one_step: Predict each row of a series from the observed rows before it, those in `table` among them.

    The result has the data, and the parameters that made them, with the dimensions of `run.posterior`. With
    `lf.Rows` each output also has `row`. `run.to_arviz()` then includes predictions of the run's own data.
    Warnings are logged, and kept as lines of its attribute `warnings`.
    """
    if not isinstance(run, Run):
        raise Error(f"run must be an lf.Run, from lf.sample or lf.open_run, not {type(run).__name__}.")
    fitted, stored = _simulating(graph_for(model, run._manifest)), run.posterior.sizes["draw"]
    if table is not None and fitted.table is None:
        raise Error(
            "Only an lf.Rows model predicts for a table. For new members, pass a model whose plate has them."
        )
    each = stored if draws is None else whole_number("draws", draws)
    count = each * run.posterior.sizes["chain"] * run.posterior.sizes.get("dataset", 1)
    check_prediction_size(fitted, count, 0)
    picks = np.linspace(0, stored - 1, each).round().astype(int)
    posterior = run.posterior.compute() if each > stored else run.posterior
    posterior = posterior.isel(draw=picks)
    leading = {dim: posterior[dim].values for dim in ("chain", "draw", "dataset") if dim in posterior.dims}
    leading["draw"] = picks if each <= stored else np.arange(each)
    given, unknown = posterior_values(fitted, posterior)
    few = _few_draws(fitted, given, unknown)
    observed, remarks = _data_seen(fitted, run, few)
    outputs = observed or _outputs_in_the_table(fitted)
    if table is None:
        (graph, kept), rows = (
            graph_with(fitted, fitted.plates, few),
            fitted.table and fitted.table.rows.labels,
        )
        forwards = _own_rows(fitted, outputs, few, one_step=one_step)
    else:
        new = on_new_rows(fitted, outputs, few, table, one_step=one_step)
        graph, kept, forwards, rows, remarks = (
            new.graph,
            new.kept,
            new.forwards,
            new.labels,
            remarks + new.remarks,
        )
    check_prediction_size(graph, count, len(forwards.wanted) if forwards else 0)
    scope, found = scope_of_members(fitted, graph, kept, few)
    remarks += found
    given, unknown = among_members(graph, given, unknown, kept)
    announce(remarks := list(dict.fromkeys(remarks + fitted.findings.doubts * fitted.literal)))
    prediction = Prediction(graph, scope, count, whole_number("seed", seed, 0), given, unknown, forwards)
    dataset = _made(prediction, leading, rows, cpus, address)
    own_data = (
        table is None and not any(new.any() for new in unknown.values()) and (observed or not fitted.table)
    )
    if own_data:
        data = dataset[[name for name in dataset if name not in (*graph.priors, *graph.scope.derived)]]
        run._predicted = data.assign_coords(row=np.arange(fitted.table.size)) if fitted.table else data
        complete = each == stored and (one_step or not (fitted.table and fitted.table.used_lags))
        again = partial(predict, model, seed=seed, cpus=cpus, address=address, one_step=True)
        run._predict_every_draw = None if complete else again
    return dataset.assign_attrs(warnings="\n".join(remarks)) if remarks else dataset

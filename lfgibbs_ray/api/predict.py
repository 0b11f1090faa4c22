"""`lf.simulate` draws from the prior predictive distribution, and `lf.predict` from the posterior one.

Both take draws of θ and run the user's simulator on each, so the data come from ∫ p(y | θ) p(θ) dθ.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray

from lfgibbs_ray.api.datasets import (
    as_listed,
    draw_coords,
    few_draws,
    posterior_values,
    row_index,
    with_columns,
)
from lfgibbs_ray.api.process_rows import (
    draws_with_states,
    failed_paths,
    from_the_priors,
    other_timetable,
    process_rows,
    with_series_and_times,
)
from lfgibbs_ray.api.reading import graph_for
from lfgibbs_ray.api.run import Run, announce, require_run
from lfgibbs_ray.arrays import Array, Arrays, take_rows
from lfgibbs_ray.errors import Error, quoted, whole_number
from lfgibbs_ray.executors.session import executor_at
from lfgibbs_ray.model.across_rows import PROBED_DRAWS
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.label_types import restored
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.pipeline.limits import check_prediction_size
from lfgibbs_ray.pipeline.manifest import changed_inputs
from lfgibbs_ray.pipeline.prediction import Prediction, predicted
from lfgibbs_ray.prediction.forwards import fitted_rows
from lfgibbs_ray.prediction.new_members import among_members, graph_with, scope_of_members
from lfgibbs_ray.prediction.new_rows import NewRows, on_new_rows
from lfgibbs_ray.prediction.rebuilt import check_rebuilt
from lfgibbs_ray.prediction.series import state_name


def _require_simulator(graph: Graph) -> Graph:
    if graph.simulator is None:
        raise Error("The model has no simulator, so it cannot make data.")
    return graph


def _outputs_in_the_table(graph: Graph) -> Arrays:
    """Return the outputs in the model's table, as a single data set."""
    return take_rows(graph.table.outputs_in(graph.table.frame, np.nan), None) if graph.table else {}


def _as_fitted(graph: Graph, outputs: Arrays, trial_draws: Arrays, one_step: bool) -> NewRows:
    """Return the rows and members that the model itself has, as the target of a prediction."""
    drawing = graph_with(graph, graph.plates, trial_draws)[0]
    if graph.table is None:
        return NewRows(drawing, {}, None, None, [])
    forwards = fitted_rows(graph, outputs, trial_draws, one_step=one_step)
    if (forwards.turns(0) < 0).all():
        raise Error(
            f"{graph.table.place(0).capitalize()} starts a series, so it is taken as given, but the outputs "
            "are missing. Give the first rows' outputs in the table."
        )
    return NewRows(drawing, {}, forwards, graph.table.rows.labels, [])


def _labelled(graph: Graph, values: Arrays, leading: dict[str, Array], rows: Any) -> xarray.Dataset:
    variables, coords = {}, dict(leading)
    states = [state_name(graph.dynamics, name) for name in graph.dynamics.shapes] if graph.dynamics else []
    for name, value in values.items():
        plate, dims = graph.plate_of.get(name) or graph.plates.get(graph.scope.level_of.get(name, "")), []
        if graph.table and name in (*graph.table.outputs, *states):
            dims = ["row"]
            coords["row"] = row_index(rows, value.shape[1])
        elif plate:
            dims, coords[plate.name] = [plate.name], restored(plate.labels, plate.label_type)
        dims += [f"{name}_dim_{axis}" for axis in range(value.ndim - 1 - len(dims))]
        coords |= {dims[-1]: np.array(graph.terms[name].labels)} if name in graph.terms else {}
        variables[name] = ([*leading, *dims], value.reshape(*map(len, leading.values()), *value.shape[1:]))
    return as_listed(xarray.Dataset(variables, coords), graph.listed_order)


def _run_prediction(
    prediction: Prediction, leading: dict[str, Array], rows: Any, cpus: int | None, address: str | None
) -> xarray.Dataset:
    with executor_at(cpus, address) as executor:
        return _labelled(prediction.graph, predicted(prediction, executor), leading, rows)


def _with_table(dataset: xarray.Dataset, graph: Graph, table: Any) -> xarray.Dataset:
    if graph.table is None:
        return dataset
    dataset = with_series_and_times(dataset, graph, table) if graph.dynamics else dataset
    frame = graph.table.frame if table is None else Frame("The new table", table)
    return with_columns(dataset, frame, graph.table.outputs)


def _redrawn(graph: Graph, redraw: Any) -> set[str]:
    """Name the parameters in `redraw`, and all whose priors rest on them."""
    asked = [redraw] if isinstance(redraw, str) else list(redraw or ())
    if odd := [name for name in asked if not isinstance(name, str) or name not in graph.priors]:
        raise Error(f"redraw names {quoted(odd)}, but the parameters are {quoted(graph.declared)}.")
    return graph.with_descendants(asked)


def simulate(
    model: Model, n: int, *, seed: int = 0, cpus: int | None = None, address: str | None = None
) -> xarray.Dataset:
    """Draw `n` sets of parameters from the priors, and data from each, to see whether the priors make sense.

    The result has the dimension `draw`, and with a table each output also has `row`, as do a process's
    states. `cpus` and `address` are those of `lf.sample`, and do not change the result.
    """
    graph, count = _require_simulator(graph_of(model)), whole_number("n", n)
    check_prediction_size(graph, count, graph.table.size if graph.table else 0)
    announce(warning.text for warning in graph.order_notes.warnings)
    outputs, trial_draws = _outputs_in_the_table(graph), few_draws(graph, {}, {})
    if graph.dynamics:
        rows = from_the_priors(graph, outputs, trial_draws)
    else:
        rows = _as_fitted(graph, outputs, trial_draws, one_step=False)
    prediction = Prediction(
        rows.graph, graph.scope, count, whole_number("seed", seed, 0), {}, {}, rows.forwards
    )
    dataset = _run_prediction(prediction, {"draw": np.arange(count)}, rows.labels, cpus, address)
    return _with_table(dataset, graph, None)


def _data_seen(graph: Graph, run: Run, trial_draws: Arrays) -> tuple[Arrays | None, list[str]]:
    """Return the outputs that the run saw, or None if the model has another table, and remarks on changes."""
    changed, table = changed_inputs(graph, run._manifest), graph.table
    example = trial_draws | take_rows(_outputs_in_the_table(graph), np.zeros(PROBED_DRAWS, int))
    remarks = check_rebuilt(graph.unreplayed, changed, example) if changed else []
    if table is None:
        return {}, remarks
    if not table.fits(observed := run._observed) or set(changed) - set(graph.covariates):
        return None, remarks
    for name, labels in run._manifest.get("rows", {}).get("labels", {}).items():
        if name in table.outputs:
            table.add_labels(name, labels)
    return observed, remarks


def _some_draws(run: Run, graph: Graph, among: Array, per_chain: int) -> tuple[xarray.Dataset, Array]:
    """Pick evenly from `among` each chain's draws, and say which. They repeat if more are wanted."""
    sizes = run.posterior.sizes
    check_prediction_size(graph, per_chain * sizes["chain"] * sizes.get("dataset", 1), 0)
    picks = among[np.linspace(0, len(among) - 1, per_chain).round().astype(int)]
    if per_chain <= len(among):
        return run.posterior.isel(draw=picks), picks
    return run.posterior.compute().isel(draw=picks).assign_coords(draw=np.arange(per_chain)), picks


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
    redraw: Sequence[str] = (),
) -> xarray.Dataset:
    """Simulate what the fitted model would give for some rows, given the data that the run saw.

    Args:
        model: The run's model. Members that its plates have beyond the run's are drawn from their priors.
        table: New rows, which may name new members, later times, and other values of
            covariates. A series goes on from the run's data. By default the fitted table is simulated anew.
            An `lf.Process` goes on from its state at the last fitted row before the table's first time for
            each series, so earlier rows with other covariates are a scenario.
        draws: For each chain, spread evenly. By default all of them, or those of `run.states` where a process
            goes on from hidden states.
        one_step: Predict each row of a series from the observed rows before it, those in `table` among them.
        redraw: Parameters to draw anew from their priors, with all whose priors rest on them. Redrawn effects
            give the data of new groups, and so a check that the fitted effects cannot make pass.

    The result has the data, and the parameters that made them, with the dimensions of `run.posterior`. With
    a table each output also has `row`, as do a process's states, and the table's columns are its coordinates.
    `run.to_arviz()` then includes predictions of the run's own data.
    Warnings are logged, and kept as lines of its attribute `warnings`.
    """
    require_run(run)
    fitted, stored = _require_simulator(graph_for(model, run._manifest)), run.posterior.sizes["draw"]
    if table is not None and fitted.table is None:
        raise Error(
            "Only an lf.Rows model predicts for a table. For new members, pass a model whose plate has them."
        )
    from_states = fitted.has_hidden_states and (table is not None or one_step)
    if (redrawn := _redrawn(fitted, redraw)) and from_states:
        raise Error(
            "The run's hidden states hold only for its own draws, so redraw cannot go on from them. Leave "
            "out the table and one_step, so that every series is played afresh."
        )
    among = draws_with_states(run) if from_states else np.arange(stored)
    posterior, picks = _some_draws(
        run, fitted, among, len(among) if draws is None else whole_number("draws", draws)
    )
    leading = draw_coords(posterior)
    count = math.prod(map(len, leading.values()))
    given, unknown = posterior_values(fitted, posterior)
    trial_draws = few_draws(fitted, given, unknown)
    observed, remarks = _data_seen(fitted, run, trial_draws)
    outputs = observed or _outputs_in_the_table(fitted)
    if fitted.dynamics:
        if observed is None and (table is not None or one_step):
            raise Error("To go on from the run's states, the model must be built on the table that it saw.")
        rows = process_rows(fitted, run, picks, outputs, trial_draws, table, one_step=one_step)
        remarks += other_timetable(fitted, run) if observed is not None else []
    elif table is None:
        rows = _as_fitted(fitted, outputs, trial_draws, one_step)
    else:
        rows = on_new_rows(fitted, outputs, trial_draws, table, one_step=one_step)
    check_prediction_size(rows.graph, count, len(rows.forwards.wanted) if rows.forwards else 0)
    scope, on_members = scope_of_members(fitted.unreplayed, rows.graph, rows.kept, trial_draws)
    remarks += rows.remarks + on_members
    remarks += [warning.text for warning in fitted.order_notes.warnings if fitted.literal]
    announce(remarks := list(dict.fromkeys(remarks)))
    given, unknown = among_members(rows.graph, given, unknown, rows.kept)
    given, unknown = (
        {name: x for name, x in part.items() if name not in redrawn} for part in (given, unknown)
    )
    prediction = Prediction(
        rows.graph, scope, count, whole_number("seed", seed, 0), given, unknown, rows.forwards
    )
    dataset = _run_prediction(prediction, leading, rows.labels, cpus, address)
    if (
        table is None
        and observed is not None
        and not redrawn
        and not any(new.any() for new in unknown.values())
    ):
        # These are predictions of the run's data, so `run.to_arviz` gets them.
        data = dataset[[name for name in dataset if name not in (*fitted.priors, *fitted.scope.derived)]]
        data = data[list(observed)] if fitted.dynamics else data
        run._predicted = data.assign_coords(row=np.arange(fitted.table.size)) if fitted.table else data
        runs_free = fitted.table and fitted.table.used_lags and not one_step
        run._predicted_by = None if runs_free or len(leading["draw"]) != stored else model
        if fitted.has_hidden_states:  # Only a few draws have been filtered.
            run._predict = None
        else:
            run._predict = partial(predict, seed=seed, cpus=cpus, address=address, one_step=True)
    if fitted.dynamics:
        announce(failures := failed_paths(dataset, fitted))
        remarks += failures
    dataset = _with_table(dataset, fitted, table)
    return dataset.assign_attrs(warnings="\n".join(remarks)) if remarks else dataset

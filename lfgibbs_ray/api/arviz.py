"""This module builds the groups that ArviZ expects besides the posterior.

Leave-one-out checks need log p(yᵢ | θ) for each row i and draw θ. The row densities supply it.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray

from lfgibbs_ray.api.datasets import draw_coords
from lfgibbs_ray.api.states import row_coordinates
from lfgibbs_ray.arrays import Arrays, Json, take_rows, under
from lfgibbs_ray.conditionals.rows.density import Density
from lfgibbs_ray.conditionals.series.density import SeriesDensity
from lfgibbs_ray.density.exact import ExactDensity
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.executors.inline import InlineExecutor
from lfgibbs_ray.model.censoring import Censoring
from lfgibbs_ray.model.columns import from_numbers
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.label_types import restored
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.lending import takes_same_parents, typed_parents
from lfgibbs_ray.pipeline.manifest import exact_outputs, other_model
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.progress import Progress
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.pipeline.trial import row_fingerprint
from lfgibbs_ray.routes.process.trial import process_fingerprint
from lfgibbs_ray.routes.rows.route import RowsRoute
from lfgibbs_ray.updates.rows.learner import row_density

_CELLS_AT_ONCE = 500_000  # So many pairs of a draw and a row are evaluated at once, which bounds the memory.


def density_of(fit: Arrays | None, learned: Sequence[str], censoring: Censoring | None) -> Density | None:
    if not fit:
        return None
    return SeriesDensity.of(fit) if under("memory", fit) else row_density(learned, censoring, fit)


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


def require_same_model(graph: Graph, observed: Arrays, manifest: Json, reproducible: bool) -> None:
    """Compare the model with the run's as a resume does, by trying its functions."""
    table, rows = graph.table, manifest["rows"]
    differences = ["the table"]
    if table and table.fits(observed):
        differences = ["what the simulator takes"]
        if (hidden := graph.has_hidden_states) or takes_same_parents(graph, rows):
            for name in rows["labels"].keys() & set(table.outputs):
                table.add_labels(name, rows["labels"][name])
            data = Observed(observed, manifest["grid"]["ensemble"])
            settings = Settings(**manifest["settings"])
            task = (
                Task(process_fingerprint)
                if hidden
                else Task(row_fingerprint, (typed_parents(graph, rows, rows["tried"]),))
            )
            with Progress(False).meter("trying the model", 1) as meter:
                exact = exact_outputs(manifest)
                problem = Problem(
                    graph, data, settings, reproducible=reproducible, exact=exact, route=RowsRoute()
                )
                fingerprint = InlineExecutor().run_tasks(problem, {0: task}, "plain", meter)[0]
            differences = other_model(graph, manifest, fingerprint)
    if differences:
        raise Error(
            "log_likelihood needs the model that the run sampled, on the same table. What differs: "
            f"{listed(differences)}."
        )


def row_log_likelihood(
    graph: Graph,
    values: Arrays,
    posterior: xarray.Dataset,
    observed: Arrays,
    fit: Arrays | None,
    exact: Mapping[str, str],
) -> xarray.Dataset:
    """Return the joint log density of each scored row's outputs, at each draw in `values`."""
    table = graph.table
    assert table is not None
    density = density_of(fit, table.outputs_besides(exact), table.censoring)
    outputs, scored = table.scored(observed)
    known = ExactDensity(graph, exact) if exact else None
    learned = [table.outputs.index(name) for name in table.outputs_besides(exact)]
    count, rows = len(next(iter(values.values()))), np.flatnonzero(scored.any(axis=0))
    log_density = np.zeros((count, len(rows)))
    for start in range(0, count, step := max(_CELLS_AT_ONCE // table.size, 1)):
        draws = np.arange(start, min(start + step, count))
        datasets = draws % len(scored)
        parents = graph.scope.row_numbers(
            graph.parents, take_rows(values, draws) | take_rows(observed, datasets)
        )
        if density:
            log_density[draws] += density.normalised(parents, [outputs[at][datasets] for at in learned])[
                :, rows
            ]
        if known:
            log_density[draws] += known.log_density(parents, [y[datasets] for y in outputs])[:, rows]
    log_density *= 1 if table.weights is None else table.weights[rows]
    leading = draw_coords(posterior)
    shaped = log_density.reshape(*map(len, leading.values()), len(rows))
    dataset = xarray.Dataset({", ".join(table.outputs): ([*leading, "row"], shaped)}, leading | {"row": rows})
    if graph.dynamics:
        labels = take_rows(graph.dynamics.table.labels_of_rows, rows)
        dataset = dataset.assign_coords(row_coordinates(labels, list(dataset.variables)))
    same_rows = scored[:, rows].all()
    return dataset if same_rows else dataset.assign_coords(scored=(("dataset", "row"), scored[:, rows]))


def rounding_remarks(graph: Graph, fit: Arrays | None, exact: Mapping[str, str]) -> list[str]:
    assert graph.table is not None
    learned = graph.table.outputs_besides(exact)
    density, remarks = density_of(fit, learned, None), []
    for at, factor in zip(density.order, density.factors, strict=True) if density else ():
        if len(factor.outcome.grid) and factor.outcome.step != 1:
            remarks.append(
                f"The simulator rounds {learned[at]!r}, so its log likelihood is that of an "
                "interval, and not a density. Compare it only with models that round in the same way."
            )
    return remarks


def remarks_on(graph: Graph, observed: Arrays, fit: Arrays | None, exact: Mapping[str, str]) -> list[str]:
    """List what could mislead someone who compares this log likelihood, or passes it to ArviZ."""
    assert graph.table is not None
    scored, remarks = graph.table.scored(observed)[1], rounding_remarks(graph, fit, exact)
    if graph.table.weights is not None:
        remarks.append("The rows have weights, so ArviZ leaves out all the copies of a row at once.")
    if graph.table.censoring:
        remarks.append("Predictions are not censored, so `loo_pit` misreads the censored rows. `loo` holds.")
    if (scored != scored[0]).any():
        remarks.append(
            "The data sets lack different rows, whose log likelihood is 0. ArviZ cannot weight those: "
            "select one data set, and the rows in which the coordinate `scored` is true."
        )
    return remarks


def on_scored_rows(groups: dict[str, xarray.Dataset], observed: Arrays) -> dict[str, xarray.Dataset]:
    """Line the data and their predictions up with the log likelihood, as `loo_pit` needs them.

    `loo` wants one log likelihood and `loo_pit` one under each output's name. So with several outputs the
    row's log likelihood is the only variable, and is a coordinate under each of those names too. An output
    that some scored rows lack gets a separate dimension.
    """
    (joint,) = groups["log_likelihood"].data_vars.values()
    scored = joint["row"].values

    def of_output(value: xarray.DataArray, name: str) -> xarray.DataArray:
        seen = scored[~np.isnan(observed[name][:, scored]).all(axis=0)]
        value = value.sel(row=seen)
        return value if len(seen) == len(scored) else value.rename(row=f"{name}_row")

    lined_up = {
        group: xarray.Dataset({name: of_output(groups[group][name], name) for name in observed})
        for group in ("observed_data", "posterior_predictive")
    }
    named = {name: of_output(joint, name) for name in observed if name != joint.name}
    return groups | lined_up | {"log_likelihood": groups["log_likelihood"].assign_coords(named)}

"""`lf.predict` asks this module which draws a process can go on from, and how to simulate its rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray

from lfgibbs_ray.api.run import Run
from lfgibbs_ray.api.states import row_coordinates
from lfgibbs_ray.arrays import Array, Arrays, Rng, take_rows
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.pipeline.fingerprint import in_words
from lfgibbs_ray.pipeline.manifest import links
from lfgibbs_ray.prediction.forwards import Forwards
from lfgibbs_ray.prediction.joined_series import JoinedSeries
from lfgibbs_ray.prediction.new_members import graph_with
from lfgibbs_ray.prediction.new_rows import NewRows, on_new_rows
from lfgibbs_ray.prediction.series import afresh, onwards, state_name
from lfgibbs_ray.simulation.series_shards import dynamics_of
from lfgibbs_ray.store.keys import Part
from lfgibbs_ray.thresholds import FEWEST_PATHS


@dataclass(frozen=True)
class _FromTheFilters:
    """The run's particle filters have simulated each row from the rows before it."""

    outputs: Arrays
    wanted: Array

    @property
    def rows_computed(self) -> int:
        return len(self.wanted)

    def __call__(self, parameters: Arrays, draws: Array, rng: Rng) -> Arrays:
        return take_rows(self.outputs, draws)


def _stored(run: Run, kind: str, picks: Array) -> Arrays:
    """Return what the filters found at these draws of each chain, one chain after another."""
    assert run._paths is not None
    at = np.searchsorted(run._paths.picks, picks)
    return {name: x[:, at].reshape(-1, *x.shape[2:]) for name, x in run._paths.read(kind).items()}


def draws_with_states(run: Run) -> Array:
    if run._paths is None:
        raise Error("To go on from hidden states, the run must be a finished one of an lf.Process.")
    return run._paths.picks


def from_the_priors(graph: Graph, outputs: Arrays, trial_draws: Arrays) -> NewRows:
    drawing = graph_with(graph.unreplayed, graph.plates, trial_draws)[0]
    return NewRows(drawing, {}, afresh(graph, outputs, strict=True), dynamics_of(graph).table.rows.labels, [])


def process_rows(
    graph: Graph, run: Run, picks: Array, outputs: Arrays, trial_draws: Arrays, table: Any, *, one_step: bool
) -> NewRows:
    """`picks` are the draws of each chain, and `outputs` those of the fitted table."""
    dynamics = dynamics_of(graph)
    hidden = graph.has_hidden_states
    strict = run._settings["on_error"] != "skip"
    if table is None:
        rows = from_the_priors(graph, outputs, trial_draws)
        if not (hidden and one_step):
            return replace(rows, forwards=afresh(graph, outputs, strict=strict, one_step=one_step))
        ahead = {name: y[..., 0] for name, y in _stored(run, "ahead", picks).items()}
        typed = {n: y if np.isnan(y).any() else dynamics.table.typed_output(n, y) for n, y in ahead.items()}
        return replace(rows, forwards=_FromTheFilters(typed, np.arange(dynamics.table.size)))
    if hidden and one_step:
        raise Error(
            "With hidden states, one_step predicts only the fitted rows. Leave out the table, or fit the "
            "model to one that has the new rows too."
        )
    rows = on_new_rows(graph.unreplayed, outputs, trial_draws, table, one_step=False)
    assert isinstance(rows.forwards, Forwards)
    states = _stored(run, "states", picks) if hidden else None
    joined = JoinedSeries(graph, Frame("The new table", table))
    forwards = onwards(graph, rows.forwards, joined, outputs, states, strict=strict, one_step=one_step)
    if hidden and len(joined.lead) and (count := run._grid.chains * len(set(picks))) < FEWEST_PATHS:
        joined.remarks.append(
            f"These predictions go on from only {count} draws of the states and parameters, so their "
            "intervals are rough. Use all those of `run.states`. More `simulations` pay for more."
        )
    return replace(rows, forwards=forwards, remarks=rows.remarks + joined.remarks)


def other_timetable(graph: Graph, run: Run) -> list[str]:
    """Remark on a model that steps through the run's table in another way than the run's did."""
    if run._manifest["model"].get("links", {}).get(Part.TIMETABLE) == links(graph)[Part.TIMETABLE]:
        return []
    return [f"The run's draws may not apply to this model. What differs: {in_words([Part.TIMETABLE])[0]}."]


def failed_paths(dataset: xarray.Dataset, graph: Graph) -> list[str]:
    """Return a warning if any predicted state is NaN. A mean skips NaN, and would hide the failed paths."""
    dynamics = dynamics_of(graph)
    names = [name for name in map(partial(state_name, dynamics), dynamics.shapes) if name in dataset]
    share = max((float(dataset[name].isnull().mean()) for name in names), default=0)
    return [f"{share:.1%} of the predicted states are NaN, because their paths failed."] * (share > 0)


def with_series_and_times(dataset: xarray.Dataset, graph: Graph, table: Any) -> xarray.Dataset:
    fitted = dynamics_of(graph).table
    labels = fitted.labels_of_rows if table is None else fitted.labels_in(Frame("The new table", table))
    return dataset.assign_coords(row_coordinates(labels, list(dataset.variables)))

"""`lf.log_likelihood` scores rows, fitted or new, under each of a run's draws.

The mean of a held-out row's likelihood over the draws is its posterior predictive density. So the logs of
those means, summed over the rows, compare models on data that neither has seen.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray

from lfgibbs_ray.api import arviz
from lfgibbs_ray.api.datasets import draw_coords, few_draws, posterior_values, row_index, with_columns
from lfgibbs_ray.api.reading import graph_for
from lfgibbs_ray.api.run import Run, announce, require_run
from lfgibbs_ray.arrays import Array, Arrays, row_count, take_rows
from lfgibbs_ray.density.exact import ExactDensity
from lfgibbs_ray.errors import Error, listed, quoted, whole_number
from lfgibbs_ray.model.columns import Frame, label_numbers
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.model import Model
from lfgibbs_ray.model.row_table import RowTable, read_weights
from lfgibbs_ray.notes import FitNotes
from lfgibbs_ray.pipeline.limits import check_prediction_size
from lfgibbs_ray.pipeline.manifest import exact_outputs, is_exact
from lfgibbs_ray.prediction.forwards import Forwards
from lfgibbs_ray.prediction.held_scope import with_fitted_outputs
from lfgibbs_ray.prediction.new_members import among_members
from lfgibbs_ray.prediction.new_rows import on_new_rows
from lfgibbs_ray.simulation.streams import Stage, stream
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import typed
from lfgibbs_ray.thresholds import MOST_EXCESS, MOST_UNCOVERED, RARE_DENSITY

_CELLS_AT_ONCE = 500_000  # So many pairs of a draw and a row are evaluated at once, which bounds the memory.


@dataclass(frozen=True)
class _Scored:
    """These are the rows to score. `outputs` are (data sets, rows), and NaN where there is no density."""

    graph: Graph
    frame: Frame
    outputs: list[Array]
    parents: Callable[[Array], list[Array]]  # This gives the rows' parents at the draws with these numbers.
    rows_computed: int
    remarks: list[str]


def _table_of(graph: Graph) -> RowTable:
    assert graph.table is not None
    return graph.table


def _fitted_rows(graph: Graph, observed: Arrays, values: Arrays, frame: Frame) -> _Scored:
    def parents(draws: Array) -> list[Array]:
        given = take_rows(values, draws) | take_rows(observed, draws % row_count(observed))
        return graph.scope.row_numbers(graph.parents, given)

    table = _table_of(graph)
    return _Scored(graph, frame, table.scored(observed)[0], parents, table.size, [])


def _outputs_of(fitted: RowTable, frame: Frame) -> Arrays:
    if not (present := [name for name in fitted.outputs if name in frame]):
        raise Error(
            f"{frame.role} has none of the outputs {quoted(fitted.outputs)}, so there is nothing to score."
        )
    for name in present:
        values, missing = frame[name]
        kinds = "U" if name in fitted.labels else "biuf"
        if values.ndim > 1 or (values.dtype.kind not in kinds and not missing.all()):
            raise Error(
                f"{frame.role} must hold {'text' if kinds == 'U' else 'numbers'} in {name!r}, as the fitted "
                "one does."
            )
    return fitted.outputs_in(frame, np.nan)


def _new_rows(graph: Graph, observed: Arrays, values: Arrays, table: Any, seed: int) -> _Scored:
    frame = Frame("The new table", table)
    stated = _outputs_of(_table_of(graph), frame)
    new = on_new_rows(graph, observed, few_draws(graph, values, {}), table, one_step=True)
    assert isinstance(forwards := new.forwards, Forwards)
    wanted, (given, unknown) = forwards.wanted, among_members(new.graph, values, {}, new.kept)
    values = new.graph.draw(stream(seed, Stage.PREDICTION), row_count(values), given, unknown)

    def parents(draws: Array) -> list[Array]:
        datasets = draws % row_count(observed)
        known = take_rows(values, draws) | take_rows(forwards.known, datasets)
        columns = forwards.scope.row_numbers(
            graph.parents, with_fitted_outputs(known, take_rows(observed, datasets))
        )
        return [column[:, wanted] if column.shape[1] > 1 else column for column in columns]

    # An exact density reads its text parents back by the labels of the graph's table.
    joined = copy.copy(new.graph)
    joined.table, has_past = forwards.table, forwards.table.has_past(forwards.known)[:, wanted]
    outputs = [np.where(has_past, y, np.nan) for y in stated.values()]
    return _Scored(joined, frame, outputs, parents, forwards.rows_computed, new.remarks)


def _is_fitted_table(fitted: RowTable, observed: Arrays, frame: Frame) -> bool:
    if frame.size != fitted.size or any(name not in frame for name in fitted.columns):
        return False
    outputs = fitted.outputs_in(frame, np.nan)
    return all(np.array_equal(frame[name][0], fitted.frame[name][0]) for name in fitted.columns) and all(
        np.array_equal(y[None], observed[name], equal_nan=True) for name, y in outputs.items()
    )


class _Envelope:
    """This counts the draws at which a row's parents lie where the density was never taught."""

    def __init__(self, run: Run, graph: Graph, rows: int) -> None:
        key = keys.fit(run._last_round, keys.ROW_DENSITY, None)
        envelope = typed(FitNotes, run._store.records.read_bundle(key)[1]).envelope
        self.low, self.high = np.array(envelope.low), np.array(envelope.high)
        self.names = [name for name in graph.parents for _ in np.ndindex(graph.parent_shapes[name])]
        self.labels = {name: label_numbers(known) for name, known in run._manifest["rows"]["labels"].items()}
        self.outside = np.zeros((len(self.names), rows))

    def add(self, parents: list[Array], share: float) -> None:
        for at, (name, parent) in enumerate(zip(self.names, parents, strict=True)):
            margin = MOST_EXCESS * (self.high[at] - self.low[at])
            within = (parent >= self.low[at] - margin) & (parent <= self.high[at] + margin)
            self.outside[at] += share * (
                ~(np.isin(parent, self.labels[name]) if name in self.labels else within)
            ).mean(axis=0)

    def remarks(self, frame: Frame, scored: Array | np.bool) -> list[str]:
        if not (far := (self.outside > MOST_UNCOVERED) & scored).any():
            return []
        names = dict.fromkeys(np.array(self.names)[far.any(axis=1)].tolist())
        return [
            f"In {listed(map(frame.place, np.flatnonzero(far.any(axis=0)).tolist()), 4)}, {quoted(names)} "
            "lies beyond all that was simulated, so the learned log likelihood is a guess there. Add those "
            "rows to the fitted table with their outputs missing, or return an exact density."
        ]


def _rare_rows(frame: Frame, commonness: Array) -> list[str]:
    if not len(rare := np.flatnonzero((commonness < RARE_DENSITY).any(axis=0))):
        return []
    return [
        "The simulator practically never produces the outputs in "
        f"{listed(map(frame.place, rare.tolist()), 4)}, so their learned log likelihood may be far too high. "
        "To compare models on such rows, return an exact density."
    ]


def log_likelihood(model: Model, run: Run, table: Any = None, *, seed: int = 0) -> xarray.Dataset:
    """Return each row's log density at each of the run's draws, with a variable for each output.

    Args:
        model: The run's model, on the table that it was fitted to.
        table: Rows with their outputs, such as some that were held out. By default the fitted ones. A row of
            a series is scored given the observed rows before it. An `lf.Process` scores only the fitted rows.
        seed: A new member of a plate is drawn from its prior, once for each draw, with this seed.

    The outputs' terms sum to the row's, and are multiplied by its weight if the table has one. An output is
    NaN where it is missing, or where an earlier value that the row takes is.
    Warnings are logged, and kept as lines of the attribute `warnings`.
    """
    manifest = require_run(run)._manifest
    if "rows" not in manifest:
        raise Error("Only a run of lf.Rows or lf.Process has a likelihood.")
    graph, observed, posterior = graph_for(model, manifest), run._observed, run.posterior.compute()
    arviz.require_same_model(graph, observed, manifest, model.reproducible)
    values, fitted = posterior_values(graph, posterior)[0], _table_of(graph)
    frame = fitted.frame if table is None else Frame("The new table", table)
    if table is None or _is_fitted_table(fitted, observed, frame):
        rows, is_new = _fitted_rows(graph, observed, values, frame), False
    elif graph.dynamics:
        raise Error("An lf.Process scores only its fitted rows. To judge it on later ones, forecast them.")
    else:
        rows, is_new = _new_rows(graph, observed, values, table, whole_number("seed", seed, 0)), True
    count, size = row_count(values), rows.frame.size
    check_prediction_size(graph, count, size)
    exact, fit = exact_outputs(manifest).families, None if is_exact(manifest) else run.fit(keys.ROW_DENSITY)
    learned, envelope = fitted.outputs_besides(exact), _Envelope(run, graph, size) if fit and is_new else None
    censoring = fitted.censoring.on(frame) if fitted.censoring and is_new else fitted.censoring
    density = arviz.density_of(fit, learned, censoring)
    known = ExactDensity(rows.graph, exact, censoring) if exact else None
    commonness = np.zeros((len(learned), size))  # This is each output's density, in units of its spread.
    found = {name: np.empty((count, size)) for name in fitted.outputs}
    for start in range(0, count, step := max(_CELLS_AT_ONCE // rows.rows_computed, 1)):
        draws = np.arange(start, min(start + step, count))
        parents = rows.parents(draws)
        outputs = {name: y[draws % len(y)] for name, y in zip(fitted.outputs, rows.outputs, strict=True)}
        terms: Arrays = {}
        if density:
            of_learned = [outputs[name] for name in learned]
            commonness += np.exp(density.each_output(parents, of_learned, standard=True)).sum(axis=1) / count
            terms.update(zip(learned, density.each_output(parents, of_learned, normalised=True), strict=True))
        if known:
            terms.update(zip(exact, known.each_output(parents, list(outputs.values())), strict=True))
        for name, term in terms.items():
            found[name][draws] = np.where(np.isnan(outputs[name]), np.nan, term)
        if envelope:
            envelope.add(parents, len(draws) / count)
    remarks = rows.remarks + _rare_rows(rows.frame, commonness) + arviz.rounding_remarks(graph, fit, exact)
    remarks += envelope.remarks(rows.frame, ~np.isnan(rows.outputs).all(axis=(0, 1))) if envelope else []
    if fitted.weight_column and fitted.weight_column in rows.frame:
        weights = read_weights(rows.frame, fitted.weight_column)
        found = {name: term * np.where(weights > 0, weights, np.nan) for name, term in found.items()}
    leading = draw_coords(posterior)
    dataset = xarray.Dataset(
        {
            name: ([*leading, "row"], term.reshape(*map(len, leading.values()), size))
            for name, term in found.items()
        },
        leading | {"row": row_index(rows.frame.rows.labels, size)},
    )
    announce(remarks)
    dataset = with_columns(dataset, rows.frame, fitted.outputs)
    return dataset.assign_attrs(warnings="\n".join(remarks)) if remarks else dataset

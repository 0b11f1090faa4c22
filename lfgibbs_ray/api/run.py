"""`lf.Run` is how a user sees a run. It reads everything from the store, so it needs no model."""

import copy
import logging
import math
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lfgibbs_ray.api.datasets import posterior_values, presentable
from lfgibbs_ray.api.notebook import run_html
from lfgibbs_ray.api.reading import graph_for
from lfgibbs_ray.api.states import states_dataset
from lfgibbs_ray.arrays import Array, Arrays, Json, flat_rows
from lfgibbs_ray.diagnostics.convergence import STORED_INTERVALS, scalar_labels, summarise
from lfgibbs_ray.diagnostics.plan import plan_text
from lfgibbs_ray.errors import Error, listed, quoted, whole_number
from lfgibbs_ray.model.columns import from_numbers
from lfgibbs_ray.model.model import Model
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Result
from lfgibbs_ray.pipeline.manifest import exact_outputs, is_exact
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.routes.choice import stored_rounds
from lfgibbs_ray.store import keys, lease
from lfgibbs_ray.store.backend import Address, Damaged
from lfgibbs_ray.store.checkpoints import Checkpoints
from lfgibbs_ray.store.codec import typed
from lfgibbs_ray.store.draws import Draws, Grid
from lfgibbs_ray.store.paths import StoredPaths
from lfgibbs_ray.store.run_store import RunStore, generation_of
from lfgibbs_ray.store.summaries import join_slabs, read_summaries

if TYPE_CHECKING:
    import pandas
    import xarray


def announce(warnings: Iterable[str]) -> None:
    """Log the warnings. Logging prints them to standard error, unless the user has arranged otherwise."""
    for warning in warnings:
        logging.getLogger("lfgibbs_ray").warning("Warning: %s", warning)


class Run:
    """Get one from `lf.sample` or `lf.open_run`. It shows the store as it was when it was opened."""

    def __init__(self, store: str | os.PathLike[str]) -> None:
        self._manifest = RunStore(address := Address.of(store)).existing_manifest()
        self._store = RunStore(address, generation=generation_of(self._manifest))
        self._settings, self._grid = self._manifest["settings"], Grid(**self._manifest["grid"])
        self._last_round = self._settings["rounds"] - 1
        result = self._record(keys.result(self._settings["draws"]))
        self._result = None if result is None else typed(Result, result)
        self._model: Model | None = None  # A store holds no code, so only `lf.sample` can set this.
        self._predicted: xarray.Dataset | None = None
        # `loo_pit` needs one-step predictions at every draw. If `_predicted` holds such, this is their model.
        self._predicted_by: Model | None = None
        self._predict: Callable[[Model, Run], xarray.Dataset] | None = None  # This makes them on demand.

    @property
    def _rounds(self) -> Rounds:
        return stored_rounds(self._store.records, self._manifest)

    def _draws(self, count: int) -> Draws:
        return Draws(self._store.backend, keys.POSTERIOR, self._grid, count, generation_of(self._manifest))

    def _record(self, key: str) -> Json | None:
        return self._store.records.read(key)[1] if self._store.records.is_marked(key) else None

    def __repr__(self) -> str:
        state = f"{len(self.warnings)} warnings" if self.finished else "unfinished"
        return (
            f"<lfgibbs_ray.Run {self.store}: {self._grid.chains} chains of {self._committed:,} "
            f"draws, {state}>"
        )

    def _repr_html_(self) -> str:
        return run_html(repr(self), self.verdict, self.summary() if self._committed else None)

    @property
    def store(self) -> str:
        return self._store.address.url

    @property
    def finished(self) -> bool:
        return self._result is not None

    @cached_property
    def _committed(self) -> int:
        """Return the number of draws that every chain has."""
        if self.finished:
            return self._settings["draws"]
        blocks, draws = range(len(self._grid.blocks)), self._draws(self._settings["draws"])
        reached = (Checkpoints(self._store, draws, self._last_round, b).committed_draws() for b in blocks)
        return min(self._settings["draws"], *reached)

    def _require_draws(self) -> None:
        if not self._committed:
            raise Error(
                f"The store {self.store} has no draws from all chains yet. Wait for the run, or resume it."
            )
        if self.finished and not self._store.records.is_marked(keys.result(self._committed)):
            raise Error(f"The store {self.store} no longer holds this result. Open it again for the latest.")

    @cached_property
    def posterior(self) -> "xarray.Dataset":
        """This is read lazily. Its first dimensions are chain, draw and, in an ensemble, dataset."""
        self._require_draws()
        dataset = self._draws(self._committed).dataset().assign_attrs(settings=self._settings)
        names = [output["name"] for output in self._manifest["outputs"]]
        expected = (*names, "chain", "draw", *self._manifest["coords"])
        if missing := [name for name in expected if name not in dataset.variables]:
            raise Damaged.at(self._store.address, f"posterior/{missing[0]}")
        return presentable(dataset[names], self._manifest)

    @cached_property
    def _paths(self) -> StoredPaths | None:
        if not self.finished:
            return None
        self._require_draws()
        return StoredPaths.of(self._store.records, self._committed, self._grid.chains)

    @cached_property
    def states(self) -> "xarray.Dataset":
        """These are the hidden paths of an `lf.Process` given all the data, as (chain, draw, row).

        They belong to as many of the posterior's draws as could be afforded, which `draw` names. The table's
        series and times are coordinates of `row`.
        """
        if self._paths is None:
            raise Error("Only a finished run of an lf.Process has states.")
        return states_dataset(self._paths)

    @cached_property
    def _checks(self) -> Json:
        prefix = keys.check(self._settings["draws"], "")
        stored = (f"checks/{name}" for name in self._store.records.names("checks"))
        names = [key.removeprefix(prefix) for key in stored if key.startswith(prefix)]
        return {name: notes for name in names if (notes := self._record(prefix + name))}

    @property
    def warnings(self) -> list[str]:
        """This lists every reason to doubt the result."""
        if self._result is None:
            return [
                f"The run is unfinished, with {self._committed:,} of {self._settings['draws']:,} draws, and "
                "has not been checked."
            ]
        of_checks = [warning for notes in self._checks.values() for warning in notes["warnings"]]
        return [*self._result.warnings, *of_checks]

    @property
    def verdict(self) -> str:
        """This sentence begins with "checked", "doubtful" or "not checked", and says why."""
        if self._result is None:
            return "not checked: the run is unfinished."
        if self.warnings:
            return f"doubtful: {' '.join(self.warnings)}"
        if self._result.unchecked:
            return f"not checked: {self._result.unchecked}."
        errors = self.summary()["approx_error"]
        exact = "the likelihood is exact, so only Monte Carlo error is left: " * is_exact(self._manifest)
        return (
            f"checked: {exact}the parameters' means are off by about {np.sqrt(np.square(errors).mean()):.2f} "
            f"posterior sds, and the worst by about {errors.max():.2f}. {self._conditional_on}"
        )

    @property
    def _conditional_on(self) -> str:
        if "rows" in self._manifest:
            return "The posterior is given all the observed rows."
        return (
            f"The posterior is given only the observed {listed(self._observed)}. If those summarise your "
            "data, the posterior given all the data may differ by far more."
        )

    @property
    def plan(self) -> str:
        """This text says how each parameter was updated."""
        return plan_text(self.info["plan"])

    @property
    def info(self) -> Json:
        """This holds settings, versions, progress, costs and the checks' figures. See docs/results.md."""
        result = vars(self._result or Result([]))
        return {
            **{name: self._manifest[name] for name in ("settings", "versions", "metadata")},
            **{
                name: result[name] for name in ("plan", "seconds", "acceptance", "simulations", "calibration")
            },
            "rounds": [self._rounds.rows(index) for index in self._rounds.begun()],
            "successor": self._manifest.get("successor"),
            "datasets": self._grid.datasets,
            "draws": self._committed,
            "checks": {
                name: {k: v for k, v in notes.items() if k != "arrays"}
                for name, notes in self._checks.items()
            },
            "running": lease.live_writer(self._store.backend, patient=False) is not None,
            "progress": self._store.status(),
        }

    def add_warnings(self, warnings: Sequence[str]) -> None:
        """Keep the findings of a check of your own with the run, for `warnings` and the report."""
        key = keys.check(self._settings["draws"], "own")
        known = self._checks.get("own", {"warnings": []})["warnings"]
        warnings = [warnings] if isinstance(warnings, str) else warnings
        if new := [str(text) for text in warnings if text not in known]:
            with lease.lease(self._store.backend):
                self._store.records.delete(key)
                self._checks["own"] = self._store.records.write_bundle(key, {}, {"warnings": known + new})
            announce(new)

    def summary(self, interval: float = 0.9) -> "pandas.DataFrame":
        """Return the mean, sd, central `interval` from `low` to `high`, rank-normalised R-hat and bulk ESS.

        `approx_error` is how far the mean may lie from the exact posterior's, in posterior sds. It is NaN
        where that was not estimated.
        """
        import pandas

        if not 0 < interval < 1:
            raise Error(f"interval must lie between 0 and 1, not {interval!r}.")
        self._require_draws()
        outputs, grid, span = self._manifest["outputs"], self._grid, range(self._committed)
        if self.finished and interval in STORED_INTERVALS:
            statistics = read_summaries(self._store, grid, outputs, self._committed)
        else:
            slabs = (
                self._draws(self._committed).read(name, span, datasets, part=part)
                for name, datasets, part in grid.slabs(outputs)
            )
            statistics = join_slabs(
                grid, outputs, (summarise(flat_rows(slab, 3), [interval]) for slab in slabs)
            )
        labels = scalar_labels(outputs, self._manifest["coords"])
        index = pandas.MultiIndex.from_product([range(grid.datasets), labels], names=["dataset", "parameter"])
        columns = {name: name for name in ("mean", "sd", "low", "high", "r_hat", "ess")}
        columns |= {end: f"{end} {interval}" for end in ("low", "high")}
        summary = pandas.DataFrame({name: statistics[key].ravel() for name, key in columns.items()}, index)
        summary["approx_error"] = np.hypot(self._errors(), 1 / np.sqrt(summary["ess"].fillna(np.inf)))
        if orders := self._manifest.get("listed_order"):
            coords = self._manifest["coords"]
            listed = coords | {dim: [coords[dim][at] for at in order] for dim, order in orders.items()}
            levels = [index.levels[0], scalar_labels(outputs, listed)]
            summary = summary.loc[pandas.MultiIndex.from_product(levels, names=index.names)]
        return summary if grid.ensemble else summary.droplevel("dataset")

    def _errors(self) -> Array | float:
        """Return each mean's estimated error in posterior sds, without the Monte Carlo error, or else NaN."""
        if self._result is None or self._result.unchecked:
            return math.nan
        parts: list[Array] = []
        sizes = {output["name"]: math.prod(output["shape"]) for output in self._manifest["outputs"]}
        while (done := sum(map(len, parts))) < self._grid.datasets:
            review = self._store.records.read_bundle(keys.review(self._committed, done))[0]
            if sizes.keys() - review.keys():
                return math.nan
            errors = [
                np.hypot(review[n].reshape(-1, size), self._result.magnified.get(n, 0))
                for n, size in sizes.items()
            ]
            parts.append(np.hstack(errors))
        return np.concatenate(parts).ravel()

    def to_arviz(self, *, log_likelihood: bool | Model = False) -> "xarray.DataTree":
        """Return the posterior and the observed data in memory, in the form that ArviZ 1 takes.

        It also holds the latest `lf.predict` of this object's own data. For an `lf.Rows` run,
        `log_likelihood` adds each row's log density, learned or exact, which `loo` and `compare` need. Pass
        True, or the run's model if it came from `lf.open_run`. Any predictions and the observed data then
        cover the same rows and draws, and a series is predicted one step ahead, as `loo_pit` needs.
        """
        import xarray

        from lfgibbs_ray.api import arviz

        posterior, observed = self.posterior.compute(), self._observed
        groups = {"posterior": posterior, "observed_data": arviz.observed_data(observed, self._manifest)}
        if log_likelihood:
            if "rows" not in self._manifest:
                raise Error("Only a run of lf.Rows or lf.Process learns a likelihood.")
            if (model := self._model if log_likelihood is True else log_likelihood) is None:
                raise Error("A store holds no code. Pass the run's model: log_likelihood=model.")
            graph = graph_for(model, self._manifest)
            arviz.require_same_model(graph, observed, self._manifest, model.reproducible)
            values = posterior_values(graph, posterior)[0]
            fit = None if is_exact(self._manifest) else self.fit(keys.ROW_DENSITY)
            exact = exact_outputs(self._manifest).families
            groups["log_likelihood"] = arviz.row_log_likelihood(
                graph, values, posterior, observed, fit, exact
            )
            announce(arviz.remarks_on(graph, observed, fit, exact))
            if self._predict:
                predicting = copy.copy(self)  # So this object keeps the predictions that the user asked for.
                if self._predicted_by is not model:
                    self._predict(model, predicting)
                assert predicting._predicted is not None
                groups["posterior_predictive"] = predicting._predicted
                groups = arviz.on_scored_rows(groups, observed)
        elif self._predicted is not None:
            groups["posterior_predictive"] = self._predicted
        return xarray.DataTree.from_dict(groups)

    @property
    def _observed(self) -> Arrays:
        return self._store.records.read_bundle(keys.OBSERVED)[0]

    def _dataset(self, dataset: int) -> int:
        if whole_number("dataset", dataset, 0) >= self._grid.datasets:
            raise Error(f"There is no data set {dataset}. The run has {self._grid.datasets}, counted from 0.")
        return int(dataset)

    def simulations(self, most: int | None = None, dataset: int = 0) -> Arrays:
        """Return the first `most` simulations, or all, with the batch axis first. Failed rows hold NaN.

        They hold parameters and summaries. With `lf.Rows` they are single rows' parents and outputs, and with
        hidden states they are pieces of series; see docs/store.md.
        """
        settings, parts, rows = Settings(**self._settings), [], 0
        schema = Schema.from_json(self._manifest["model"]["variables"])
        set_index = self._dataset(dataset) if settings.separate_simulations else 0
        if set_index and settings.compact:
            raise Error("A compact store keeps only the first data set's simulations.")
        rounds = self._rounds
        for shard in (shard for index in rounds.begun() for shard in rounds.shards(index)):
            parts.append(self._store.records.read(keys.shard(set_index, shard))[0])
            if most is not None and (rows := rows + len(parts[-1])) >= most:
                break
        values = schema.unpack(np.concatenate(parts or [np.zeros((0, schema.width))])[:most])
        labels = self._manifest.get("rows", {}).get("labels", {})
        return values | {n: from_numbers(values[n], "U", known) for n, known in labels.items() if n in values}

    def fit(self, name: str, dataset: int = 0) -> Arrays:
        """Return the arrays of a regression that the plan names, as its family's `predict` takes them."""
        for owner in (None, dataset):
            if self._store.records.notes(key := keys.fit(self._last_round, name, owner)) is not None:
                return self._store.records.read_bundle(key)[0]
        raise Error(
            f"There is no fit named {name!r} for data set {dataset}. The fits are "
            f"{quoted(self.info['calibration'])}."
        )


def require_run(run: object) -> Run:
    if not isinstance(run, Run):
        raise Error(f"run must be an lf.Run, from lf.sample or lf.open_run, not {type(run).__name__}.")
    return run


def open_run(store: str | os.PathLike[str]) -> Run:
    """Open a store for reading, also while a run is writing to it."""
    return Run(store)

"""`lf.importance_abc` is the baseline that needs no Gibbs sampler. Its route gives the mathematics."""

import os
from collections.abc import Mapping
from typing import Any

import xarray

from lfgibbs_ray.api.datasets import presentable
from lfgibbs_ray.api.default_store import Connection, in_store
from lfgibbs_ray.api.run import Run, announce
from lfgibbs_ray.api.sources import common_settings, with_simulations
from lfgibbs_ray.errors import Error
from lfgibbs_ray.executors.session import executor_at
from lfgibbs_ray.model.kernel import Kernel
from lfgibbs_ray.model.model import Model, graph_of
from lfgibbs_ray.model.observed import read_observed
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.run import Call, run_call
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.routes.importance import ImportanceRoute
from lfgibbs_ray.simulation.proposal import read_proposal
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Address
from lfgibbs_ray.store.run_store import RunStore


class WeightedSample(xarray.Dataset):
    """netCDF-3 cannot hold a list of `warnings`, so this dataset saves them as lines of text."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        warnings = self.attrs.get("warnings")
        dataset = self.assign_attrs(warnings="\n".join(warnings)) if isinstance(warnings, list) else self
        return xarray.Dataset.to_netcdf(dataset, *args, **options)


def importance_abc(
    model: Model,
    observed: Any,
    *,
    store: str | os.PathLike[str] | None = None,
    simulations: int | Mapping[str, Any] | Run | str | os.PathLike[str] = 100_000,
    kernel: Kernel | None = None,
    adjust: bool = False,
    proposal: Mapping[str, Any] | None = None,
    seed: int = 0,
    on_error: str = "raise",
    timeout: float | None = None,
    shard_size: int | None = None,
    cpus: int | None = None,
    address: str | None = None,
    progress: bool = True,
) -> xarray.Dataset:
    """Weight simulations by their distance from `observed`. This is Algorithm 1, and suits few parameters.

    `kernel` defaults to Epanechnikov on the nearest 1 %. `adjust` applies the local-linear
    adjustment. The other arguments are those of `sample`. The result has the dimension `draw`, the
    coordinate `importance_weight`, and the attribute `warnings`.
    """
    graph, kernel = graph_of(model), kernel or Kernel("epanechnikov", nearest=0.01)
    if graph.table:
        raise Error("importance_abc needs a simulator of the whole data set. Use lf.sample for lf.Rows.")
    data = read_observed(observed, graph)
    if data.ensemble or not isinstance(kernel, Kernel):
        raise Error("importance_abc takes one dict of observed summaries, and an lf.Kernel as its kernel.")
    settings = Settings(simulations=0, **common_settings(seed, on_error, timeout, shard_size))
    route, proposals = ImportanceRoute(kernel=kernel, adjust=bool(adjust)), read_proposal(graph, proposal)
    problem = Problem(graph, data, settings, (), proposals, {}, model.reproducible, route=route)

    def attempt(place: str | os.PathLike[str], connection: Connection) -> None:
        call = Call(problem, Address.of(place), progress=progress, named=store is not None)
        run_call(with_simulations(call, simulations), connection)

    used = in_store(store, "lfgibbs-abc", executor_at(cpus, address), attempt)
    stored, warnings = RunStore(Address.of(used)), Run(used).warnings
    manifest, sample = stored.existing_manifest(), stored.records.read_bundle(keys.IMPORTANCE_SAMPLE)[0]
    announce(warnings)
    variables = {out["name"]: (("draw", *out["dims"]), sample[out["name"]]) for out in manifest["outputs"]}
    coords = {**manifest["coords"], "importance_weight": ("draw", sample["draw"])}
    dataset = (WeightedSample if warnings else xarray.Dataset)(variables, coords)
    return presentable(dataset, manifest).assign_attrs(warnings=warnings)

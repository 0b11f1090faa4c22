"""The manifest records what a run is, so that a later call can be compared with it before it resumes.

The keys of its `links` and its `fingerprint` are the identifiers of `store/keys.py`. An older store has
phrases in their place, so a stored manifest is read through `legacy.py`.
"""

import importlib.metadata
import platform
from typing import Any

from lfgibbs_ray import legacy
from lfgibbs_ray.arrays import Arrays, Json, checksum
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.model.columns import as_numbers
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.structure import structure_of
from lfgibbs_ray.notes import ExactOutputs
from lfgibbs_ray.pipeline.fingerprint import in_words, same_digest
from lfgibbs_ray.pipeline.growth import grows
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.pipeline.trial import Trial
from lfgibbs_ray.store.codec import jsonable
from lfgibbs_ray.store.keys import Part, kind_of, lag_column
from lfgibbs_ray.version import VERSION

_BUDGET = ("simulations", "rounds", "sizes", "plain_start", "pilot_rows")
_LIBRARIES = ("numpy", "scipy", "scikit-learn", "xgboost", "xgboost-cpu", "numba", "ray", "zarr")


class DifferentRun(Error):
    """The store at `url` holds another run than this call asks for."""

    def __init__(self, message: str, url: str = "") -> None:
        super().__init__(message)
        self.url = url


def library_versions() -> dict[str, str]:
    versions = {"lfgibbs_ray": VERSION, "python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return versions


def checksums(values: Arrays) -> Json:
    return {
        name: [list(value.shape), checksum([value.astype(float) + 0.0])] for name, value in values.items()
    }


def build_manifest(job: Job, trial: Trial, origin: Any, metadata: Json) -> Json:
    """`origin` identifies simulations that were not made by this run."""
    problem = job.problem
    described = problem.sweep(job.schema, job.example).describe()
    updates = [{"parameters": d.parameters, "by": d.by, **d.options} for d in described]
    return jsonable(
        {
            "route": problem.route.stated,
            "settings": vars(problem.settings),
            "model": {
                "variables": job.schema.to_json(),
                "plates": {
                    name: [sorted(plate.members), plate.labels]
                    for name, plate in problem.graph.plates.items()
                },
                "covariates": checksums(problem.graph.covariates),
                "links": links(problem.graph),
            },
            "literal": problem.graph.literal,
            "listed_order": problem.graph.listed_order,
            "structure": structure_of(problem.graph, list(job.schema.summaries)),
            "observed": checksums(problem.observed.values),
            "initial": checksums(problem.initial),
            "updates": updates,
            "origin": origin,
            "fingerprint": trial.fingerprint,
            "shard_rows": job.shard_rows,
            "batched": job.batched,
            "grid": vars(job.grid),
            "outputs": job.layout[0],
            "coords": job.layout[1],
            "label_types": {n: p.label_type for n, p in problem.graph.plates.items() if p.label_type},
            "versions": library_versions(),
            "metadata": metadata,
            **problem.route.manifest_entries(job, trial),
        }
    )


def column_checksums(graph: Graph) -> Json:
    assert graph.table is not None
    columns = {name: as_numbers(column) for name, column in graph.table.columns.items()}
    return checksums(columns | {lag_column(name): at for name, at in graph.table.before.items()})


def links(graph: Graph) -> Json:
    """Record what ties members and rows to each other, which shapes and a few trial values may not show."""
    ties: Json = {}
    for name, plate in graph.plates.items():
        ties[Part.WITHIN.of(name)] = checksums(graph.outer[name])
        if plate.previous:
            ties[Part.SERIES.of(name)] = [plate.previous, checksum([plate.series_numbers])]
    if table := graph.table:
        ties[Part.MEMBERS] = checksums(table.members)
        ties[Part.LAGS] = table.used_lags
        ties[Part.CATEGORIES] = table.categories
        ties |= {Part.WEIGHTS: table.weight_column} if table.weight_column else {}
        ties |= {Part.CENSORING: [table.censoring.output, table.censoring.column]} if table.censoring else {}
    if dynamics := graph.dynamics:
        timetable = dynamics.table.timetable
        arrays = {name: getattr(timetable, name) for name in ("series", "times", "begins", "steps")}
        ties[Part.TIMETABLE] = [checksums(arrays), sorted(dynamics.reset), dynamics.lags]
    return jsonable(ties)


def describe_rows(graph: Graph, trial: Trial) -> Json:
    return {
        "columns": column_checksums(graph),
        "labels": graph.labels,
        "kinds": graph.parent_kinds,
        "tried": {name: as_numbers(value) for name, value in trial.parents.items()},
        "exact": trial.exact,
    }


def exact_outputs(manifest: Json) -> ExactOutputs:
    """Older stores, and those of whole data sets, have none."""
    return ExactOutputs(**manifest.get("rows", {}).get("exact", {}))


def is_exact(manifest: Json) -> bool:
    """Tell whether every output has an exact density, so that the run learned nothing."""
    return exact_outputs(manifest).families.keys() == manifest["observed"].keys() != set()


def _changed(old: Json, new: Json) -> list[str]:
    return [name for name in {**old, **new} if old.get(name) != new.get(name)]


def setting_differences(old: Json, new: Json) -> list[str]:
    free = ["draws", *(_BUDGET if grows(Settings(**old), Settings(**new)) else ())]
    changed = [name for name in _changed(old, new) if name not in free]
    if {"simulations", "rounds"} & set(changed):  # The rest follow from these two.
        changed = [name for name in changed if name not in _BUDGET[2:]]
    differences = [f"{name} ({old.get(name)} in the store, {new[name]} now)" for name in changed]
    if new["draws"] < old["draws"]:
        differences.append(f"draws ({old['draws']} in the store, {new['draws']} now; it can only grow)")
    return differences


def _link_differences(stored: Json, now: Json) -> list[str]:
    before = legacy.links_of(stored)
    return [] if before is None else in_words(_changed(before, now))


def model_differences(old: Json, new: Json) -> list[str]:
    before, after = ({entry["name"]: entry for entry in m["model"]["variables"]} for m in (old, new))
    differences = [f"the shape or presence of {name!r}" for name in _changed(before, after)]
    differences += [
        f"the plate {name!r}" for name in _changed(old["model"]["plates"], new["model"]["plates"])
    ]
    differences += [
        f"the covariate {name!r}" for name in _changed(old["model"]["covariates"], new["model"]["covariates"])
    ]
    differences = differences or _link_differences(old, new["model"]["links"])
    return differences or (["the order of the priors"] if list(before) != list(after) else [])


def _code_differences(before: Json, after: Json) -> list[str]:
    """Name only the first change of a fingerprint. What follows a changed prior is tried on other values."""
    changed = [part for part in {**after, **before} if not same_digest(before.get(part), after.get(part))]
    return in_words(changed[:1])


def _update_differences(old: list[Json], new: list[Json]) -> list[str]:
    if [(u["parameters"], u["by"]) for u in old] != [(u["parameters"], u["by"]) for u in new]:
        return ["the list of updates"]
    return [
        f"{name} of the update of {b['parameters']} ({a.get(name)} in the store, {b.get(name)} now)"
        for a, b in zip(old, new, strict=True)
        for name in _changed(a, b)
    ]


def differences(old: Json, new: Json) -> list[str]:
    # The budget and the stored variables follow from which outputs are exact, so that is named alone.
    if names := sorted(exact_outputs(old).families.keys() ^ exact_outputs(new).families.keys()):
        return [f"whether {name!r} has an exact density" for name in names]
    changes = setting_differences(old["settings"], new["settings"]) + model_differences(old, new)
    changes += [f"the observed {name!r}" for name in _changed(old["observed"], new["observed"])]
    columns = (manifest.get("rows", {}).get("columns", {}) for manifest in (old, new))
    changes = [f"the column {name!r}" for name in _changed(*columns)] + changes
    changes += [f"the initial {name!r}" for name in _changed(old["initial"], new["initial"])]
    changes += _update_differences(legacy.updates_of(old), new["updates"])
    changes += ["the table of simulations"] if old["origin"] != new["origin"] else []
    changes += ["whether observed is a list"] if old["grid"]["ensemble"] != new["grid"]["ensemble"] else []
    changes = changes or (
        ["what is recorded"] if (old["outputs"], old["coords"]) != (new["outputs"], new["coords"]) else []
    )
    return changes or _code_differences(legacy.fingerprint_of(old), new["fingerprint"])


def refusal(job_address: Any, changes: list[str], old: Json) -> Error:
    now = library_versions()
    upgraded = [
        f"{name} {old['versions'][name]}"
        for name in _changed(old["versions"], now)
        if name in old["versions"]
    ]
    hint = f" It was made with {listed(upgraded)}, which can also change results." if upgraded else ""
    return DifferentRun(
        f"The store {job_address} holds a different run. What differs: {listed(changes)}. It is left as it "
        f"was. Undo the change to resume it, or use a new store.{hint}",
        str(job_address),
    )


def changed_inputs(graph: Graph, stored: Json) -> list[str]:
    """Name the columns and covariates to which a model gives other values than a stored run had."""
    before = stored["model"]["covariates"] | stored.get("rows", {}).get("columns", {})
    now = checksums(graph.covariates) | (column_checksums(graph) if graph.table else {})
    return [name for name, value in now.items() if before.get(name, value) != value]


def other_model(graph: Graph, stored: Json, fingerprint: Json) -> list[str]:
    """Name what differs between an `lf.Rows` model with this `fingerprint` and a stored run's model."""
    changes = [f"the column or covariate {name!r}" for name in changed_inputs(graph, stored)]
    changes += _link_differences(stored, links(graph))
    digests = legacy.fingerprint_of(stored)
    of_model = {part: digest for part, digest in digests.items() if kind_of(part) != Part.UPDATE}
    return changes or _code_differences(of_model, fingerprint)

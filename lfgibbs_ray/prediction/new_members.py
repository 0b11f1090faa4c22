"""Adding to plates the members that new rows name.

No data inform a new member, so it is drawn from its prior, given each posterior draw of that prior's parents.
"""

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Arrays, row_count
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.across_rows import SOLVER_ERROR, mismatch
from lfgibbs_ray.model.columns import Frame
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.linked import pieces_of
from lfgibbs_ray.model.nesting import find_members
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.plate_order import counts_steps, has_ids, plate_timeline, with_absent_members
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.model.row_table import member_labels
from lfgibbs_ray.model.scope import Scope
from lfgibbs_ray.model.times import Timeline
from lfgibbs_ray.prediction.held_scope import Agreement, HeldScope, drift_remarks, hold_statistics
from lfgibbs_ray.prediction.statistics import find_statistics, with_statistics_of
from lfgibbs_ray.prediction.steps_ahead import steps_ahead


def _missing_columns_error(plate: Plate, label: Any) -> Error:
    return Error(
        f"New members of {plate.name!r}, such as {label_key(label)}, need their "
        f"{quoted([*plate.covariates, *plate.within])}. Give the table those columns, with a row for every "
        "new member, or pass a model whose plate has them."
    )


def _continue_series(fitted: Plate, grown: Plate, remarks: list[str]) -> Plate:
    """Put each new member after the last of its own series, with a member for each step that is skipped."""
    timeline, series = plate_timeline(fitted), grown.series_numbers
    by_series = np.argsort(series, kind="stable")
    if timeline is None or not timeline.in_order:
        return grown.reordered(by_series)
    new = list(grown.given_labels[fitted.size :])
    timeline = timeline.read_for(new)
    times = np.r_[timeline.times, timeline.ruler.numbers(new)]
    if np.isnan(times).any():
        label = label_key(grown.given_labels[np.isnan(times).argmax()])
        if not isinstance(fitted.given_labels[0], str | tuple):
            raise Error(
                f"{label} is not a time like those of the series {fitted.name!r}: {quoted(fitted.labels, 3)}."
            )
        remarks.append(
            f"The labels of {fitted.name!r} do not tell when {label} is, so each new one is one step."
        )
        return grown.reordered(by_series)
    order = np.lexsort((times, series))
    grown, is_new, series, times = grown.reordered(order), order >= fitted.size, series[order], times[order]
    follows = np.r_[False, np.diff(series) == 0]
    if (early := follows[1:] & is_new[:-1] & ~is_new[1:]).any():
        raise Error(
            f"{label_key(grown.given_labels[early.argmax()])} is no member of the series {fitted.name!r}, "
            "and does not come after its last."
        )
    later, steps = np.flatnonzero(follows & is_new), np.ones(grown.size, np.int64)
    ids = has_ids(fitted, timeline)
    steps[later], step_remarks = steps_ahead(
        replace(timeline, ruler=replace(timeline.ruler, label=None)) if ids else timeline,
        times[later] - times[later - 1],
        [grown.given_labels[at] for at in later],
        fitted.name,
        counted=ids or counts_steps(grown, Timeline(timeline.ruler, series, times)),
        as_given=fitted.order == "given",
    )
    remarks += step_remarks
    if (steps == 1).all():
        return grown
    # A skipped member lies within the same series as its neighbours, but nothing else is known of it.
    unknown = [
        name
        for name in fitted.within
        if len(set(zip(series, grown.within[name], strict=True))) > series[-1] + 1
    ]
    if fitted.covariates or unknown:
        at = int((steps > 1).argmax())
        raise _missing_columns_error(
            fitted, timeline.labels_between(grown.given_labels[at - 1], grown.given_labels[at], steps[at])[0]
        )
    return with_absent_members(grown, timeline, steps)


def with_new_members(plate: Plate, frame: Frame, remarks: list[str]) -> Plate:
    """Return the plate with a member for each new label in the table, or the same plate if there is none."""
    labels = member_labels(plate, frame)
    rows = np.flatnonzero(find_members(plate, labels) < 0)
    if not len(rows := np.sort(rows[np.unique(labels[rows], return_index=True)[1]])):
        return plate
    new = list(frame.as_given(plate.name).iloc[rows])
    if any(name not in frame for name in (*plate.covariates, *plate.within)):
        raise _missing_columns_error(plate, new[0])
    added = {name: frame.complete(name)[rows] for name in (*plate.covariates, *plate.within)}
    for name, known in plate.covariates.items():
        if added[name].dtype.kind not in "biuf" or added[name].shape[1:] != known.shape[1:]:
            raise Error(
                f"The new table's {name!r} must hold numbers, as the covariate of {plate.name!r} does."
            )
    grown = plate.with_members([*plate.given_labels, *new], np.arange(plate.size + len(new)), added)
    return _continue_series(plate, grown, remarks) if plate.previous else grown


def _arguments(prior: Prior, values: Arrays, rows: int) -> dict[str, Any]:
    """Return the arguments that the prior's function is called with."""
    if not isinstance(source := prior.source, UserFunction):
        return dict(prior.covariates)
    seen: dict[str, Any] = {}

    def spy(**arguments: Any) -> Any:
        seen.update(arguments)
        return source.function(**arguments)

    replace(prior, source=replace(source, function=spy)).given(values, rows)
    return seen


def _with_fitted_statistics(function: Callable[..., Any], prior: Prior, values: Arrays, rows: int) -> Any:
    """Wrap a prior function so that, if it centres a covariate, it keeps using the fitted members' mean."""
    if not (watched := [name for name in prior.covariates if prior.in_plate(name)]) or prior.joint:
        return function
    arguments = _arguments(prior, values, rows)
    doubled = dict(arguments)
    for name, value in arguments.items():
        if prior.in_plate(name) and np.ndim(value):
            axis = int(name not in watched and prior.calling != "rows")
            doubled[name] = np.concatenate([value, value], axis=axis)
    sites = find_statistics(function, arguments, doubled, watched)
    return with_statistics_of(function, arguments, sites, watched) if sites else function


def priors_with_fitted_statistics(fitted: Graph, plates: Collection[str], draws: Arrays) -> dict[str, Any]:
    """Return the priors as the user wrote them, except that those in these plates hold their statistics."""
    sources = dict(fitted.sources)
    for name, prior in fitted.priors.items():
        if prior.plate and prior.plate.name in plates:
            members, piece = pieces_of(prior, np.ones(prior.plate.size, bool))[-1]
            tried = piece.at(members, draws) if piece.prior.parents else (piece.prior, {})
            sources[name] = _with_fitted_statistics(sources[name], *tried, row_count(draws))
    return sources


def graph_with(fitted: Graph, plates: Mapping[str, Plate], draws: Arrays) -> tuple[Graph, Arrays]:
    """Return the graph on these plates, and the fitted members' positions in the plates that have grown.

    `draws` are a few draws of the fitted parameters, on which the priors are tried.
    """
    rows = row_count(draws)
    grown = [name for name, plate in plates.items() if plate is not fitted.plates[name]]
    kept = {name: plates[name].places_of(fitted.plates[name]) for name in grown}
    # A series is drawn one step at a time, so its prior never sees all members at once either.
    series = [name for name, plate in plates.items() if plate.previous]
    sources = priors_with_fitted_statistics(fitted, [*grown, *series], draws)
    if not kept and all(source is fitted.sources[name] for name, source in sources.items()):
        return fitted, {}
    graph = fitted.on_plates(list(plates.values()), sources)
    values = with_members_drawn(graph, draws, kept)
    for name, prior in graph.priors.items():
        if prior.plate and prior.plate.name in kept:
            with np.errstate(all="ignore"):
                before = fitted.priors[name].given(draws, rows).log_density(draws[name])
                after = prior.given(values, rows).log_density(values[name])
            if mismatch(after[:, kept[prior.plate.name]], before) > SOLVER_ERROR:
                raise Error(
                    f"The prior of {name!r} changes for the fitted members when new ones join them. If it "
                    "centres or scales a covariate, do that outside the function."
                )
    return graph, kept


def among_members(graph: Graph, draws: Arrays, lacking: Arrays, kept: Arrays) -> tuple[Arrays, Arrays]:
    """Spread draws over the grown plates. Also mark the members that are new, or were `lacking` already."""
    given, unknown = dict(draws), dict(lacking)
    for name, prior in graph.priors.items():
        if prior.plate and (places := kept.get(prior.plate.name)) is not None:
            given[name] = np.zeros((len(draws[name]), *prior.shape), draws[name].dtype)
            unknown[name] = np.ones(prior.plate.size, bool)
            given[name][:, places], unknown[name][places] = draws[name], lacking.get(name, False)
    return given, unknown


def with_members_drawn(graph: Graph, draws: Arrays, kept: Arrays) -> Arrays:
    """Complete a few draws with new members from the priors, so that functions can be tried on them."""
    return graph.draw(np.random.default_rng(0), row_count(draws), *among_members(graph, draws, {}, kept))


def scope_of_members(fitted: Graph, graph: Graph, kept: Arrays, draws: Arrays) -> tuple[Scope, list[str]]:
    """Return a scope that computes the posterior's derived values on the grown plates, and any remarks."""
    if not kept:
        return fitted.scope, []
    assert fitted.table is not None
    table = copy.copy(fitted.table)
    table.members = {name: kept[name][at] if name in kept else at for name, at in table.members.items()}
    scope, rows = HeldScope(graph, fitted.scope, kept, table), np.arange(table.size)
    needed = scope.needed(derived.name for derived in fitted.scope.recorded)
    names, values = [name for name in scope.derived if name in needed], with_members_drawn(graph, draws, kept)
    drifts = hold_statistics(scope, names, values, [Agreement(scope, rows, None, rows)])
    return scope, drift_remarks(drifts, SOLVER_ERROR)

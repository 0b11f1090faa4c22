"""The order of a plate whose members form a series.

A hidden state takes one step from each member to the next. So the members are put in order of time, one
series after another, and a time that is absent gets a member too. Where the labels leave that in doubt, they
stay as they were given and the run warns.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.labels import label_key
from lfgibbs_ray.model.plate import LARGEST_PLATE, Plate
from lfgibbs_ray.model.times import CALENDAR_UNITS, Timeline, names_a_time, read_timeline, whole_steps
from lfgibbs_ray.notes import Finding

# A longer hole is likelier to be a slip of the pen, such as the year 20210, than a pause.
_MOST_ABSENT_PER_MEMBER = 20


@dataclass
class OrderNotes:
    """These say what putting series in order has changed, and what it left in doubt."""

    changes: list[str] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)


def series_parameters(*plates: Plate) -> list[str]:
    """Name the parameters that step from one member of these plates to the next."""
    return [name for plate in plates for name in plate.members if name in plate.previous.values()]


def plate_timeline(plate: Plate) -> Timeline | None:
    return read_timeline(plate.name, plate.given_labels, plate.series_numbers, plate.categories)


def has_ids(plate: Plate, timeline: Timeline) -> bool:
    """Return True if the labels are plain numbers that run across several series. Their gaps mean nothing."""
    return bool(plate.series) and not (
        timeline.ruler.certain or isinstance(plate.given_labels[0], str | tuple)
    )


def counts_steps(plate: Plate, timeline: Timeline) -> bool:
    """Return True if the gaps between labels count steps, and no covariate already accounts for them."""
    lagged = [plate.covariates[name] for name in plate.previous.values() if name in plate.covariates]
    tracked = any(map(timeline.is_tracked_by, plate.covariates.values()))
    return not (has_ids(plate, timeline) or tracked or any(map(timeline.is_followed_by, lagged)))


def _series_plate(
    plate: Plate, plates: Mapping[str, Plate], row_series_column: str | None, notes: OrderNotes
) -> str | bool:
    """Return the outer plate whose members each have a series, or False if there is a single series."""
    if plate.series is not None or not plate.within:
        return plate.series or False
    if row_series_column in plate.within:
        return row_series_column
    # Days lie within months, or within regimes, and yet they form one series.
    units = [
        name
        for name in plate.within
        if not (names_a_time(name, CALENDAR_UNITS) or (name in plates and plates[name].previous))
    ]
    whole = read_timeline(plate.name, plate.given_labels, np.zeros(plate.size, int), plate.categories)
    unbroken = (
        whole and not whole.absent and (whole.ruler.certain or names_a_time(plate.name, CALENDAR_UNITS))
    )
    remedy = "Give the plate series={!r} to begin from `first` in each, or series=False for a single series."
    if not units or unbroken:
        outer = (units or list(plate.within))[0]
        cause = (
            f"The plate {plate.name!r} was read as a single series, which goes on from one {outer!r} to the "
            "next."
        )
        notes.warnings.append(Finding("single-series", cause, remedy.format(outer), series_parameters(plate)))
        return False
    finest = max(units, key=lambda name: len(np.unique(plate.within[name])))
    groups = len(np.unique(plate.within[finest]))
    if any(len(set(zip(plate.within[finest], plate.within[name], strict=True))) > groups for name in units):
        cause = (
            f"The plate {plate.name!r} lies within the crossed plates {quoted(units)}, and was read as a "
            "single series."
        )
        notes.warnings.append(
            Finding("single-series", cause, remedy.format(finest), series_parameters(plate))
        )
        return False
    if groups > 1:
        notes.changes.append(f"The series {plate.name!r} begins from `first` in each {finest!r}.")
    return finest


def _sorted_in_time(plate: Plate, notes: OrderNotes) -> Plate:
    """Sort the members by series and then by time, since the moves are quick only between neighbours."""
    timeline, order = plate_timeline(plate), np.argsort(plate.series_numbers, kind="stable")
    if timeline is None and plate.order == "time":
        raise Error(
            f"The plate {plate.name!r} has order='time', but its labels {quoted(plate.labels, 4)} cannot be "
            "read as times. Label it with numbers or dates."
        )
    if timeline and not timeline.in_order and plate.order != "given":
        if plate.order == "time" or not timeline.may_be_meant(plate.name):
            order = timeline.order
            notes.changes.append(f"The members of {plate.name!r} follow each other in order of time.")
        else:
            cause = (
                f"The labels of the series {plate.name!r} are not in rising order: "
                f"{quoted(plate.labels, 5)}. Each member follows the one listed before it."
            )
            remedy = "Give the plate order='time' to sort them, or order='given' if they are meant so."
            notes.warnings.append(Finding("unsorted-series", cause, remedy, series_parameters(plate)))
    return plate if (order == np.arange(plate.size)).all() else plate.reordered(order)


def with_absent_members(plate: Plate, timeline: Timeline, steps: Array) -> Plate:
    """Add a member for each skipped step. `steps[i]` counts the steps from member i − 1 to member i."""
    labels, sources = [], []
    for member, label in enumerate(given := plate.given_labels):
        absent = timeline.labels_between(given[member - 1], label, steps[member]) if steps[member] > 1 else []
        labels += [*absent, label]
        sources += [member] * (len(absent) + 1)
    if len(set(map(label_key, labels))) < len(labels):
        raise Error(
            f"The series of {plate.name!r} skip steps whose labels other members have. Label each member by "
            f"its {plate.series!r} and its time together, or give the plate order='given'."
        )
    return plate.with_members(labels, np.array(sources))


def _without_holes(plate: Plate, notes: OrderNotes) -> Plate:
    """Fill in the absent steps of a series where that is safe, and otherwise warn of them."""
    timeline = plate_timeline(plate)
    if plate.order == "given" or not (timeline and timeline.in_order and timeline.absent):
        return plate
    if not counts_steps(plate, timeline):
        return plate
    asked, gaps = plate.order == "time", timeline.gaps
    step = timeline.step or (gaps.min() if asked and whole_steps(gaps, gaps.min()).all() else 0)
    follows = np.r_[False, np.diff(plate.series_numbers) == 0]
    steps = np.ones(plate.size, np.int64)
    steps[follows] = whole_steps(gaps, step) if step else 1
    sure = (timeline.ruler.certain or names_a_time(plate.name)) and timeline.ruler.plain_holes
    most = LARGEST_PLATE if asked else min(_MOST_ABSENT_PER_MEMBER * plate.size, LARGEST_PLATE)
    can_fill = step and timeline.ruler.label and not plate.covariates and steps.sum(dtype=float) <= most
    if can_fill and (asked or sure):
        try:
            filled = with_absent_members(plate, timeline, steps)
        except Error:
            pass  # The warning below says what to do.
        else:
            notes.changes.append(
                f"The series {plate.name!r} has gained {filled.size - plate.size:,} members, one for each "
                "absent step."
            )
            return filled
    widest = int(np.flatnonzero(follows)[gaps.argmax()])
    cause = (
        f"The labels of the series {plate.name!r} are unevenly spaced, as from {plate.labels[widest - 1]!r} "
        f"to {plate.labels[widest]!r}, yet each gap counts as one step."
    )
    remedy = (
        "List the absent ones too, with their covariates, or give the plate a covariate with the time since "
        "the member before."
    )
    if asked:
        raise Error(f"{cause} {remedy}")
    remedy += " If each gap is one step, give the plate order='given'."
    notes.warnings.append(Finding("uneven-steps", cause, remedy, series_parameters(plate)))
    return plate


def in_order_of_time(
    plate: Plate, plates: Mapping[str, Plate], row_series_column: str | None, notes: OrderNotes
) -> Plate:
    """Put a plate's series in order. `row_series_column` is the `series` that was given to `lf.Rows`."""
    if not plate.previous:
        return plate
    plate = plate.with_series(_series_plate(plate, plates, row_series_column, notes))
    return _without_holes(_sorted_in_time(plate, notes), notes)

"""The checked form of a model, which the rest of the package works with.

A model is a directed acyclic graph. Its joint density is p(data | θ) Π p(θᵢ | parents of θᵢ), in which the
first factor can only be simulated. Building a `Graph` tries the priors and derived values on a few draws, so
that a mistake is reported before any work is done.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.across_rows import PROBED_DRAWS
from lfgibbs_ray.model.dynamics import Dynamics
from lfgibbs_ray.model.formula import linear_predictors, refuse_other_orders
from lfgibbs_ray.model.functions import UserFunction, match_arguments
from lfgibbs_ray.model.labels import FREE, NUMBERED, Axis, Labelled, refuse_shuffled, telling
from lfgibbs_ray.model.linked import draw_series
from lfgibbs_ray.model.linking import PriorReader
from lfgibbs_ray.model.locality import by_position, check_locality, series_warnings
from lfgibbs_ray.model.nesting import outer_plates
from lfgibbs_ray.model.plate import Plate, check_name, named_covariates, read_covariate
from lfgibbs_ray.model.plate_order import OrderNotes, in_order_of_time
from lfgibbs_ray.model.priors import Prior
from lfgibbs_ray.model.process import Process
from lfgibbs_ray.model.process_doubts import ignored_first_rows, untold_times
from lfgibbs_ray.model.process_table import ProcessTable
from lfgibbs_ray.model.row_series import follow_time
from lfgibbs_ray.model.row_table import RowTable
from lfgibbs_ray.model.rows import Rows
from lfgibbs_ray.model.scope import Scope
from lfgibbs_ray.notes import Finding

# A trial's batch axis is recognised by its length, so these are lengths that other axes seldom have.
_PRIOR_TRIAL_SIZES = (29, 31, 37, 41, 43, 47, 53, 59, 61, 67)
_SIMULATOR_TRIAL_SIZES = (5, 7, 11, 13, 17, 19, 23, *_PRIOR_TRIAL_SIZES)


def _by_name(plates: Sequence[Plate]) -> dict[str, Plate]:
    named: dict[str, Plate] = {}
    for plate in plates:
        if not isinstance(plate, Plate):
            raise Error(f"plates must be a list of lf.Plate, but it holds {plate!r}.")
        if plate.name in named:
            raise Error(f"Two plates are named {plate.name!r}. Rename one.")
        named[plate.name] = plate
    return named


class Graph:
    """A model's parameters in order, with their plates, their derived values and the simulator.

    A `literal` graph reads the model as early releases did, so that their stores can be resumed. It keeps
    members and rows in the order given, and passes times in UTC and categories as plain text. `as_listed`
    only keeps the members of plates in the order given.
    """

    def __init__(
        self,
        priors: Mapping[str, Any],
        simulator: Any,
        plates: Sequence[Plate],
        covariates: Mapping[str, Any],
        derived: Mapping[str, Any],
        *,
        literal: bool = False,
        as_listed: bool = False,
    ) -> None:
        if not isinstance(priors, Mapping) or not priors:
            raise Error(
                "priors must be a dict with at least one parameter, such as {'mu': stats.norm(0, 1)}."
            )
        for name in priors:
            check_name("parameter", name)
        self.sources, self.declared = dict(priors), tuple(priors)
        self.plates: dict[str, Plate] = {}
        self.plate_of: dict[str, Plate] = {}
        self.covariates: Arrays = named_covariates(covariates)
        self.literal, self.order_notes = literal, OrderNotes()
        self.positional: list[str] = []  # These names rely on the positions of members that were moved.
        self.as_given = _by_name(plates)
        for plate in self.as_given.values():
            if literal or as_listed:
                plate = plate.with_series(False)
            elif isinstance(simulator, Rows | Process):
                plate = in_order_of_time(plate, self.as_given, simulator.series, self.order_notes)
            self._add_plate(plate)
        self.known_axes = [plate.axis for plate in self.plates.values() if plate.axis.labels]
        self._read_covariates()
        if clashes := [name for name in (*self.covariates, *self.plates) if name in priors]:
            raise Error(f"{quoted(clashes)} names both a parameter and a covariate or plate. Rename one.")
        if not isinstance(derived, Mapping):
            raise Error("derived must be a dict from names to functions.")
        if clashes := [name for name in derived if name in (*priors, *self.covariates, *self.plates)]:
            raise Error(f"The derived value {quoted(clashes)} has a name that is in use already. Rename one.")
        self.outer = outer_plates(self.plates)
        self.table: RowTable | None = None
        others, findings = [*self.covariates, *derived], None if literal else self.order_notes
        if isinstance(simulator, Process):
            self.table = ProcessTable(simulator, self.plates, self.outer, self.declared, others, findings)
        elif isinstance(simulator, Rows):
            self.table = RowTable(simulator, self.plates, self.outer, self.declared, others, findings)
        self.scope = Scope(self.declared, self.covariates, self.plates, self.outer, self.table)
        self.formulas = linear_predictors(derived, self.table, priors)
        # A formula's coefficients have these labels along their last axis.
        self.terms = {
            each.coefficients: Axis(f"{each.coefficients}_dim_0", each.labels)
            for each in self.formulas.values()
        }
        refuse_other_orders(self.terms.values(), self.known_axes)
        # A prior's parents may be labelled by the terms too, as the means of slopes that vary are.
        self.known_axes += [
            axis for axis in self.terms.values() if all(axis.labels != a.labels for a in self.known_axes)
        ]
        self.priors = self.read_priors(priors)
        from_priors = [axis for prior in self.priors.values() for axis in prior.known_axes]
        self.known_axes = list(dict.fromkeys([*self.known_axes, *from_priors]))
        self.simulator: UserFunction | None = None
        self.dynamics: Dynamics | None = None
        self.unreplayed = self  # See `replay.py`.
        trial = self.trial_values() if derived or self.table else {}
        functions = {name: predictor.function for name, predictor in self.formulas.items()}
        self.scope.add_derived({**derived, **functions}, trial, self.trial_sizes)
        if isinstance(simulator, Process):
            self.dynamics = Dynamics(simulator, self.scope, trial, self.trial_sizes)
            self._read_rows(UserFunction(simulator.step, self.dynamics.inputs, "The process"), trial)
            unordered = [name for name in self.dynamics.table.members if not self.plates[name].previous]
            self.order_notes.warnings += untold_times(self.dynamics.table, unordered)
            self.order_notes.warnings += ignored_first_rows(self.dynamics, self.scope)
        elif self.table:
            known, everything = list(self.scope.level_of), self.scope.derived or self.declared
            function = match_arguments(
                simulator.function, "The simulator", known, takes_rng=True, everything=everything
            )
            self._read_rows(self.table.serving(function), trial)
        elif simulator is not None:
            known = [*self.names, *derived]
            self.simulator = match_arguments(simulator, "The simulator", known, takes_rng=True)
        taken = self.scope.roots(self.simulator.names if self.simulator else self.declared)
        self.simulated = tuple(name for name in self.priors if name in taken)
        if not self.simulated:
            raise Error(
                f"The simulator takes none of the parameters {quoted(priors)}, so data cannot inform them."
            )

    def trial_values(self) -> Arrays:
        with np.errstate(all="ignore"):
            values = self.draw(np.random.default_rng(0), rows := self.trial_sizes[1])
        outputs = self.table.outputs_in(self.table.frame, 1.0) if self.table else {}
        return values | {name: np.broadcast_to(y, (rows, *y.shape)) for name, y in outputs.items()}

    def _read_rows(self, function: UserFunction, trial: Arrays) -> None:
        scope, self.simulator = self.scope, function
        scope.require_within_rows(self.parents, function.role)
        few = take_rows(trial, slice(PROBED_DRAWS))
        follow_time(scope, self.derived_parents, few, self.order_notes)
        self.order_notes.warnings += series_warnings(self.priors, few)
        self.positional = [
            name
            for plate in self.rearranged
            for name in by_position(self.plates[plate], self.priors, scope, few)
        ]
        for plate in self.plates.values():
            if odd := [name for name in plate.members if name not in (*self.priors, *scope.derived)]:
                raise Error(
                    f"The plate {plate.name!r} lists {quoted(odd)}, which is no parameter. With lf.Rows, "
                    "outputs and columns belong to the table."
                )
        self.read_parents(trial)
        check_locality(scope, self.priors, self.parents, trial)

    def read_parents(self, trial: Arrays) -> None:
        example = self.scope.row_values(self.parents, trial)
        self.parent_shapes = {name: value.shape[2:] for name, value in example.items()}
        self.parent_kinds = {name: value.dtype.kind for name, value in example.items()}

    @property
    def parents(self) -> tuple[str, ...]:
        """The names that the simulator takes. With `lf.Rows` they are the parents of a row."""
        return self.simulator.names if self.simulator else ()

    @property
    def has_hidden_states(self) -> bool:
        return self.dynamics is not None and self.unreplayed is self

    @property
    def derived_parents(self) -> list[str]:
        """The derived values that a row depends on, directly or not, in the order of computing."""
        needed = self.scope.needed(self.parents)
        return [name for name in self.scope.derived if name in needed]

    @property
    def rearranged(self) -> list[str]:
        """The plates whose members were sorted, or gained absent steps, to put them in order of time."""
        return [name for name, plate in self.plates.items() if plate.labels != self.as_given[name].labels]

    @property
    def listed_order(self) -> dict[str, Array]:
        """For each plate that was only sorted, the positions that restore the user's order of members."""
        return {
            name: self.plates[name].places_of(self.as_given[name])
            for name in self.rearranged
            if self.plates[name].size == self.as_given[name].size
        }

    @property
    def labels(self) -> dict[str, list[str]]:
        """The possible labels of each output, and of each parent of a row, that holds text."""
        assert self.table is not None
        table, labels = self.table, dict(self.table.labels)
        for name in (name for name, kind in self.parent_kinds.items() if kind == "U"):
            source = table.lags[name].source if name in table.lags else name
            labels[name] = (
                table.labels[source] if source in table.outputs else np.unique(table.column(source)).tolist()
            )
        return labels

    def on_plates(self, plates: Sequence[Plate], priors: Mapping[str, Any]) -> "Graph":
        """Return a copy on larger plates, for drawing their new members. It keeps the fitted table."""
        graph = copy.copy(self)
        graph.plates, graph.plate_of = {}, {}
        graph.covariates = {
            name: value for name, value in self.covariates.items() if name not in self.plate_of
        }
        for plate in plates:
            graph._add_plate(plate)
        graph.outer = outer_plates(graph.plates)
        graph.scope = Scope(self.declared, graph.covariates, graph.plates, graph.outer, self.table)
        graph.priors = graph.read_priors(priors)
        graph.scope.derived = self.scope.derived
        graph.scope.level_of |= {name: derived.level for name, derived in self.scope.derived.items()}
        return graph

    def simulator_arguments(self, parameters: Arrays) -> Arrays:
        """Return the parameters and derived values that the simulator takes, each with a batch axis."""
        names = [name for name in (*self.priors, *self.scope.derived) if name in self.parents]
        values, rows = self.scope.with_derived(parameters, names), len(parameters[self.simulated[0]])
        return {name: np.broadcast_to(values[name], (rows, *values[name].shape[1:])) for name in names}

    def _add_plate(self, plate: Plate) -> None:
        self.plates[plate.name] = plate
        for name in (*plate.members, *plate.covariates):
            if name in self.plate_of or name in self.covariates:
                raise Error(f"{name!r} is declared twice. A name can be in one plate only.")
            self.plate_of[name] = plate
        self.covariates.update(plate.covariates)

    def _read_covariates(self) -> None:
        """Align the covariates. An axis that belongs to no plate follows any labels that were seen before."""
        for name, value in self.covariates.items():
            if plate := self.plate_of.get(name):
                first, *rest = plate.covariate_axes[name]
                read = read_covariate(name, Labelled(value, (FREE, *rest)), (), self.known_axes)
                numbers_show = first.name is not None or set(plate.members) & set(self.declared)
                if plate.axis.labels is None and numbers_show:
                    refuse_shuffled(f"The covariate {name!r}", first)
            else:
                read = read_covariate(name, value, (), self.known_axes)
            for axis in telling(read.axes):
                if axis not in self.known_axes:
                    if axis.name is not None:  # An unnamed axis is just the index of a shuffled table.
                        refuse_shuffled(f"The covariate {name!r}", axis)
                    self.known_axes.append(axis)
            self.covariates[name] = read.values

    def axes(self, name: str) -> list[Axis]:
        """Return the axes of one value of a parameter. For a summary, only its plate's axis is known."""
        plate = self.plate_of.get(name)
        leading = [plate.axis] if plate else []
        if name in self.terms:
            return [*leading, self.terms[name]]
        further = len(self.priors[name].shape) - len(leading) if name in self.priors else 0
        return leading + [replace(NUMBERED, name=f"{name}_dim_{axis}") for axis in range(further)]

    def warnings(self) -> list[Finding]:
        """Return the warnings about the model itself."""
        unused = [
            name
            for name in self.declared
            if name not in (*self.simulated, *self.scope.roots(self.scope.derived))
            and not self.children(name)
        ]
        warning = Finding(
            "unused-parameter",
            f"Neither the simulator nor another prior takes {quoted(unused)}, so the data inform it through "
            "its parents at most.",
            "Check the spelling of the simulator's arguments.",
            unused,
        )
        return [warning] * bool(unused) + self.order_notes.warnings

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.declared, *self.covariates)

    @property
    def largest_plate(self) -> int:
        return max((plate.size for plate in self.plates.values()), default=1)

    def read_priors(self, sources: Mapping[str, Any]) -> dict[str, Prior]:
        """Read a prior for every parameter. Parents come before their children in the result."""
        sizes = partial(self._trial_sizes, choices=_PRIOR_TRIAL_SIZES)
        return PriorReader(self.scope, self.plate_of, self.known_axes, self.terms, sizes).read(sources)

    def _trial_sizes(self, priors: Iterable[Prior], choices: Sequence[int]) -> tuple[int, int]:
        shapes = [prior.shape for prior in priors] + [value.shape for value in self.covariates.values()]
        used = {length for shape in shapes for length in shape} | {p.size for p in self.plates.values()}
        used |= {self.table.size} if self.table else set()
        free = [size for size in choices if size not in used]
        return free[0], free[1]

    @property
    def trial_sizes(self) -> tuple[int, int]:
        """Two small batch sizes that are the length of no axis in the model."""
        return self._trial_sizes(self.priors.values(), _SIMULATOR_TRIAL_SIZES)

    def children(self, name: str) -> list[Prior]:
        return [prior for prior in self.priors.values() if name in prior.parents]

    def with_descendants(self, names: Iterable[str]) -> set[str]:
        """Name these parameters, and all whose priors rest on them."""
        found = set(names)
        while more := {child.name for name in found for child in self.children(name)} - found:
            found |= more
        return found

    def blanket(self, targets: Iterable[str]) -> list[str]:
        """Return the Markov blanket: the other parameters that the conditional of `targets` can involve."""
        targets, near = set(targets), set[str]()
        for name in targets:
            near.update(self.priors[name].parents)
            for child in self.children(name):
                near.update((child.name, *child.parents))
            if name in self.simulated:
                near.update(self.simulated)
        return [name for name in self.priors if name in near - targets]

    def draw(
        self,
        rng: Rng,
        rows: int,
        given: Mapping[str, Array] | None = None,
        unknown: Mapping[str, Array] | None = None,
    ) -> Arrays:
        """Draw from the priors, keeping the `given` values except at the members marked `unknown`."""
        values, given, unknown = dict[str, Array](), given or {}, unknown or {}
        for plate, together in groupby(self.priors.values(), lambda prior: prior.plate):
            priors = list(together)
            if plate and plate.previous:
                wanted = {
                    p.name: unknown.get(p.name, np.full(plate.size, p.name not in given)) for p in priors
                }
                for prior in priors:
                    empty = np.zeros((rows, *prior.shape), np.int64 if prior.integer else float)
                    values[prior.name] = given.get(prior.name, empty).copy()
                draw_series(rng, priors, values, rows, wanted)
                continue
            for name, prior in ((prior.name, prior) for prior in priors):
                values[name] = given[name].copy() if name in given else prior.draw(rng, values, rows)
                if name in unknown and unknown[name].any():
                    values[name][:, unknown[name]] = prior.draw(rng, values, rows)[:, unknown[name]]
        return values

    def arguments(
        self, names: Iterable[str], values: Mapping[str, Array], plate: Plate | None = None
    ) -> Arrays:
        """Return read-only arguments for a user's function, lined up with the members of `plate` if given."""
        arguments = {}
        for name in names:
            if plate and self.scope.level_of.get(name) in self.outer[plate.name]:
                value = self.scope.lined_up(name, plate.name, values)
            elif name in self.covariates:
                value = self.covariates[name].view()
            elif self.table and name in self.table.column_names:
                value = self.table.column(name).view()
            else:
                inside = name in self.plate_of or (self.table and name in self.table.outputs)
                value = values[name][:, None] if plate and not inside else values[name].view()
            value.flags.writeable = False
            arguments[name] = value
        return arguments

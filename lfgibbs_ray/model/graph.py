"""The model's graph: parameters in order, their plates, and which of them the simulator takes."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.functions import UserFunction, match_arguments
from lfgibbs_ray.model.labels import FREE, NUMBERED, Axis, Labelled, refuse_shuffled, telling
from lfgibbs_ray.model.plate import Plate, check_name, named_covariates, read_covariate
from lfgibbs_ray.model.priors import Prior, inspect_prior
from lfgibbs_ray.model.soundness import check_prior

_PRIOR_TRIAL_SIZES = (29, 31, 37, 41, 43, 47, 53, 59, 61, 67)
_SIMULATOR_TRIAL_SIZES = (5, 7, 11, 13, 17, 19, 23, *_PRIOR_TRIAL_SIZES)


class Graph:
    def __init__(
        self,
        priors: Mapping[str, Any],
        simulator: Any,
        plates: Sequence[Plate],
        covariates: Mapping[str, Any],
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
        for plate in plates:
            self._add_plate(plate)
        self.known_axes = [plate.axis for plate in self.plates.values() if plate.axis.labels]
        self._read_covariates()
        if clashes := [name for name in (*self.covariates, *self.plates) if name in priors]:
            raise Error(f"{quoted(clashes)} names both a parameter and a covariate or plate. Rename one.")
        self.priors = self.read_priors(priors)
        brought = [axis for prior in self.priors.values() for axis in prior.known_axes]
        self.known_axes = list(dict.fromkeys([*self.known_axes, *brought]))
        self.simulator: UserFunction | None = None
        if simulator is not None:
            self.simulator = match_arguments(simulator, "The simulator", self.names, takes_rng=True)
        taken = self.simulator.names if self.simulator else self.declared
        self.simulated = tuple(name for name in self.priors if name in taken)
        if not self.simulated:
            raise Error(
                f"The simulator takes none of the parameters {quoted(priors)}, so data cannot inform them."
            )

    def _add_plate(self, plate: Plate) -> None:
        if not isinstance(plate, Plate):
            raise Error(f"plates must be a list of lf.Plate, but it holds {plate!r}.")
        if plate.name in self.plates:
            raise Error(f"Two plates are named {plate.name!r}. Rename one.")
        self.plates[plate.name] = plate
        for name in (*plate.members, *plate.covariates):
            if name in self.plate_of or name in self.covariates:
                raise Error(f"{name!r} is declared twice. A name can be in one plate only.")
            self.plate_of[name] = plate
        self.covariates.update(plate.covariates)

    def _read_covariates(self) -> None:
        """Axes that no plate claims follow any labels seen before."""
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
                    if axis.name is not None:  # without a name it is a shuffled table's index
                        refuse_shuffled(f"The covariate {name!r}", axis)
                    self.known_axes.append(axis)
            self.covariates[name] = read.values

    def axes(self, name: str) -> list[Axis]:
        """Those of one value of a parameter, or the plate's for a summary."""
        plate = self.plate_of.get(name)
        leading = [plate.axis] if plate else []
        own = len(self.priors[name].shape) - len(leading) if name in self.priors else 0
        return leading + [replace(NUMBERED, name=f"{name}_dim_{axis}") for axis in range(own)]

    def doubts(self) -> list[str]:
        unused = [name for name in self.declared if name not in self.simulated and not self.children(name)]
        warning = (
            f"Neither the simulator nor another prior takes {quoted(unused)}, so the data inform it through "
            "its parents at most. Check the spelling of the simulator's arguments."
        )
        return [warning] if unused else []

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.declared, *self.covariates)

    @property
    def largest_plate(self) -> int:
        return max((plate.size for plate in self.plates.values()), default=1)

    def read_priors(self, sources: Mapping[str, Any]) -> dict[str, Prior]:
        """Priors for every parameter, parents before children."""
        drafts = {name: self._draft(name, source) for name, source in sources.items()}
        try:
            order = list(graphlib.TopologicalSorter({n: d.parents for n, d in drafts.items()}).static_order())
        except graphlib.CycleError as error:
            raise Error(f"The priors form a cycle: {' -> '.join(error.args[1])}. Break it.") from None
        rng, priors, values = np.random.default_rng(0), {}, {}  # type: ignore[var-annotated]
        for name in order:
            sizes = self._trial_sizes(priors.values(), _PRIOR_TRIAL_SIZES)
            parents = {parent: values[parent][: sizes[1]] for parent in drafts[name].parents}
            priors[name] = inspect_prior(drafts[name], parents, sizes)
            values[name] = priors[name].draw(rng, values, _PRIOR_TRIAL_SIZES[-1])
            check_prior(name, priors[name].given(values, _PRIOR_TRIAL_SIZES[-1]), bool(parents))
        return priors

    def _draft(self, name: str, source: Any) -> Prior:
        plate, known = self.plate_of.get(name), tuple(self.known_axes)
        family = isinstance(source, stats.rv_continuous | stats.rv_discrete) or hasattr(source, "iccdf")
        if family or not callable(source):
            return Prior(name, source, (), {}, plate, known_axes=known)
        function = match_arguments(source, f"The prior of {name!r}", self.names)
        parents = tuple(key for key in function.names if key not in self.covariates)
        covariates = {key: self.covariates[key] for key in function.names if key in self.covariates}
        return Prior(name, function, parents, covariates, plate, known_axes=known)

    def _trial_sizes(self, priors: Iterable[Prior], choices: Sequence[int]) -> tuple[int, int]:
        shapes = [prior.shape for prior in priors] + [value.shape for value in self.covariates.values()]
        used = {length for shape in shapes for length in shape} | {p.size for p in self.plates.values()}
        free = [size for size in choices if size not in used]
        return free[0], free[1]

    @property
    def trial_sizes(self) -> tuple[int, int]:
        """Two small batch sizes that are the length of no axis in the model."""
        return self._trial_sizes(self.priors.values(), _SIMULATOR_TRIAL_SIZES)

    def children(self, name: str) -> list[Prior]:
        return [prior for prior in self.priors.values() if name in prior.parents]

    def blanket(self, targets: Iterable[str]) -> list[str]:
        """Parameters on which the full conditional of `targets` can depend, without the targets."""
        targets, near = set(targets), set[str]()
        for name in targets:
            near.update(self.priors[name].parents)
            for child in self.children(name):
                near.update((child.name, *child.parents))
            if name in self.simulated:
                near.update(self.simulated)
        return [name for name in self.priors if name in near - targets]

    def draw(self, rng: Rng, rows: int) -> Arrays:
        values: Arrays = {}
        for name, prior in self.priors.items():
            values[name] = prior.draw(rng, values, rows)
        return values

    def arguments(
        self, names: Iterable[str], values: Mapping[str, Array], plate: Plate | None = None
    ) -> Arrays:
        """Read-only arguments. For a member of `plate`, values outside any plate get its axis."""
        arguments = {}
        for name in names:
            if name in self.covariates:
                value = self.covariates[name].view()
            else:
                value = values[name][:, None] if plate and name not in self.plate_of else values[name].view()
            value.flags.writeable = False
            arguments[name] = value
        return arguments

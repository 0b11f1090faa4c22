"""Reading priors, in order, with their links to outer plates and to earlier members."""

import graphlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.functions import match_arguments
from lfgibbs_ray.model.labels import Axis
from lfgibbs_ray.model.lags import Lag, earlier, read_lags
from lfgibbs_ray.model.linked import LinkedPrior, Piece
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.priors import Prior, inspect_prior
from lfgibbs_ray.model.scope import Scope, latest_first
from lfgibbs_ray.model.soundness import check_prior

TRIAL_ROWS = 67


class PriorReader:
    """`trial_sizes(priors)` gives two batch sizes that are the length of none of their axes."""

    def __init__(
        self,
        scope: Scope,
        plate_of: Mapping[str, Plate],
        known_axes: Sequence[Axis],
        trial_sizes: Callable[[Iterable[Prior]], tuple[int, int]],
    ) -> None:
        self.scope, self.plate_of, self.known_axes, self.trial_sizes = (
            scope,
            plate_of,
            known_axes,
            trial_sizes,
        )
        self.names = [*scope.parameters, *scope.covariates]
        self.lags = {plate: self._lags(plate) for plate in dict.fromkeys(plate_of.values())}

    def _lags(self, plate: Plate) -> dict[str, Lag]:
        if plate.previous and not self.scope.table:
            raise Error(
                f"The plate {plate.name!r} has `previous`, which needs a simulator that is an lf.Rows."
            )
        in_plate = [name for name in self.names if self.plate_of.get(name) is plate]
        if odd := [name for name in plate.first if name not in in_plate or name in plate.covariates]:
            raise Error(
                f"`first` of the plate {plate.name!r} names {quoted(odd)}, which is none of its parameters."
            )
        return read_lags(plate.previous, in_plate, self.names)

    def _draft(self, name: str, source: Any, role: str, *, lagging: bool) -> tuple[Piece, int]:
        """Also how many members lack the earlier values that it takes."""
        plate, known, scope = self.plate_of.get(name), tuple(self.known_axes), self.scope
        family = isinstance(source, stats.rv_continuous | stats.rv_discrete) or hasattr(source, "iccdf")
        if family or not callable(source):
            return Piece(Prior(name, source, (), {}, plate, known_axes=known), {}), 0
        lags = self.lags[plate] if plate and lagging else {}
        function = match_arguments(source, role, [*self.names, *lags])
        outer, indices = scope.outer[plate.name if plate else GLOBAL], {}
        for key in function.names:
            if key in lags and plate:
                indices[key] = lags[key].source, earlier(plate.series_numbers, lags[key].steps)
            elif (level := scope.level_of[key]) in outer:
                indices[key] = key, outer[level]
            elif scope.table and key in scope.parameters and level not in (GLOBAL, plate and plate.name):
                raise Error(
                    f"{role} takes {key!r}, of the plate {level!r}, which it does not lie within. Nest its "
                    f"plate with within={{{level!r}: labels}}, or give {key!r} a vector prior outside any "
                    "plate."
                )
        covariates = {key: scope.covariates[key] for key in function.names if key in scope.covariates}
        covariates |= {
            key: scope.covariates[origin][at]
            for key, (origin, at) in indices.items()
            if origin in scope.covariates
        }
        parents = tuple(key for key in function.names if key not in covariates)
        prior = Prior(name, function, parents, covariates, plate, known_axes=known, lined_up=tuple(indices))
        depth = max((lags[key].steps for key in function.names if key in lags), default=0)
        return Piece(prior, {key: link for key, link in indices.items() if key in parents}), depth

    def _first(self, name: str, depth: int) -> Piece | None:
        plate = self.plate_of.get(name)
        if plate is None or (name in plate.first) != bool(depth):
            if plate is None:
                return None
            raise Error(
                f"The prior of {name!r} takes an earlier member's value, which the first lacks. Give the "
                f"plate {plate.name!r} first={{{name!r}: a prior}}."
                if depth
                else f"`first` has a prior for {name!r}, but its own prior takes no name from `previous`."
            )
        if depth and (earlier(plate.series_numbers, depth) < 0).all():
            raise Error(f"The plate {plate.name!r} is too short: every member would follow `first`.")
        return (
            self._draft(name, plate.first[name], f"The first prior of {name!r}", lagging=False)[0]
            if depth
            else None
        )

    def read(self, sources: Mapping[str, Any]) -> dict[str, Prior]:
        """Parents come before children, and a series' own earlier values aside, nothing else does."""
        drafts = {n: self._draft(n, s, f"The prior of {n!r}", lagging=True) for n, s in sources.items()}
        firsts = {name: first for name, (_, depth) in drafts.items() if (first := self._first(name, depth))}
        needs = {
            name: [
                key
                for part in (piece, firsts.get(name, piece))
                for key in part.prior.parents
                if key in sources
            ]
            for name, (piece, _) in drafts.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            raise Error(f"The priors form a cycle: {' -> '.join(error.args[1])}. Break it.") from None
        if self.scope.table:  # a plate's parameters together, so that a series can be drawn member by member
            order.sort(
                key=lambda name: (
                    (level := self.scope.level_of[name]) != GLOBAL,
                    len(self.scope.outer[level]),
                    level,
                )
            )
        rng, priors, values = np.random.default_rng(0), dict[str, Prior](), dict[str, Array]()

        def inspected(piece: Piece) -> tuple[Piece, Array]:
            given = {key: values[key] for key in piece.prior.parents if key not in piece.lookups}
            given |= {key: values[origin][:, at] for key, (origin, at) in piece.lookups.items()}
            sizes = self.trial_sizes(priors.values())
            prior = inspect_prior(
                piece.prior, {key: value[: sizes[1]] for key, value in given.items()}, sizes
            )
            prior = replace(
                prior, batched_normals=bool(self.scope.table) and prior.family == "multivariate_normal"
            )
            draws = prior.draw(rng, given, TRIAL_ROWS)
            check_prior(prior.name, prior.given(given, TRIAL_ROWS), bool(given))
            return Piece(prior, piece.lookups), draws

        # At first a series is its first prior throughout, which is enough to try the rest on.
        for name in order:
            piece, values[name] = inspected(firsts.get(name, drafts[name][0]))
            priors[name] = LinkedPrior.of(piece) if piece.lookups else piece.prior
            if name in firsts:
                firsts[name] = piece
        for name, first in firsts.items():
            piece = inspected(drafts[name][0])[0]
            if (piece.prior.shape, piece.prior.integer) != (first.prior.shape, first.prior.integer):
                raise Error(f"The first prior of {name!r} must have the shape and the type of its own prior.")
            starting = earlier(self.plate_of[name].series_numbers, drafts[name][1]) < 0
            priors[name] = LinkedPrior.of(piece, first, starting)
        return priors


def member_links(prior: Prior, scope: Scope) -> dict[str, list[Array]]:
    """For each plate, the members that each member's prior depends on, itself among them."""
    links = {prior.plate.name: [np.arange(prior.plate.size)]} if prior.plate else {}
    for source, index in prior.links.values() if isinstance(prior, LinkedPrior) else ():
        links.setdefault(scope.level_of[source], []).append(index)
    return {plate: latest_first(members) for plate, members in links.items()}

"""Reading all of a model's priors, with their links to outer plates and to earlier members.

A prior function shows its shape only when it is called. So each is tried on draws of its parents, in order.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.functions import match_arguments, parents_first
from lfgibbs_ray.model.labels import Axis
from lfgibbs_ray.model.lags import Lag, earlier, read_lags
from lfgibbs_ray.model.linked import LinkedPrior, Piece
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.priors import Prior, for_each_term, inspect_prior
from lfgibbs_ray.model.scope import Scope, latest_first
from lfgibbs_ray.model.soundness import check_prior

TRIAL_ROWS = 67  # This is the largest batch size that a prior can be tried with.


class PriorReader:
    """Reads priors. `trial_sizes(priors)` must give two batch sizes that no axis of those priors has."""

    def __init__(
        self,
        scope: Scope,
        plate_of: Mapping[str, Plate],
        known_axes: Sequence[Axis],
        terms: Mapping[str, Axis],
        trial_sizes: Callable[[Iterable[Prior]], tuple[int, int]],
    ) -> None:
        """`terms` gives the last axis of each parameter that holds a formula's coefficients."""
        self.scope, self.plate_of, self.terms = scope, plate_of, terms
        self.known_axes, self.trial_sizes = known_axes, trial_sizes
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
        """Return a prior that has not been tried yet, and the longest lag that it takes."""
        plate, known, scope = self.plate_of.get(name), tuple(self.known_axes), self.scope
        if name in self.terms:  # They come last, so that other labels in the prior show as added after them.
            known = (*(axis for axis in known if axis.labels != self.terms[name].labels), self.terms[name])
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
        """Return the prior of a series' first `depth` members, which lack the earlier values."""
        plate = self.plate_of.get(name)
        if plate is None or not (depth or name in plate.first):
            return None
        if not depth:
            raise Error(f"`first` has a prior for {name!r}, but its own prior takes no name from `previous`.")
        if name not in plate.first:
            raise Error(
                f"The prior of {name!r} takes an earlier member's value, which the first lacks. Give the "
                f"plate {plate.name!r} first={{{name!r}: a prior}}."
            )
        if (earlier(plate.series_numbers, depth) < 0).all():
            raise Error(f"The plate {plate.name!r} is too short: every member would follow `first`.")
        return self._draft(name, plate.first[name], f"The first prior of {name!r}", lagging=False)[0]

    def read(self, sources: Mapping[str, Any]) -> dict[str, Prior]:
        """Return the priors with parents before children. Lagged values do not count as parents here."""
        drafts = {n: self._draft(n, s, f"The prior of {n!r}", lagging=True) for n, s in sources.items()}
        firsts = {name: first for name, (_, depth) in drafts.items() if (first := self._first(name, depth))}
        parents = {}
        for name, (piece, _) in drafts.items():
            taken = (*piece.prior.parents, *firsts.get(name, piece).prior.parents)
            parents[name] = [key for key in taken if key in sources]
        order, level_of = parents_first(parents, "priors"), self.scope.level_of
        if self.scope.table:  # A plate's parameters stay together, so that a series can be drawn in steps.
            order.sort(key=lambda n: (level_of[n] != GLOBAL, len(self.scope.outer[level_of[n]]), level_of[n]))
        rng, priors, values = np.random.default_rng(0), dict[str, Prior](), dict[str, Array]()

        def inspected(piece: Piece) -> tuple[Piece, Array]:
            given = {key: values[key] for key in piece.prior.parents if key not in piece.lookups}
            given |= {key: values[origin][:, at] for key, (origin, at) in piece.lookups.items()}
            sizes = self.trial_sizes(priors.values())
            prior = inspect_prior(piece.prior, take_rows(given, slice(sizes[1])), sizes)
            if prior.name in self.terms:
                prior = for_each_term(prior, self.terms[prior.name])
            prior = replace(
                prior, batched_normals=bool(self.scope.table) and prior.family == "multivariate_normal"
            )
            draws = prior.draw(rng, given, TRIAL_ROWS)
            check_prior(prior.name, prior.given(given, TRIAL_ROWS), bool(given))
            return Piece(prior, piece.lookups), draws

        # To begin with, a whole series is drawn from its first prior. That is enough to try the others on.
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
    """Return, for each plate, the members that each member's prior depends on, including itself."""
    links = {prior.plate.name: [np.arange(prior.plate.size)]} if prior.plate else {}
    for source, index in prior.links.values() if isinstance(prior, LinkedPrior) else ():
        links.setdefault(scope.level_of[source], []).append(index)
    return {plate: latest_first(members) for plate, members in links.items()}

"""Priors that take the values of other members, either of an outer plate or earlier in a series.

The prior of a series is p(x₁) Π p(xₜ | xₜ₋₁), and likewise for longer lags. Its density is evaluated for all
members at once, by looking up each one's predecessors. Only drawing has to go step by step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.model.priors import Prior

# This maps an argument to the parameter that it comes from, and to the member that each member looks up.
Lookups = dict[str, tuple[str, Array]]
Members = slice | Array


def _count(members: Members, size: int) -> int:
    return len(range(size)[members] if isinstance(members, slice) else members)


def _as_members(chosen: Array) -> Members:
    """Turn a mask into an index. A run of neighbours becomes a slice, which copies nothing."""
    places = np.flatnonzero(chosen)
    return slice(places[0], places[-1] + 1) if len(places) and np.ptp(places) < len(places) else places


@dataclass(frozen=True)
class Piece:
    """The prior of some of a plate's members, with the lookups that line up its arguments."""

    prior: Prior
    lookups: Lookups

    def at(self, members: Members, values: Mapping[str, Array]) -> tuple[Prior, Arrays]:
        """Restrict the prior and its arguments to these members."""
        prior, arguments = self.prior, {}
        for name in prior.parents:
            if name in self.lookups:
                source, index = self.lookups[name]
                arguments[name] = values[source][:, index[members]]
            else:
                arguments[name] = values[name][:, members] if prior.in_plate(name) else values[name]
        if (count := _count(members, prior.shape[0])) < prior.shape[0]:
            covariates = {n: v[members] if prior.in_plate(n) else v for n, v in prior.covariates.items()}
            prior = replace(prior, covariates=covariates, shape=(count, *prior.shape[1:]))
        return prior, arguments

    def given(self, members: Members, values: Mapping[str, Array], rows: int) -> Any:
        if not self.prior.parents and not self.prior.joint:  # Its arguments were fixed for the whole plate.
            return self.prior.given({}, rows).select((slice(None), members))  # type: ignore[union-attr]
        prior, arguments = self.at(members, values)
        return prior.given(arguments, rows)


@dataclass(frozen=True)
class Series:
    """Each member's distribution given the earlier ones. `parts` pairs members with their distributions."""

    parts: Sequence[tuple[Members, Any]]
    shape: tuple[int, ...]

    def sample(self, rng: Rng) -> Array:
        """Draw each member given the earlier ones as they stand. That is not a draw of the whole series."""
        whole = np.empty(self.shape)
        for members, part in self.parts:
            whole[:, members] = part.sample(rng)
        return whole

    def log_density(self, value: Array) -> Array:
        densities = [part.log_density(value[:, members]) for members, part in self.parts]
        whole = np.empty((*value.shape[:2], *densities[0].shape[2:]))
        for (members, _), density in zip(self.parts, densities, strict=True):
            whole[:, members] = density
        return whole

    @property
    def support(self) -> tuple[Array, Array]:
        low, high = np.empty(self.shape), np.empty(self.shape)
        for members, part in self.parts:
            low[:, members], high[:, members] = part.support
        return low, high


@dataclass(frozen=True, kw_only=True)
class LinkedPrior(Prior):
    """A prior with lookups. In a series, the `starting` members follow `first`, and the rest `piece`.

    Its `parents` name the parameters that are looked up, not the names given in `previous`.
    """

    piece: Piece
    first: Piece | None = None
    starting: Array
    links: Lookups = field(default_factory=dict)

    @classmethod
    def of(cls, piece: Piece, first: Piece | None = None, starting: Array | None = None) -> "LinkedPrior":
        pieces = [piece, first] if first else [piece]
        links = {name: link for part in pieces for name, link in part.lookups.items()}
        taken = [links[name][0] if name in links else name for part in pieces for name in part.prior.parents]
        inherited = {entry.name: getattr(piece.prior, entry.name) for entry in fields(Prior)}
        inherited["parents"] = tuple(name for name in dict.fromkeys(taken) if name != piece.prior.name)
        if first and (support := piece.prior.fixed_support):
            other = first.prior.fixed_support
            same = other and all(np.array_equal(a, b) for a, b in zip(support, other, strict=True))
            inherited["fixed_support"] = support if same else None
        starting = np.zeros(piece.prior.shape[0], bool) if starting is None else starting
        return cls(**inherited, piece=piece, first=first, starting=starting, links=links)

    @cached_property
    def _pieces(self) -> list[tuple[Members, Piece]]:
        return pieces_of(self, np.ones(self.shape[0], bool))

    def given(self, values: Mapping[str, Array], rows: int) -> Any:
        parts = [(members, piece.given(members, values, rows)) for members, piece in self._pieces]
        return Series(parts, (rows, *self.shape)) if self.first else parts[0][1]


def pieces_of(prior: Prior, chosen: Array) -> list[tuple[Members, Piece]]:
    """Split the `chosen` members by the prior that they follow."""
    if not isinstance(prior, LinkedPrior):
        return [(_as_members(chosen), Piece(prior, {}))] if chosen.any() else []
    split = ((chosen & prior.starting, prior.first), (chosen & ~prior.starting, prior.piece))
    return [(_as_members(members), piece) for members, piece in split if piece and members.any()]


def draw_series(
    rng: Rng, priors: list[Prior], values: Arrays, rows: int, unknown: Mapping[str, Array]
) -> None:
    """Draw the `unknown` members of one plate's parameters. All of its series advance a step at a time."""
    assert priors[0].plate is not None
    series = priors[0].plate.series_numbers
    places = np.arange(len(series)) - np.searchsorted(series, series)  # Each series is a run of members.
    for place in np.unique(places[np.any([unknown[prior.name] for prior in priors], axis=0)]):
        for prior in priors:
            for members, piece in pieces_of(prior, unknown[prior.name] & (places == place)):
                distribution = partial(piece.given, members, values, rows)
                values[prior.name][:, members] = prior.sampled(distribution, rng)

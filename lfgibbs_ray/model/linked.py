"""Priors that take the values of other members: of an outer plate, or of the member before."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.model.priors import Prior

# For an argument: the parameter that it comes from, and which member of it each member takes.
Lookups = dict[str, tuple[str, Array]]


@dataclass(frozen=True)
class Piece:
    """A prior whose arguments are lined up with its plate."""

    prior: Prior
    lookups: Lookups

    def at(self, members: slice, values: Mapping[str, Array]) -> tuple[Prior, Arrays]:
        """The prior of a run of members alone, and its arguments."""
        prior, arguments = self.prior, {}
        for name in prior.parents:
            if name in self.lookups:
                source, index = self.lookups[name]
                arguments[name] = values[source][:, index[members]]
            else:
                arguments[name] = values[name][:, members] if prior.in_plate(name) else values[name]
        if (count := len(range(prior.shape[0])[members])) < prior.shape[0]:
            covariates = {n: v[members] if prior.in_plate(n) else v for n, v in prior.covariates.items()}
            prior = replace(prior, covariates=covariates, shape=(count, *prior.shape[1:]))
        return prior, arguments

    def given(self, members: slice, values: Mapping[str, Array], rows: int) -> Any:
        if not self.prior.parents and not self.prior.joint:  # its arguments were fixed for the whole plate
            return self.prior.given({}, rows).select((slice(None), members))  # type: ignore[union-attr]
        prior, arguments = self.at(members, values)
        return prior.given(arguments, rows)


@dataclass(frozen=True)
class Series:
    """Each member's distribution given those before it."""

    head: Any
    tail: Any
    depth: int
    shape: tuple[int, ...]

    def log_density(self, value: Array) -> Array:
        head, tail = value[:, : self.depth], value[:, self.depth :]
        return np.concatenate([self.head.log_density(head), self.tail.log_density(tail)], axis=1)

    @property
    def support(self) -> tuple[Array, Array]:
        low, high = np.empty(self.shape), np.empty(self.shape)
        for members, part in ((slice(self.depth), self.head), (slice(self.depth, None), self.tail)):
            low[:, members], high[:, members] = part.support
        return low, high


@dataclass(frozen=True, kw_only=True)
class LinkedPrior(Prior):
    """Its `parents` are parameters, as ever. In a series, the first `depth` members follow `first`."""

    piece: Piece
    first: Piece | None = None
    depth: int = 0
    links: Lookups = field(default_factory=dict)

    @classmethod
    def of(cls, piece: Piece, first: Piece | None, depth: int) -> "LinkedPrior":
        pieces = [piece, first] if first else [piece]
        links = {name: link for own in pieces for name, link in own.lookups.items()}
        taken = [links[name][0] if name in links else name for own in pieces for name in own.prior.parents]
        own = {entry.name: getattr(piece.prior, entry.name) for entry in fields(Prior)}
        own["parents"] = tuple(name for name in dict.fromkeys(taken) if name != piece.prior.name)
        if first and (support := piece.prior.fixed_support):
            other = first.prior.fixed_support
            same = other and all(np.array_equal(a, b) for a, b in zip(support, other, strict=True))
            own["fixed_support"] = support if same else None
        return cls(**own, piece=piece, first=first, depth=depth, links=links)

    def given(self, values: Mapping[str, Array], rows: int) -> Any:
        tail = self.piece.given(slice(self.depth, None), values, rows)
        if not self.first:
            return tail
        return Series(
            self.first.given(slice(self.depth), values, rows), tail, self.depth, (rows, *self.shape)
        )


def member_prior(prior: Prior, member: int, values: Mapping[str, Array], rows: int) -> Any:
    piece = Piece(prior, {})
    if isinstance(prior, LinkedPrior):
        piece = prior.first if prior.first and member < prior.depth else prior.piece
    return piece.given(slice(member, member + 1), values, rows)


def draw_series(
    rng: Rng, priors: list[Prior], values: Arrays, rows: int, unknown: Mapping[str, Array]
) -> None:
    """Fill in the `unknown` members of one plate's parameters, from the first to the last."""
    for member in range(priors[0].shape[0]):
        for prior in priors:
            if unknown[prior.name][member]:
                values[prior.name][:, member] = prior.sampled(
                    partial(member_prior, prior, member, values, rows), rng
                )[:, 0]

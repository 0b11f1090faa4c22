"""One parameter's prior, and how to evaluate it for a batch of its parents' values.

A user may write a prior function for a batch, for one draw or for one member, and does not say which.
`inspect_prior` tries each way of calling it, fastest first, and keeps the first that works.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, take_rows
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.distributions import Elementwise, Joint, family_name, is_multivariate, is_univariate
from lfgibbs_ray.model.freezing import deferred_freezing, deferred_normals
from lfgibbs_ray.model.functions import UserFunction
from lfgibbs_ray.model.labels import FREE, NUMBERED, Axis, aligned, is_plain, telling
from lfgibbs_ray.model.multivariate import Normals
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.random_variables import Frozen, VariableFamily, as_frozen


@dataclass(frozen=True)
class Prior:
    """A parameter's prior, or a proposal in its place.

    `calling` says how the function gets its parents. With "batch" they come all at once, and those outside
    its plate gain a member axis, which "unbroadcast" leaves out. "padded" adds axes so that scalars broadcast
    against vectors. "rows" passes one draw at a time, and "cells" one member of one draw.
    """

    name: str
    source: Any  # This is a frozen distribution, or a UserFunction of the parents.
    parents: tuple[str, ...]
    covariates: Arrays
    plate: Plate | None
    calling: str = "batch"
    shape: tuple[int, ...] = ()
    family: str = ""
    joint: bool = False
    integer: bool = False
    fixed_support: tuple[Array, Array] | None = None
    gapped: bool = False
    known_axes: tuple[Axis, ...] = ()  # Its arguments follow these labels, and may add to them.
    lined_up: tuple[str, ...] = ()  # These arguments are looked up elsewhere, with one value per member.
    batched_normals: bool = False  # This is faster, but it would change the draws of stored whole-data runs.
    repeated: bool = False  # The source is for one number, and holds for each along the last axis.

    def given(self, values: Mapping[str, Array], rows: int) -> Elementwise | Joint | Normals:
        """Return the distribution of `rows` values, given each row's parents."""
        if not self.repeated:
            return self._given(values, rows, (rows, *self.shape))
        assert isinstance(single := self._given(values, rows, (rows, *self.shape[:-1])), Elementwise)
        return single.repeated(self.shape[-1])

    def _given(
        self, values: Mapping[str, Array], rows: int, shape: tuple[int, ...]
    ) -> Elementwise | Joint | Normals:
        if self.batched_normals and (self.parents or self._varies_by_member):
            return self._normals(values, rows)
        if self.joint:
            split = 2 if self.plate else 1
            frozens = self._each_cell(values, rows) if self.parents or self._varies_by_member else None
            return Joint(frozens or [self.source], shape[:split], shape[split:])
        if self.calling == "cells":
            cells = self._each_cell(values, rows)
            return Elementwise.stacked(cells, (len(cells), *shape[2:])).reshaped(shape)
        if not self.parents:
            return Elementwise.of(self.source, shape)
        with deferred_freezing(self.family):
            if self.calling == "rows":
                return Elementwise.stacked(self._each_row(values, rows), shape)
            return Elementwise.of(self._whole_batch(values), shape)

    def support(self, values: Mapping[str, Array], rows: int) -> tuple[Array, Array]:
        return self.fixed_support or self.given(values, rows).support

    def draw(self, rng: Rng, values: Mapping[str, Array], rows: int) -> Array:
        return self.sampled(partial(self.given, values, rows), rng)

    def sampled(self, distribution: Callable[[], Any], rng: Rng) -> Array:
        try:
            draws = distribution().sample(rng)
        except (ValueError, TypeError) as error:
            raise Error(
                f"The prior of {self.name!r} cannot be sampled: {error} Check its arguments."
            ) from error
        return draws.astype(np.int64 if self.integer else np.float64)

    @property
    def _varies_by_member(self) -> bool:
        return self.plate is not None and any(map(self.in_plate, (*self.parents, *self.covariates)))

    def in_plate(self, name: str) -> bool:
        is_member = self.plate is not None and (name in self.plate.members or name in self.plate.covariates)
        return is_member or name in self.lined_up

    def _read(self, value: Any) -> Any:
        return self.in_order(_frozen(self.name, value))[0]

    def in_order(self, frozen: Any) -> tuple[Any, tuple[Axis, ...]]:
        """Align a frozen distribution's labelled arguments. Return it, and the axes that are now known."""
        known = list(self.known_axes)
        if not is_univariate(frozen) or is_plain([*frozen.args, *frozen.kwds.values()]):
            return frozen, self.known_axes

        def read(argument: Any) -> Any:
            if is_plain(argument):
                return argument
            wanted = [NUMBERED] * np.ndim(argument)
            if self.plate and self.plate.size in np.shape(argument):
                batched = self.parents and self.calling not in ("rows", "cells") and len(wanted) > 1
                wanted = [FREE, self.plate.axis] if batched else [self.plate.axis]
            role = f"An argument of the prior of {self.name!r}"
            array, axes = aligned(role, argument, wanted, known, dtype=None)
            known.extend(axis for axis in telling(axes) if axis not in known)
            return array

        args, keywords = tuple(map(read, frozen.args)), {key: read(v) for key, v in frozen.kwds.items()}
        return Frozen(frozen.dist, args, keywords), tuple(known)

    def _fixed(self, value: Any) -> "Prior":
        frozen, known = self.in_order(_frozen(self.name, value))
        return replace(self, source=frozen, known_axes=known)

    def _whole_batch(self, values: Mapping[str, Array]) -> Any:
        parents = {name: values[name] for name in self.parents}
        if self.plate and self.calling != "unbroadcast":
            parents = {n: v if self.in_plate(n) else v[:, None] for n, v in parents.items()}
        if self.calling == "padded":
            depth = max(3 if self.plate else 2, *(value.ndim for value in parents.values()))
            parents = {n: v.reshape(v.shape + (1,) * (depth - v.ndim)) for n, v in parents.items()}
        return self._read(self.source({**parents, **self.covariates}))

    def _row_arguments(self, values: Mapping[str, Array], rows: int) -> list[Arrays]:
        return [{**{n: values[n][row] for n in self.parents}, **self.covariates} for row in range(rows)]

    def _each_row(self, values: Mapping[str, Array], rows: int) -> list[Any]:
        frozens = [self._read(self.source(given)) for given in self._row_arguments(values, rows)]
        if len({(family_name(frozen), len(getattr(frozen, "args", ()))) for frozen in frozens}) > 1:
            raise Error(f"The prior of {self.name!r} must return one family of distribution for all parents.")
        return frozens

    def _each_cell(self, values: Mapping[str, Array], rows: int) -> list[Any]:
        """Freeze a distribution for each member of each row, for families that take no batch of arguments."""
        if self.plate is None or not self._varies_by_member:
            return self._each_row(values, rows)
        return [
            self._read(self.source({n: v[u] if self.in_plate(n) else v for n, v in given.items()}))
            for given in self._row_arguments(values, rows)
            for u in range(self.shape[0] if self.shape else self.plate.size)
        ]

    def _normals(self, values: Mapping[str, Array], rows: int) -> Normals:
        """Build multivariate normals, calling the function once for each run of rows with equal parents."""
        new = np.arange(rows) == 0
        for name in self.parents:
            new[1:] |= flat_rows(values[name][1:] != values[name][:-1]).any(axis=1)
        calls = self._row_arguments({name: values[name][new] for name in self.parents}, int(new.sum()))
        members = self.shape[0] if self._varies_by_member else 1
        if self._varies_by_member:
            calls = [
                {name: value[member] if self.in_plate(name) else value for name, value in call.items()}
                for call in calls
                for member in range(members)
            ]
        with deferred_normals():
            made = [self.source(call) for call in calls]
        which = (np.cumsum(new) - 1)[:, None] * members + np.arange(members)
        return Normals.of([(normal.mean, normal.cov) for normal in made], which, (rows, *self.shape))


def _frozen(name: str, value: Any) -> Any:
    value = as_frozen(value)
    has_listed_values = isinstance(value, stats.rv_discrete) and hasattr(value, "xk")
    if has_listed_values or isinstance(value, stats.rv_histogram):
        value = value()  # These two kinds are complete without arguments.
    if not (is_univariate(value) or is_multivariate(value)):
        raise Error(
            f"The prior of {name!r} must be a frozen scipy.stats distribution such as stats.norm(0, 1) "
            f"or stats.Normal(), or a function that returns one, not {value!r}."
        )
    if hasattr(getattr(value, "dist", None), "xk") and np.mod(value.dist.xk, 1).any():
        raise Error(f"The discrete prior of {name!r} must take whole numbers. Use an index into its values.")
    return value


def inspect_prior(prior: Prior, values: Arrays, sizes: tuple[int, int]) -> Prior:
    """Complete `prior` by trying it on parents drawn from their own priors.

    Neither of the two batch `sizes` is the length of any axis in the model, so a batch axis cannot
    be taken for a vector's.
    """
    if not isinstance(prior.source, UserFunction):
        return _describe(prior._fixed(prior.source), values, sizes[1])
    attempts: list[Callable[[], Prior]]
    if prior.parents:
        ways = ("batch", "unbroadcast", "padded") if prior.plate else ("batch", "padded")
        attempts = [partial(_batched, replace(prior, calling=way), values, sizes) for way in ways]
        attempts.append(lambda: _describe(replace(prior, calling="rows"), values, sizes[1]))
    else:
        attempts = [lambda: _without_parents(prior, values, sizes[1])]
    if prior._varies_by_member:
        attempts.append(lambda: _describe(replace(prior, calling="rows", joint=True), values, sizes[1]))
        attempts.append(lambda: _by_member(replace(prior, calling="cells"), values, sizes[1]))
    failures = []
    for attempt in attempts:
        try:
            return attempt()
        except (Error, ValueError, IndexError) as error:
            failures.append(error)
    if explained := [failure for failure in failures if isinstance(failure, Error)]:
        raise explained[0]
    raise Error(f"The prior of {prior.name!r} has no usable shape: {failures[-1]}")


def for_each_term(prior: Prior, terms: Axis) -> Prior:
    """Give a formula's coefficients one element for each term. A prior for one number is repeated."""
    labels, members = terms.labels or (), prior.shape[: bool(prior.plate)]
    if odd := [a.labels for a in prior.known_axes[prior.known_axes.index(terms) :] if a.labels != labels]:
        raise Error(
            f"The prior of {prior.name!r} has the labels {quoted(odd[0] or (), 40)}, but its formula has the "
            f"terms {quoted(labels, 40)}. Give it the same labels."
        )
    if prior.shape == members and not prior.joint:
        support = prior.fixed_support and tuple(
            np.repeat(end[..., None], len(labels), -1) for end in prior.fixed_support
        )
        return replace(prior, shape=(*members, len(labels)), repeated=True, fixed_support=support)  # type: ignore[arg-type]
    if prior.shape != (*members, len(labels)):
        raise Error(
            f"The prior of {prior.name!r} has the shape {prior.shape}, but its formula has {len(labels)} "
            f"terms: {quoted(labels, 40)}. Give a prior for one number, or one for each of those."
        )
    return prior


def _without_parents(prior: Prior, values: Arrays, rows: int) -> Prior:
    fixed = prior._fixed(prior.source(prior.covariates))
    if is_multivariate(fixed.source) and prior._varies_by_member:
        raise ValueError("a multivariate prior is built member by member")
    return _describe(fixed, values, rows)


def _by_member(prior: Prior, values: Arrays, rows: int) -> Prior:
    """A stats.Mixture takes no arrays, so each member needs its own."""
    frozen = prior._each_cell(values, 1)[0]
    if prior.plate is None or family_name(frozen) != "Mixture":
        raise ValueError("only a mixture is built member by member")
    return _with_support(replace(prior, shape=(prior.plate.size,), family="Mixture"), values, rows)


def _batched(prior: Prior, values: Arrays, sizes: tuple[int, int]) -> Prior:
    """Try the function on two batches, and raise ValueError unless it treats each row separately."""
    frozens = [prior._whole_batch(take_rows(values, slice(rows))) for rows in sizes]
    if not is_univariate(frozens[0]):
        raise ValueError("a multivariate prior is built row by row")
    few, many = map(Elementwise.of, frozens)
    if (few.shape[:1], many.shape[:1]) != ((sizes[0],), (sizes[1],)) or few.shape[1:] != many.shape[1:]:
        raise ValueError("the result has no batch axis")
    head = many.select(slice(sizes[0]))
    for a, b in zip((*few.args, *few.keywords.values()), (*head.args, *head.keywords.values()), strict=True):
        if not np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True):
            raise ValueError("the result mixes rows")
    if isinstance(few.family, VariableFamily):  # A transform's constants are not among its arguments.
        medians = [part.call("ppf", np.full(few.shape, 0.5)) for part in (few, head)]
        if not np.allclose(medians[0], medians[1], equal_nan=True):
            raise ValueError("the result mixes rows")
    if prior.plate and few.shape[1:2] not in ((1,), (prior.plate.size,)):
        raise ValueError("the result has no plate axis")
    shape = (prior.plate.size, *few.shape[2:]) if prior.plate else few.shape[1:]
    return _with_support(replace(prior, shape=shape, family=family_name(frozens[0])), values, sizes[1])


def _describe(prior: Prior, values: Arrays, rows: int) -> Prior:
    """Find the shape from the distribution of a single row."""
    if prior.joint:
        frozen = prior._each_cell(values, 1)[0]
        if not is_multivariate(frozen):
            raise ValueError("only a multivariate prior is built member by member")
    else:
        frozen = prior._each_row(values, 1)[0] if prior.parents else prior.source
    joint = is_multivariate(frozen)
    if joint:
        event = np.shape(frozen.rvs(size=2, random_state=0))[1:] or (1,)
        shape = (prior.plate.size, *event) if prior.plate else event
    else:
        shape = Elementwise.of(frozen).shape
        if prior.plate:
            per_member = shape[:1] in ((1,), (prior.plate.size,))
            shape = (prior.plate.size, *shape[per_member:])
    return _with_support(replace(prior, shape=shape, family=family_name(frozen), joint=joint), values, rows)


def _with_support(prior: Prior, values: Arrays, rows: int) -> Prior:
    distribution = prior.given(values, rows)
    low, high = (np.broadcast_to(bound, (rows, *prior.shape)) for bound in distribution.support)
    if (invalid := np.isnan(low).all(axis=0)).any():
        where = "" if invalid.all() else f" for the element {np.argwhere(invalid)[0].tolist()}"
        raise Error(
            f"The prior of {prior.name!r} has invalid arguments{where}, such as a scale that is not "
            "positive. A value that is fixed belongs in the simulator or in a covariate."
        )
    valid = ~np.isnan(low).reshape(rows, -1).any(axis=1)
    low, high = low[valid], high[valid]
    # Integer parents can agree in every trial row by chance, so a finite bound is never taken as fixed.
    chance = any(values[name].dtype.kind == "i" for name in prior.parents) and np.isfinite([low, high]).any()
    fixed = valid.any() and (low == low[0]).all() and (high == high[0]).all() and not chance
    support = (low[0].copy(), high[0].copy()) if fixed else None
    gapped = isinstance(distribution, Elementwise) and distribution.gapped
    return replace(prior, integer=distribution.integer, fixed_support=support, gapped=gapped)

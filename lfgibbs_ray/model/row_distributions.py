"""A row's function may return a SciPy distribution for an output. This module reads one, and draws from it.

Such an output is one draw from that distribution, independent of everything else that the function returns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.distributions import Elementwise, family_name, is_multivariate, is_univariate
from lfgibbs_ray.model.random_variables import Frozen, VariableFamily, as_frozen, is_random_variable


class UnusableDistribution(Error):
    """The function returned a distribution that cannot be one of single rows."""


class RowDistribution(Protocol):
    """The distribution of one output, in each of the rows that the function was given."""

    @property
    def family(self) -> str: ...

    def log_density(self, y: Array, shape: tuple[int, ...]) -> Array:
        """The rows are the cells of `shape`, to which `y` broadcasts. Invalid arguments give −∞."""

    def log_tail(self, y: Array, shape: tuple[int, ...], upper: bool) -> Array:
        """Return log P(Y > y) for the `upper` tail, and otherwise log P(Y ≤ y)."""

    def sample(self, rng: Rng) -> Array:
        """Draw every row. Invalid arguments give NaN."""


@dataclass(frozen=True)
class _Classic:
    frozen: Any
    rows: int

    @property
    def family(self) -> str:
        return family_name(self.frozen)

    def log_density(self, y: Array, shape: tuple[int, ...]) -> Array:
        return Elementwise.of(self.frozen, shape).unflattened().log_density(y)

    def log_tail(self, y: Array, shape: tuple[int, ...], upper: bool) -> Array:
        distribution = Elementwise.of(self.frozen, shape).unflattened()
        return np.fmax(distribution.call("logsf" if upper else "logcdf", y), -np.inf)

    def sample(self, rng: Rng) -> Array:
        distribution = Elementwise.of(self.frozen, (self.rows,))
        try:
            return distribution.sample(rng)
        except ValueError:
            draws, valid = np.full(self.rows, np.nan), ~np.isnan(distribution.support[0])
            rows = np.flatnonzero(np.broadcast_to(valid, self.rows))
            draws[rows] = _by_halves(lambda some: distribution.select(some).sample(rng), rows)
            return draws


def _by_halves(sample: Callable[[Array], Array], rows: Array) -> Array:
    """SciPy refuses a whole batch for one row, such as a rate beyond 10¹⁹. Only that row becomes NaN."""
    try:
        return sample(rows)
    except ValueError:
        if len(rows) < 2:
            return np.full(len(rows), np.nan)
        return np.concatenate([_by_halves(sample, half) for half in np.array_split(rows, 2)])


@dataclass(frozen=True)
class _Variable:
    """This is one of SciPy's newer distributions. It may hold arrays that are not among its parameters."""

    variable: Any
    rows: int

    @property
    def family(self) -> str:
        return type(self.variable).__name__

    def log_density(self, y: Array, shape: tuple[int, ...]) -> Array:
        return self._call("logpmf" if VariableFamily([self.variable]).integer else "logpdf", y, shape)

    def log_tail(self, y: Array, shape: tuple[int, ...], upper: bool) -> Array:
        return self._call("logccdf" if upper else "logcdf", y, shape)

    def _call(self, method: str, y: Array, shape: tuple[int, ...]) -> Array:
        density = getattr(self.variable, method)(np.broadcast_to(y, shape).ravel())
        return np.fmax(density, -np.inf).reshape(shape)

    def sample(self, rng: Rng) -> Array:
        copies = self.rows // np.size(self.variable.support()[0])
        return np.ravel(self.variable.sample(copies, rng=rng))


@dataclass(frozen=True)
class _Listed:
    """Each row has a distribution of its own, as under `lf.one_at_a_time`. Like ones are joined in parts."""

    parts: Sequence[tuple[list[int], RowDistribution]]
    rows: int

    @property
    def family(self) -> str:
        return " or ".join(sorted({part.family for _, part in self.parts}))

    def log_density(self, y: Array, shape: tuple[int, ...]) -> Array:
        flat, density = np.broadcast_to(y, shape).ravel(), np.empty(self.rows)
        for rows, part in self.parts:
            density[rows] = part.log_density(flat[rows], (len(rows),))
        return density.reshape(shape)

    def log_tail(self, y: Array, shape: tuple[int, ...], upper: bool) -> Array:
        flat, mass = np.broadcast_to(y, shape).ravel(), np.empty(self.rows)
        for rows, part in self.parts:
            mass[rows] = part.log_tail(flat[rows], (len(rows),), upper)
        return mass.reshape(shape)

    def sample(self, rng: Rng) -> Array:
        draws = np.concatenate([part.sample(rng) for _, part in self.parts])
        return draws[np.argsort(np.concatenate([rows for rows, _ in self.parts]))]


def _single(name: str, value: Any, rows: int) -> RowDistribution | None:
    frozen = as_frozen(value)
    found: RowDistribution
    if is_univariate(frozen) and not isinstance(frozen.dist, VariableFamily):
        shapes = [np.shape(argument) for argument in (*frozen.args, *frozen.kwds.values())]
        found = _Classic(frozen, rows)
    elif is_random_variable(value):
        shapes, found = [np.shape(value.support()[0])], _Variable(value, rows)
    else:
        if is_multivariate(value):
            raise UnusableDistribution(
                f"The simulator returns a {family_name(value)} distribution for {name!r}, but an output is "
                "one number in each row. Return a univariate distribution for each output, or return draws."
            )
        if isinstance(value, stats.rv_continuous | stats.rv_discrete):
            raise UnusableDistribution(
                f"The simulator returns a whole family of distributions for {name!r}. Call it with its "
                "arguments, as in stats.poisson(rate)."
            )
        return None
    if odd := [shape for shape in shapes if shape not in ((), (1,), (rows,))]:
        raise UnusableDistribution(
            f"The distribution of {name!r} has an argument of shape {odd[0]}, but the simulator was given "
            f"{rows} rows. Each argument must be one number, or a flat array with one for each of those "
            "rows. To use a column of the table, take it as an argument by its name."
        )
    return found


def _joined(entries: Sequence[RowDistribution]) -> _Listed:
    """Join the rows whose family and way of giving arguments agree, so that SciPy is called once for them."""
    groups: dict[object, list[int]] = {}
    for row, entry in enumerate(entries):
        key: object = row
        if isinstance(entry, _Classic) and type(entry.frozen.dist) is type(
            getattr(stats, entry.family, None)
        ):
            key = entry.family, len(entry.frozen.args), tuple(entry.frozen.kwds)
        groups.setdefault(key, []).append(row)
    parts = []
    for rows in groups.values():
        part = entries[rows[0]]
        if len(rows) > 1:
            frozens = [entry.frozen for row in rows if isinstance(entry := entries[row], _Classic)]
            args = tuple(map(np.hstack, zip(*(frozen.args for frozen in frozens), strict=True)))
            kwds = {key: np.hstack([frozen.kwds[key] for frozen in frozens]) for key in frozens[0].kwds}
            part = _Classic(Frozen(frozens[0].dist, args, kwds), len(rows))
        parts.append((rows, part))
    return _Listed(parts, len(entries))


def _entries(name: str, value: Any) -> list[RowDistribution | None]:
    """Read each entry of a list, if it holds anything but plain values."""
    holds_objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    if not (holds_objects or isinstance(value, list | tuple)) or all(map(np.isscalar, value)):
        return []
    return [_single(name, entry, 1) for entry in value]


def read_distribution(name: str, value: Any, rows: int) -> RowDistribution | None:
    """Read what the function returned for an output. Return None unless every row has a distribution."""
    if not (entries := _entries(name, value)):
        return _single(name, value, rows)
    if len(found := [entry for entry in entries if entry]) < len(entries):
        return None
    if len(found) != rows:
        raise UnusableDistribution(
            f"The simulator returns {len(found)} distributions for {name!r}, but it was given {rows} rows."
        )
    return _joined(found)


def drawn(name: str, value: Any, rows: int, rng: Rng) -> Any:
    """Replace any distributions in what the function returned for an output by draws from them."""
    if distribution := read_distribution(name, value, rows):
        return distribution.sample(rng)
    if any(entries := _entries(name, value)):
        return np.array(
            [entry.sample(rng)[0] if entry else y for entry, y in zip(entries, value, strict=True)]
        )
    return value

"""One interface to SciPy's univariate and multivariate distributions, for a whole batch of values at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from lfgibbs_ray.arrays import Array, Rng, flat_rows
from lfgibbs_ray.model.quick import quick_call, quick_log_mass
from lfgibbs_ray.model.random_variables import WHICH, VariableFamily

_TINY = 1e-300  # This floor on a tail probability keeps its normal score finite.
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


def is_univariate(frozen: Any) -> bool:
    return isinstance(getattr(frozen, "dist", None), stats.rv_continuous | stats.rv_discrete | VariableFamily)


def is_multivariate(frozen: Any) -> bool:
    has_density = hasattr(frozen, "logpdf") or hasattr(frozen, "logpmf")
    return type(frozen).__name__.endswith("_frozen") and has_density and not is_univariate(frozen)


def family_name(frozen: Any) -> str:
    return frozen.dist.name if is_univariate(frozen) else type(frozen).__name__.removesuffix("_frozen")


def _whole(argument: Array) -> Array:
    """Turn whole floats into integers, since NumPy refuses a number of trials that is a float."""
    is_whole = (
        argument.dtype.kind == "f" and ((argument == np.rint(argument)) & (np.abs(argument) < 2**53)).all()
    )
    return argument.astype(np.int64) if is_whole else argument


@dataclass(frozen=True)
class Elementwise:
    """Independent elements from one univariate family, whose arguments broadcast to `shape`."""

    family: Any
    args: tuple[Array, ...]
    keywords: dict[str, Array]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, frozen: Any, shape: tuple[int, ...] | None = None) -> "Elementwise":
        args = tuple(np.asarray(value) for value in frozen.args)
        keywords = {name: np.asarray(value) for name, value in frozen.kwds.items()}
        if shape is None:
            shape = np.broadcast_shapes(*(value.shape for value in (*args, *keywords.values())))
        return cls(frozen.dist, args, keywords, shape)

    @classmethod
    def stacked(cls, frozens: Sequence[Any], shape: tuple[int, ...]) -> "Elementwise":
        def stack(values: list[Any]) -> Array:
            return np.stack([np.broadcast_to(value, shape[1:]) for value in values])

        first = frozens[0]
        args = tuple(stack([frozen.args[i] for frozen in frozens]) for i in range(len(first.args)))
        keywords = {name: stack([frozen.kwds[name] for frozen in frozens]) for name in first.kwds}
        if isinstance(first.dist, VariableFamily):
            family = VariableFamily([frozen.dist.variables[0] for frozen in frozens])
            return cls(family, args, keywords | {WHICH: stack(list(range(len(frozens))))}, shape)
        return cls(first.dist, args, keywords, shape)

    @property
    def integer(self) -> bool:
        if isinstance(self.family, VariableFamily):
            return self.family.integer
        return isinstance(self.family, stats.rv_discrete)

    @property
    def gapped(self) -> bool:
        """True if some values between the ends of the support may be impossible."""
        listed = hasattr(self.family, "xk") or isinstance(self.family, stats.rv_histogram)
        return listed or self.family.name == "Mixture"

    def reshaped(self, shape: tuple[int, ...]) -> "Elementwise":
        """Reshape a distribution that `stacked` made, whose arguments all have its full shape."""
        keywords = {name: value.reshape(shape) for name, value in self.keywords.items()}
        return Elementwise(self.family, tuple(value.reshape(shape) for value in self.args), keywords, shape)

    def repeated(self, count: int) -> "Elementwise":
        """Return the distribution of `count` independent copies of each element, along a new last axis."""
        keywords = {name: value[..., None] for name, value in self.keywords.items()}
        return Elementwise(
            self.family, tuple(value[..., None] for value in self.args), keywords, (*self.shape, count)
        )

    def unflattened(self) -> "Elementwise":
        """Give arguments that are flat, with one element for each of the cells, the shape of the cells."""

        def shaped(value: Array) -> Array:
            return value.reshape(self.shape) if value.size > 1 else value

        keywords = {name: shaped(value) for name, value in self.keywords.items()}
        return Elementwise(self.family, tuple(map(shaped, self.args)), keywords, self.shape)

    def one_sd_interval(self) -> tuple[Array, Array]:
        """Return the quantiles that, in a normal distribution, lie one sd from the mean."""
        if self._normal:
            return self._location - self._scale, self._location + self._scale
        low, high = self.call("ppf", special.ndtr([-1.0, 1.0]).reshape(2, *[1] * len(self.shape)))
        return low, high

    def select(self, index: Any) -> "Elementwise":
        """Return the distribution of `value[index]`."""

        def pick(value: Array) -> Array:
            if value.ndim == 0:
                return value
            return (value if value.shape == self.shape else np.broadcast_to(value, self.shape))[index]

        keywords = {name: pick(value) for name, value in self.keywords.items()}
        shape = np.broadcast_to(False, self.shape)[index].shape
        return Elementwise(self.family, tuple(map(pick, self.args)), keywords, shape)

    def call(self, method: str, *leading: Any) -> Any:
        with np.errstate(all="ignore"):
            if method == "logpmf":
                quick = quick_log_mass(self.family, leading[0], self.args, self.keywords)
            else:
                quick = (
                    quick_call(self.family, method, leading[0], self.args, self.keywords) if leading else None
                )
            if quick is not None:
                return quick
            return getattr(self.family, method)(*leading, *self.args, **self.keywords)

    def sample(self, rng: Rng) -> Array:
        args, keywords = self.args, self.keywords
        if isinstance(self.family, stats.rv_discrete):
            args, keywords = (
                tuple(map(_whole, args)),
                {name: _whole(value) for name, value in keywords.items()},
            )
        return np.asarray(self.family.rvs(*args, **keywords, size=self.shape, random_state=rng))

    def log_density(self, value: Array) -> Array:
        if not self._normal:
            return np.asarray(np.fmax(self.call("logpmf" if self.integer else "logpdf", value), -np.inf))
        with np.errstate(all="ignore"):  # The normal is by far the commonest, so it is computed in place.
            density = np.asarray((value - self._location) * (np.sqrt(0.5) / self._scale))
            np.square(density, out=density)
            np.subtract(-np.log(self._scale * _ROOT_TWO_PI), density, out=density)
        return np.fmax(density, -np.inf, out=density)  # This replaces NaN by −∞.

    def summed_log_density(self, value: Array, lead: int) -> Array:
        """Sum the log density over all axes after the first `lead`. It may be NaN where a density is 0."""
        if self._normal and value.shape == self.shape:
            scale = np.array(self._scale, ndmin=value.ndim, copy=None)
            if max(scale.shape[lead:], default=1) == 1:  # With a common scale, one sum of squares is enough.
                gaps, scale = flat_rows(value - self._location, lead), scale.reshape(scale.shape[:lead])
                with np.errstate(all="ignore"):
                    log_constant = gaps.shape[-1] * np.log(scale * _ROOT_TWO_PI)
                    return -0.5 * np.vecdot(gaps, gaps) / scale**2 - log_constant
        return flat_rows(self.log_density(value), lead).sum(axis=-1)

    @cached_property
    def support(self) -> tuple[Array, Array]:
        low, high = self.call("support")
        return np.asarray(low, float), np.asarray(high, float)

    def to_scores(self, value: Array, rng: Rng) -> Array:
        """Return the normal scores Φ⁻¹(F(value)). An integer gets a random point within its jump in F."""
        if self._normal:
            return (value - self._location) / self._scale
        below, above = self.call("cdf", value), self.call("sf", value)
        if self.integer:
            step = self.call("pmf", value) * rng.random(np.shape(below))
            below, above = below - step, above + step
        tail = special.ndtri(np.maximum(np.minimum(below, above), _TINY))
        return np.where(below < above, tail, -tail)

    def from_scores(self, scores: Array) -> Array:
        """Invert `to_scores`. It works from the nearer tail, so that neither tail loses digits."""
        if self._normal:
            return self._location + self._scale * scores
        if np.abs(scores).max(initial=0) < 4 and not self.integer:  # No score is far out in a tail.
            return self.call("ppf", special.ndtr(scores))
        tail = np.maximum(special.ndtr(-np.abs(scores)), 1e-15 if self.integer else _TINY)
        return np.where(scores < 0, self.call("ppf", tail), self.call("isf", tail))

    @property
    def _normal(self) -> bool:
        return type(self.family) is type(stats.norm)

    @property
    def _location(self) -> Any:
        return self.args[0] if self.args else self.keywords.get("loc", 0.0)

    @property
    def _scale(self) -> Any:
        return self.args[1] if len(self.args) > 1 else self.keywords.get("scale", 1.0)


@dataclass(frozen=True)
class Joint:
    """Multivariate distributions. Each of the `frozens` covers an equally long run of the `lead` cells."""

    frozens: Sequence[Any]
    lead: tuple[int, ...]
    event: tuple[int, ...]

    @property
    def integer(self) -> bool:
        return not hasattr(self.frozens[0], "logpdf")

    @property
    def support(self) -> tuple[Array, Array]:
        """The bounds on each element. They leave out constraints across elements, such as a sum of 1."""
        if family_name(self.frozens[0]) == "dirichlet":
            return np.asarray(0.0), np.asarray(1.0)
        return np.asarray(0.0 if self.integer else -np.inf), np.asarray(np.inf)

    def sample(self, rng: Rng) -> Array:
        each = int(np.prod(self.lead)) // len(self.frozens)
        draws = [frozen.rvs(size=each, random_state=rng) for frozen in self.frozens]
        return np.reshape(draws, (*self.lead, *self.event))

    def log_density(self, value: Array) -> Array:
        runs = value.reshape(len(self.frozens), -1, *self.event)
        densities = [self._run_density(frozen, run) for frozen, run in zip(self.frozens, runs, strict=True)]
        return np.reshape(densities, self.lead)

    def _run_density(self, frozen: Any, run: Array) -> Array:
        density = frozen.logpmf if self.integer else frozen.logpdf
        if family_name(frozen) in ("multivariate_normal", "multivariate_t", "multinomial"):
            return np.reshape(density(run), len(run))
        result = np.full(len(run), -np.inf)
        for i, point in enumerate(run):
            try:
                result[i] = density(point)
            except (ValueError, np.linalg.LinAlgError):
                continue  # This is how SciPy says that the point is outside the support.
        return result

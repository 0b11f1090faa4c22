"""An adapter that gives SciPy's newer distributions (stats.Normal, Mixture, …) the older interface."""

import copy
import copyreg
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import numpy as np
from scipy import stats

from lfgibbs_ray.arrays import Array, Rng

WHICH = "which variable"  # No real parameter can have this name.


def _reduce_normal(variable: Any) -> tuple[Any, ...]:
    return object.__new__, (stats.Normal,), vars(variable)


# Normal.__new__ without arguments gives a StandardNormal, so a pickled or copied Normal would silently lose
# its mean and sd: in a prior, and in whatever else a worker is sent.
copyreg.pickle(stats.Normal, _reduce_normal)


def is_random_variable(value: Any) -> bool:
    # SciPy does not export their base class.
    return not isinstance(value, type) and all(hasattr(type(value), name) for name in ("iccdf", "sample"))


@dataclass(frozen=True)
class Frozen:
    """The three attributes of a frozen distribution that this package reads."""

    dist: Any
    args: tuple[Any, ...]
    kwds: dict[str, Any]


def as_frozen(value: Any) -> Any:
    """Split a random variable into a family and its arguments. Anything else is returned as it is."""
    if not is_random_variable(value):
        return value
    keywords = dict(getattr(value, "_original_parameters", {}))  # A Mixture has none.
    if isinstance(value, stats.Normal):
        return Frozen(stats.norm, (keywords.get("mu", 0.0), keywords.get("sigma", 1.0)), {})
    return Frozen(VariableFamily([value]), (), keywords)


class VariableFamily:
    """A family made of random variables, whose parameters are replaced by the keywords of each call.

    A mixture's components and a transform's constants are not among its parameters. So where a prior is built
    row by row, every row keeps its own variable, and the keyword `WHICH` says which.
    """

    def __init__(self, variables: Sequence[Any]) -> None:
        self.variables, kind = variables, type(variables[0])
        self.name = kind.__name__
        self.integer = any(base.__name__ == "DiscreteDistribution" for base in kind.__mro__)

    def _variable(self, index: int, keywords: dict[str, Array]) -> Any:
        variable = self.variables[index]
        if keywords:
            variable = copy.copy(variable)
            variable._update_parameters(**keywords)
        return variable

    def _apply(self, function: Callable[[Any, Array], Any], x: Any, keywords: dict[str, Array]) -> Array:
        if WHICH not in keywords:
            return np.asarray(function(self._variable(0, keywords), np.asarray(x, float)))
        x, *arrays = np.broadcast_arrays(np.asarray(x, float), *keywords.values())
        spread = dict(zip(keywords, arrays, strict=True))
        which, result = spread.pop(WHICH), np.empty(x.shape)
        for index in np.unique(which):
            cells = which == index
            variable = self._variable(index, {name: value[cells] for name, value in spread.items()})
            result[cells] = function(variable, x[cells])
        return result

    def _method(self, method: str, x: Any, /, **keywords: Array) -> Array:
        return self._apply(lambda variable, at: getattr(variable, method)(at), x, keywords)

    logpdf = partialmethod(_method, "logpdf")
    logpmf = partialmethod(_method, "logpmf")
    pmf = partialmethod(_method, "pmf")
    cdf = partialmethod(_method, "cdf")
    sf = partialmethod(_method, "ccdf")
    ppf = partialmethod(_method, "icdf")
    isf = partialmethod(_method, "iccdf")

    def support(self, **keywords: Array) -> tuple[Array, Array]:
        return (
            self._apply(lambda variable, _: variable.support()[0], 0, keywords),
            self._apply(lambda variable, _: variable.support()[1], 0, keywords),
        )

    def rvs(self, *, size: tuple[int, ...], random_state: Rng, **keywords: Array) -> Array:
        def sample(variable: Any, at: Array) -> Array:
            return variable.sample(at.shape[: at.ndim - np.ndim(variable.support()[0])], rng=random_state)

        spread = {name: np.broadcast_to(value, size) for name, value in keywords.items()}
        draws = self._apply(sample, np.zeros(size), spread)
        if np.isnan(draws).any():
            raise ValueError("Its parameters are outside their domain.")
        return draws

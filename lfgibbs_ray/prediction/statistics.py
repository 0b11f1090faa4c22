"""Statistics of the fitted table, such as the mean in `age - age.mean()`, kept for new rows.

A user's function is given arrays that report each NumPy call made on them. Calling it on a table, and on that
table twice over, shows which calls are statistics: their input has grown and their result has not. On new
rows those calls then return what they returned on the fitted table.
"""

import functools
import sys
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np

# A site identifies a call by the calling function, its line, what is called, and a count of such calls.
Site: TypeAlias = tuple[str, int, str, int]
# A listener gets a call's site, the size of its input and a way to compute it. It returns the result.
Listener: TypeAlias = Callable[[Site, int, Callable[[], Any]], Any]

_AVERAGES = ("mean", "average", "median", "std", "var", "quantile", "percentile")
_ABOUT_SHAPE = (np.shape, np.size, np.ndim)
_listening: ContextVar[tuple[Listener, Counter[Any]] | None] = ContextVar("listening", default=None)


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_mapped(change, item) for item in value)
    if type(value) is dict:
        return {key: _mapped(change, item) for key, item in value.items()}
    return change(value)


def _watched(value: Any) -> Any:
    return value.view(_Watched) if type(value) is np.ndarray else value


def _call(function: Callable[..., Any], name: str | None, args: Any, options: Any) -> Any:
    """Make a NumPy call on plain arrays. Only a call with a `name` can be a statistic."""
    sizes = [0]

    def plain(value: Any) -> Any:
        if not isinstance(value, _Watched):
            return value
        sizes.append(value.size)
        return value.view(np.ndarray)

    compute = functools.partial(function, *_mapped(plain, args), **_mapped(plain, options))
    if not name or (listening := _listening.get()) is None:
        return _mapped(_watched, compute())
    frame = sys._getframe()
    while frame.f_back and (frame.f_globals.get("__name__") or "").startswith((__name__, "numpy.")):
        frame = frame.f_back
    listener, counts = listening
    counts[place := (frame.f_code.co_name, frame.f_lineno, name)] += 1
    return _mapped(_watched, listener((*place, counts[place]), max(sizes), compute))


def _method(function: Any) -> Callable[..., Any]:
    return lambda *args, **options: function(*args, **options)


class _Watched(np.ndarray):
    # NumPy's own methods would divide a kept sum by the new number of rows.
    mean, std, var, dot = map(_method, (np.mean, np.std, np.var, np.dot))  # type: ignore[assignment]

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        reduces = method == "reduce" or ufunc.signature is not None
        return _call(getattr(ufunc, method), ufunc.__name__ if reduces else None, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _call(function, None if function in _ABOUT_SHAPE else function.__name__, args, options)


def _listened(
    function: Callable[..., Any], listener: Listener, watched: Collection[str] | None
) -> Callable[..., Any]:
    @functools.wraps(function)
    def listened(**arguments: Any) -> Any:
        names = arguments.keys() & (arguments if watched is None else watched)
        token = _listening.set((listener, Counter()))
        try:
            return function(**arguments | {name: _watched(arguments[name]) for name in names})
        finally:
            _listening.reset(token)

    return listened


def find_statistics(
    function: Callable[..., Any],
    arguments: Mapping[str, Any],
    doubled: Mapping[str, Any],
    watched: Collection[str] | None = None,
) -> frozenset[Site]:
    """Return the calls that are statistics of the `watched` arguments. `doubled` has each row twice."""

    def calls(given: Mapping[str, Any]) -> dict[Site, tuple[int, tuple[int, ...]]]:
        sizes_and_shapes = {}

        def note(site: Site, size: int, compute: Callable[[], Any]) -> Any:
            # A yes or a no, such as whether any value is missing, is about the rows at hand.
            if isinstance(result := compute(), np.ndarray | np.generic) and result.dtype != bool:
                sizes_and_shapes[site] = size, result.shape
            return result

        with np.errstate(all="ignore"):
            _listened(function, note, watched)(**given)
        return sizes_and_shapes

    try:
        once, twice = calls(arguments), calls(doubled)
    except Exception:  # The caller checks the values that it gets, so it is safe to find nothing.
        return frozenset()
    return frozenset(
        site
        for site, (size, shape) in once.items()
        if site in twice and twice[site][0] > size and twice[site][1] == shape
    )


def with_statistics_of(
    function: Callable[..., Any],
    arguments: Mapping[str, Any],
    sites: Collection[Site],
    watched: Collection[str] | None = None,
) -> Callable[..., Any]:
    """Return the function with its statistics fixed at the values that they have for these arguments."""
    kept: dict[Site, Any] = {}

    def keep(site: Site, size: int, compute: Callable[[], Any]) -> Any:
        result = compute()
        if site in sites:
            kept[site] = result.copy()
        return result

    def replay(site: Site, size: int, compute: Callable[[], Any]) -> Any:
        return kept[site].copy() if site in kept else compute()

    with np.errstate(all="ignore"):
        _listened(function, keep, watched)(**arguments)
    return _listened(function, replay, watched)


def averages_among(sites: Collection[Site]) -> frozenset[Site]:
    """Keep the means, spreads and quantiles."""
    return frozenset(site for site in sites if site[2].removeprefix("nan") in _AVERAGES)


def averages_rows(function: Callable[..., Any], rows: Mapping[str, Any]) -> bool:
    """Return True if a function of these flat arrays takes a mean, a spread or a quantile across them.

    A maximum does not count, since it may only say how long a loop must run.
    """
    doubled = {name: np.concatenate([value, value]) for name, value in rows.items()}
    return bool(averages_among(find_statistics(function, rows, doubled)))

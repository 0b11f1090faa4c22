"""A store holds no code, so a resume tells that the user's code has changed from what it returns.

A fingerprint holds a digest of each function's results on fixed inputs. Its keys are frozen identifiers, such
as "prior/mu". A refusal puts them into words, which are free to change.
"""

from collections.abc import Iterable

import numpy as np

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.store.keys import Part

SIMULATOR = Part.SIMULATOR
_WORDS: dict[str, str] = {
    Part.PRIOR: "the prior of {!r}",
    Part.PROPOSAL: "the proposal of {!r}",
    Part.DERIVED: "the derived value {!r}",
    Part.SIMULATOR: "the simulator",
    Part.EXACT_DENSITY: "the exact density of {!r}",
    Part.UPDATE: "the update of {}",
    Part.REGRESSION: "the regression {}",
    Part.KERNEL: "the kernel",
    Part.WITHIN: "`within` of the plate {!r}",
    Part.SERIES: "the series of the plate {!r}",
    Part.MEMBERS: "each row's members",
    Part.LAGS: "`previous` of the rows",
    Part.CATEGORIES: "the order of the categories",
    Part.WEIGHTS: "`weights` of the rows",
    Part.CENSORING: "`censored` of the rows",
    Part.TIMETABLE: "the process's times, `origin`, `dt`, `series`, `reset` or `previous`",
}


def in_words(parts: Iterable[str]) -> list[str]:
    """Word these keys of a fingerprint, or of a model's links. An unknown one stays as it is."""
    split = ((part, *part.partition("/")) for part in parts)
    return [_WORDS[kind].format(name) if kind in _WORDS else part for part, kind, _, name in split]


def digest(values: Array) -> list[float]:
    """Reduce values to a few numbers that any change moves, but that rounding hardly does."""
    values = np.ravel(values).astype(float)
    usable = np.isfinite(values) & (values != 0)
    sizes = np.log(np.abs(np.where(usable, values, 1)))
    features = np.stack([sizes, np.where(usable, np.sign(values), 0), np.isfinite(values)])
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(values))
    return [float(len(values)), *(features @ weights / np.sqrt(max(len(values), 1))).tolist()]


def same_digest(a: list[float] | None, b: list[float] | None) -> bool:
    return a is not None and b is not None and bool(np.allclose(a, b, rtol=1e-12, atol=1e-8))


def same_numbers(made: Array, stored: Array) -> bool:
    """Compare two matrices column by column, allowing for another processor's rounding.

    Values that are not finite all count as missing.
    """
    if made.shape != stored.shape or ((finite := np.isfinite(stored)) != np.isfinite(made)).any():
        return False
    with np.errstate(all="ignore"):
        known = np.where(finite, stored, 0)
        gaps, spread = np.abs(np.where(finite, made, 0) - known), np.ptp(known, axis=0) if len(known) else 0
    # The second bound is what shows a change in values that lie close together, far from 0.
    relative = np.minimum(1e-6 * np.abs(known), 1e-3 * spread + 1e-15 * np.abs(known))
    return bool((gaps <= 1e-12 * spread + relative).all())

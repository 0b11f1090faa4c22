"""A store holds no code, so a resume tells that the user's code has changed from what it returns.

A fingerprint holds a digest of each function's results on fixed inputs. Its keys read as English, such as
"the prior of 'mu'", because a refusal shows them. But they are part of the store's format, and rewording one
would make every stored run look changed.
"""

import numpy as np

from lfgibbs_ray.arrays import Array

SIMULATOR = "the simulator"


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

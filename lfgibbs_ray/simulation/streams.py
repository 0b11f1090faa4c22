"""Each random stream belongs to a piece of work, so that results do not depend on which worker does it."""

import enum
import random
import zlib

import numpy as np

from lfgibbs_ray.arrays import Rng


class Stage(enum.IntEnum):
    """These numbers are part of the store format: a change would alter every draw of a resumed run."""

    TRIAL = 0
    PARAMETERS = 1
    SIMULATOR = 2
    PLAN = 3
    FIT = 4
    SURVEY = 5
    CHAINS = 6
    CHECK = 7
    PREDICTION = 8
    FILTER = 9


def stream(seed: int, stage: Stage, *keys: int | str) -> Rng:
    numbers = [zlib.crc32(key.encode()) if isinstance(key, str) else key for key in keys]
    return np.random.Generator(
        np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int(stage), *numbers)))
    )


def seed_global_state(rng: Rng) -> None:
    """Make code that draws from `np.random` or `random` reproducible too."""
    words = rng.integers(2**32, size=4, dtype=np.uint32)
    np.random.seed(words)
    random.seed(words.tobytes())

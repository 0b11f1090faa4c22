"""Where a program keeps its store, and how its first call ends early to leave that store unfinished."""

import time
from pathlib import Path

import lfgibbs_ray as lf

STORE, FIRST_DRAWS, ALL_DRAWS = "run.zarr", 30, 250


class Stopped(lf.Error):
    """Ends a program's first call, and so leaves its store unfinished."""


def never():
    """The hook of a program that runs to its end."""


def in_second_round(draws):
    """A hook for a simulator. It stops the first call once the second round has committed a shard."""
    store, shards_before = Path(STORE).absolute(), []

    def stop():
        if draws == FIRST_DRAWS and (store / "boxes/1/zarr.json").exists():
            shards_before.append(len(list(store.glob("simulations/*/zarr.json"))))
            if shards_before[-1] > shards_before[0]:
                raise Stopped("Stopped on purpose.")

    return stop


def while_sampling(draws, group, pause):
    """A hook for a function that every sweep calls. It stops the first call as it fills `group`.

    Each call pauses, so that a checkpoint falls due by the clock. The run must have one block of chains.
    """
    store = Path(STORE).absolute()

    def stop():
        if draws == FIRST_DRAWS and (store / group / "zarr.json").exists():
            begun = [*store.glob("pilot-*"), *store.glob("posterior")]
            saved = {mark.parents[1] for mark in store.glob("checkpoints/*/*/zarr.json")}
            if len(saved) == len(begun):
                raise Stopped("Stopped on purpose.")
            time.sleep(pause)

    return stop

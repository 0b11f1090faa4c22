"""Checkpoints let a block of chains resume, and they mark which of its draws are committed.

Draws go into the posterior a whole chunk at a time. Until then they wait inside the checkpoint, so
a committed chunk is only ever rewritten with the same bytes. A checkpoint that published draws is
kept for good, as the place to recompute from. Any other is dropped once there is a later one.
"""

import math
from collections.abc import Sequence

from lfgibbs_ray.arrays import Arrays, Json, checksum
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Damaged
from lfgibbs_ray.store.draws import Draws
from lfgibbs_ray.store.run_store import RunStore


class Checkpoints:
    def __init__(self, store: RunStore, draws: Draws, round_index: int, block: int) -> None:
        self.store, self.draws, self.block = store, draws, block
        self.group = keys.checkpoints(round_index, block)
        self._temporary: int | None = None  # The next checkpoint replaces the one at this sweep.

    def _sweeps(self) -> list[int]:
        return sorted(int(name) for name in self.store.records.names(self.group))

    def latest(self) -> tuple[Arrays, Json] | None:
        for sweep in reversed(self._sweeps()):
            key = f"{self.group}/{sweep}"
            if self.store.records.notes(key) is not None:
                arrays, notes = self.store.records.read_bundle(key)
                self._temporary = None if notes["published"] else sweep
                return arrays, notes
        return None

    def save(self, sweep: int, arrays: Arrays, notes: Json, start: int, publish: Arrays | None) -> None:
        """Commit a checkpoint.

        `publish` holds the draws from `start` on, if they are due in the posterior.
        """
        self.store.check_writer()
        published = None
        if publish is not None:
            self.draws.write(self.block, start, publish)
            count = next(iter(publish.values())).shape[1]
            published = {
                "start": start,
                "stop": start + count,
                "checksum": checksum(publish[n] for n in sorted(publish)),
            }
        self.store.backend.ensure_group(self.store.records.path(self.group))
        self.store.records.write_bundle(
            f"{self.group}/{sweep}",
            arrays,
            {**notes, "sweep": sweep, "chunk_start": start, "published": published},
        )
        if self._temporary not in (None, sweep):
            self.store.records.delete(f"{self.group}/{self._temporary}")
        self._temporary = None if published else sweep

    def committed_draws(self) -> int:
        for sweep in reversed(self._sweeps()):
            if published := (self.store.records.notes(f"{self.group}/{sweep}") or {}).get("published"):
                return published["stop"]
        return 0

    def audit(self, names: Sequence[str], total: float = math.inf) -> Json | None:
        """Drop every checkpoint from the first fault on, and return the notes of the last one that stands.

        An unfinished extension may have gone beyond the `total` of sweeps. Its checkpoints stay if the block
        has nothing to do, and are deleted otherwise.
        """
        last, covered, faulty = None, 0, False
        for sweep in self._sweeps():
            if last and last["sweep"] == total:
                break
            key = f"{self.group}/{sweep}"
            notes = None if faulty or sweep > total else self.store.records.verified_notes(key)
            if notes is not None:
                published = notes["published"]
                sound = self._intact(names, published) if published else sweep < total
                faulty = notes["chunk_start"] > covered or not sound
            if notes is None or faulty:
                self.store.check_writer()
                self.store.records.delete(key)
                continue
            last, covered = notes, published["stop"] if published else covered
        return last

    def _intact(self, names: Sequence[str], published: Json) -> bool:
        datasets, chains = self.draws.grid.blocks[self.block]
        span = range(published["start"], published["stop"])
        try:
            return (
                checksum(self.draws.read(name, span, datasets, chains) for name in sorted(names))
                == published["checksum"]
            )
        except Damaged:
            return False

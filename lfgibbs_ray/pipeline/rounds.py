"""Which rounds ran, with which shards, as the store records it."""

from lfgibbs_ray.arrays import Array, Arrays, under
from lfgibbs_ray.notes import BoxNotes
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.simulation.region import Region
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import typed
from lfgibbs_ray.store.records import Records

FEWEST_ALONE = 100  # simulations that are worth a region of their own
_FEWEST_PILOT_ROWS = 50


class Rounds:
    """A round runs if it is the first, or if an earlier one has written its box."""

    def __init__(self, records: Records, settings: Settings, shard_rows: int) -> None:
        self.records, self.settings, self.all_shards = records, settings, settings.shards(shard_rows)
        self._boxes = {0: BoxNotes(box={}, after=-1)}

    def box(self, round_index: int) -> BoxNotes | None:
        if round_index not in self._boxes and (notes := self.records.notes(keys.box(round_index))):
            self._boxes[round_index] = typed(BoxNotes, notes)
        return self._boxes.get(round_index)

    def before(self, round_index: int) -> int:
        box = self.box(round_index)
        return round_index - 1 if box is None or box.after is None else box.after

    def until(self, round_index: int) -> list[int]:
        return [*self.until(self.before(round_index)), round_index] if round_index else [0]

    def begun(self) -> list[int]:
        return [index for index in range(self.settings.rounds) if self.box(index)]

    def shards(self, round_index: int) -> list[int]:
        """Where the rounds adapt, a round also takes the shards of those skipped, up to its `most`."""
        first = self.before(round_index) + 1 if self.settings.adaptive else round_index
        box, shards, rows = self.box(round_index), [], 0
        for shard, (own, size) in enumerate(self.all_shards):
            if first <= own <= round_index and not (box and box.most and rows >= box.most):
                shards.append(shard)
                rows += size
        return shards

    def rows(self, round_index: int) -> int:
        return sum(self.all_shards[shard][1] for shard in self.shards(round_index))

    def little_follows(self, round_index: int) -> bool:
        """Whether the later rounds are too small to replace the earlier, as when a budget grows a little."""
        left = sum(self.settings.round_sizes()[round_index + 1 :])
        return left < max(FEWEST_ALONE, max(map(self.rows, self.until(round_index))) / 2)

    def pooled(self, round_index: int) -> list[int]:
        """The rounds that count as one with this: itself, after any that it only tops up."""
        if round_index and self.settings.pilot_rows is not None:  # rows pool whatever their proposal was
            small = self.rows(round_index) < _FEWEST_PILOT_ROWS
            tops_up = small or self.little_follows(self.before(round_index))
        else:
            tops_up = bool((box := self.box(round_index)) and box.tops_up)
        return [*(self.pooled(self.before(round_index)) if tops_up else ()), round_index]

    def covers(self, key: str) -> bool:
        """False for a record of a larger budget's rounds."""
        group, name = key.split("/")
        if group == "simulations":
            return int(name.split("-")[1]) < len(self.all_shards)
        return group not in keys.OF_A_ROUND or int(name.split("-")[0]) < self.settings.rounds

    def round_of(self, shard: int) -> int:
        return next(i for i in range(self.all_shards[shard][0], self.settings.rounds) if self.box(i))

    def _arrays(self, round_index: int) -> Arrays:
        return (
            self.records.read_bundle(keys.box(round_index))[0]
            if round_index and self.settings.adaptive
            else {}
        )

    def region(self, round_index: int) -> Region | None:
        return Region.of(self._arrays(round_index))

    def core(self, round_index: int) -> Region | None:
        """One sd about where the round before saw the posterior."""
        return Region.of(under("core", self._arrays(round_index)))

    def quantiles(self) -> list[Array]:
        """Where each round but the last saw the posterior; see `outer_quantiles`."""
        boxes = (self.records.read_bundle(keys.box(index))[0] for index in self.begun()[1:])
        return [arrays["quantiles"] for arrays in boxes if "quantiles" in arrays]

"""This module reads from the store which rounds ran, and with which shards.

Reading a store needs this but no model, so it is apart from the route. A route whose rounds have other
rules names a subclass.
"""

from typing import ClassVar

from lfgibbs_ray.arrays import Array
from lfgibbs_ray.notes import BoxNotes
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.simulation.proposal import Proposal
from lfgibbs_ray.simulation.region import Region
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import typed
from lfgibbs_ray.store.records import Records

FEWEST_ALONE = 100  # So many simulations are worth a region to themselves.


class Rounds:
    """A round runs if it is the first, or if an earlier one has written its box."""

    name: ClassVar[str] = "plain"  # The store keeps it, so it never changes.
    may_skip: ClassVar[bool] = False  # A round may be aimed straight at the last.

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

    def first_spent(self, round_index: int) -> int:
        """Return the first round whose share of the budget this one spends."""
        return round_index

    def shards(self, round_index: int) -> list[int]:
        """Return the shards that a round simulates, up to the `most` that its box allows."""
        first = self.first_spent(round_index)
        box, shards, rows = self.box(round_index), [], 0
        for shard, (planned_for, size) in enumerate(self.all_shards):
            if first <= planned_for <= round_index and not (box and box.most and rows >= box.most):
                shards.append(shard)
                rows += size
        return shards

    def rows(self, round_index: int) -> int:
        return sum(self.all_shards[shard][1] for shard in self.shards(round_index))

    def little_follows(self, round_index: int) -> bool:
        """Tell whether the later rounds are too small to replace the earlier, as after a small growth."""
        left = sum(self.settings.round_sizes()[round_index + 1 :])
        return left < max(FEWEST_ALONE, max(map(self.rows, self.until(round_index))) / 2)

    def tops_up(self, round_index: int) -> bool:
        """Tell whether a round only adds simulations to the one before."""
        return False

    def pooled(self, round_index: int) -> list[int]:
        """Return the rounds that count as one with this: any that it only tops up, and then itself."""
        return [*(self.pooled(self.before(round_index)) if self.tops_up(round_index) else ()), round_index]

    @property
    def must_succeed(self) -> int:
        """The run stops if every simulation of this round fails."""
        return 0

    def covers(self, key: str) -> bool:
        """Return False for a record of a larger budget's rounds."""
        group, name = key.split("/")
        if group == "simulations":
            return int(name.split("-")[1]) < len(self.all_shards)
        return group not in keys.OF_A_ROUND or int(name.split("-")[0]) < self.settings.rounds

    def round_of(self, shard: int) -> int:
        return next(i for i in range(self.all_shards[shard][0], self.settings.rounds) if self.box(i))

    def region(self, round_index: int) -> Region | None:
        """Return the region to which a round cuts the prior, if it does."""
        return None

    def core(self, round_index: int) -> Region | None:
        """Return the part of that region within one sd of where the round before saw the posterior."""
        return None

    def last_from_prior(self, round_index: int) -> int:
        """Return the latest round, up to this one, that samples the prior, whole or cut to a region."""
        return 0

    def proposal(self, problem: Problem, round_index: int, focused: bool) -> Proposal:
        """Return the distribution by which the simulations up to this round are weighted."""
        return Proposal(problem.graph)

    def quantiles(self) -> list[Array]:
        """Return where each round but the last saw the posterior; see `outer_quantiles`."""
        boxes = (self.records.read_bundle(keys.box(index))[0] for index in self.begun()[1:])
        return [arrays["quantiles"] for arrays in boxes if "quantiles" in arrays]

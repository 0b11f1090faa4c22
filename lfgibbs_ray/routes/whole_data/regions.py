"""These rounds cut the prior to a region about the posterior.

Within a region that holds the posterior, the cut prior gives the same posterior as the whole one. So the
simulations need no weights. Any whole-data route may borrow such rounds, but only the adaptive one aims them.
"""

from dataclasses import replace

from lfgibbs_ray.arrays import Arrays, under
from lfgibbs_ray.pipeline import growth
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import MOST_ROUNDS, PREVIEWS, Settings
from lfgibbs_ray.simulation.proposal import Proposal
from lfgibbs_ray.simulation.region import Region
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.run_store import RunStore

_FEWEST_PILOT_SIMULATIONS = 500  # With fewer, a rough fit is too noisy to aim the next round.


class RegionRounds(Rounds):
    name = "regions"
    may_skip = True

    def first_spent(self, round_index: int) -> int:
        """A round also takes the shards of those that were skipped."""
        return self.before(round_index) + 1

    def tops_up(self, round_index: int) -> bool:
        return bool((box := self.box(round_index)) and box.tops_up)

    @property
    def must_succeed(self) -> int:
        """An earlier round may fail throughout, since a later one may find where the simulator works."""
        return self.settings.rounds - 1

    def _arrays(self, round_index: int) -> Arrays:
        return self.records.read_bundle(keys.box(round_index))[0] if round_index else {}

    def region(self, round_index: int) -> Region | None:
        return Region.of(self._arrays(round_index))

    def core(self, round_index: int) -> Region | None:
        return Region.of(under("core", self._arrays(round_index)))

    def last_from_prior(self, round_index: int) -> int:
        return round_index

    def proposal(self, problem: Problem, round_index: int, focused: bool) -> Proposal:
        """Only regions that were aimed at other data need weights."""
        weighted = [] if focused else self.until(round_index)
        return Proposal(problem.graph, regions=[(self.region(index), self.rows(index)) for index in weighted])


def adaptive_sizes(simulations: int, rounds: int | None) -> list[int]:
    """Unless `rounds` are given, those that only have to find the posterior get at most half together."""
    if rounds:
        return Settings(simulations, rounds).round_sizes()
    pilots = min(simulations // (2 * _FEWEST_PILOT_SIMULATIONS), MOST_ROUNDS - 1)
    each = simulations // (2 * max(pilots, 2))
    previews = min(PREVIEWS, simulations // 100) if pilots else 0
    return [each] * pilots + [simulations - each * pilots - previews]


def adaptive_budget(settings: Settings, rounds: int | None, store: RunStore) -> Settings:
    """Share a budget among rounds. A stored run keeps its rounds, and a larger budget adds more.

    Anything else stays as it was asked for, and so is refused later, with the difference.
    """
    if len(sizes := adaptive_sizes(settings.simulations, rounds)) > 1:
        settings = replace(settings, rounds=len(sizes), sizes=sizes)
    if (old := growth.budget_to_continue(store, settings)) is None:
        return settings
    if rounds not in (None, old.rounds) and (old.sizes is None or rounds == 1):
        return settings
    by_hand, kept = old.rounds > 1 and old.sizes is None, growth.with_rounds_of(settings, old)
    if (more := settings.simulations - old.simulations) == 0:
        return settings if by_hand and rounds is None else kept
    if more < 0 or by_hand or rounds == 1 or not growth.can_grow(store):
        return kept
    sizes = old.round_sizes() + adaptive_sizes(more, growth.rounds_worth_adding(more, rounds))
    plain_start = old.plain_start or old.sizes is None or None
    return replace(kept, rounds=len(sizes), sizes=sizes, plain_start=plain_start)

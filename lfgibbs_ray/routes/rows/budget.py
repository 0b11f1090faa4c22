"""An `lf.Rows` run shares its simulated rows among rounds here.

A row's density given its parents is the same whatever proposed the parents. So rows need no weights, and
those of different rounds can be pooled.
"""

from dataclasses import replace

from lfgibbs_ray.pipeline import growth
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import MOST_ROUNDS, Settings
from lfgibbs_ray.store.run_store import RunStore

# A round of fewer rows cannot be fitted alone, and a smaller growth is not worth splitting into rounds.
_FEWEST_PILOT_ROWS, _FEWEST_FOR_PILOTS = 50, 300
# Weights can stand for millions of rows. So many simulations must be asked for, as the warning then does.
_MOST_WEIGHT = 30_000


class RowRounds(Rounds):
    name = "rows"
    may_skip = True

    def tops_up(self, round_index: int) -> bool:
        if not round_index:
            return False
        return self.rows(round_index) < _FEWEST_PILOT_ROWS or self.little_follows(self.before(round_index))


def default_rows(rows: int, total_weight: float = 0) -> int:
    """An error that all observed rows share grows as the root of their number over that of the simulated."""
    observed = max(rows, int(min(total_weight, _MOST_WEIGHT)))
    return max(1_000_000, min(1000 * observed, 3_000_000 + 100 * observed))


def _with_pilots(settings: Settings, simulations: int, rounds: int | None, percent: int) -> Settings:
    """Rounds that only have to find the posterior get a small part of the budget, at most half in all."""
    pilot = max(percent * simulations // 100, min(simulations // 5, 8000))
    rounds = rounds or min(1 + 2 * simulations // (5 * pilot), MOST_ROUNDS)
    return replace(
        settings,
        simulations=simulations,
        rounds=rounds,
        pilot_rows=min(pilot, simulations // (2 * max(rounds - 1, 1))),
    )


def row_budget(
    settings: Settings, simulations: int, rounds: int | None, store: RunStore, pilot_percent: int = 3
) -> Settings:
    """Share a budget among rounds. A stored run keeps its rounds, and a larger budget adds more.

    Anything else stays as it was asked for, and so is refused later, with the difference.
    """
    settings = _with_pilots(settings, simulations, rounds, pilot_percent)
    if (old := growth.budget_to_continue(store, settings)) is None:
        return settings
    if rounds not in (None, old.rounds) and old.sizes is None:
        return settings
    kept, more = growth.with_rounds_of(settings, old), simulations - old.simulations
    if more <= 0 or not growth.can_grow(store):
        return kept
    rounds = growth.rounds_worth_adding(more, rounds) if more >= _FEWEST_FOR_PILOTS else 1
    sizes = old.round_sizes() + _with_pilots(settings, more, rounds, pilot_percent).round_sizes()
    return replace(kept, rounds=len(sizes), sizes=sizes)

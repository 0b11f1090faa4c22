"""The rounds of a larger budget: the old ones stay, and new ones follow."""

from dataclasses import replace

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.pipeline.rounds import FEWEST_ALONE, Rounds
from lfgibbs_ray.pipeline.settings import Settings, adaptive_sizes, with_row_budget
from lfgibbs_ray.store.draws import recorded_settings
from lfgibbs_ray.store.run_store import RunStore, is_finished

_FEWEST_FOR_ROW_PILOTS = 300


def grows(old: Settings, new: Settings) -> bool:
    return bool(new.sizes and new.rounds > old.rounds and new.sizes[: old.rounds] == old.round_sizes())


def same_budget(old: Settings, new: Settings) -> bool:
    return old.simulations == new.simulations and old.round_sizes() == new.round_sizes()


def goes_on(old: Settings, new: Settings) -> bool:
    """Whether the new budget keeps every round of the old."""
    return same_budget(old, new) or grows(old, new)


def budgets(store: RunStore, manifest: Json) -> list[Settings]:
    """Those that a call can go on from, the largest first."""
    current = Settings(**manifest["settings"])
    found = [Settings(**manifest["successor"]["settings"])] if "successor" in manifest else []
    if is_finished(store, manifest) or (earlier := _before_growth(store, current)) is None:
        return [*found, current]
    # A release without generations could send a few added simulations to a region of their own, where
    # no fit can be made. Those are made again.
    added = current.simulations - earlier.simulations
    stuck = "generation" not in manifest and current.adaptive and added < FEWEST_ALONE
    return [earlier] if stuck else [*found, current, earlier]


def _before_growth(store: RunStore, current: Settings) -> Settings | None:
    """The posterior names the settings that it was drawn with, also once the manifest has moved on."""
    try:
        earlier = Settings(**recorded_settings(store.backend))
        return earlier if grows(earlier, current) and 0 < earlier.simulations < current.simulations else None
    except (TypeError, ValueError, ArithmeticError):
        return None


def begun_pilots(store: RunStore, manifest: Json) -> Settings | None:
    """A growth that has not reached its last round, cut down to the rounds that it has begun."""
    latest, *earlier = budgets(store, manifest)
    count = max(Rounds(store.records, latest, manifest["shard_rows"]).begun()) + 1
    if not earlier or not earlier[0].rounds <= count < latest.rounds:
        return None
    sizes = latest.round_sizes()[:count]
    spent = earlier[0].simulations + sum(sizes[earlier[0].rounds :])
    return replace(latest, simulations=spent, rounds=count, sizes=sizes)


def as_stored(settings: Settings, store: RunStore, rounds: int | None) -> Settings:
    """The stored run's rounds in place of the default ones, and more of them for a larger budget.

    Anything else stays as it was asked for, and so is refused later, with the difference.
    """
    if (manifest := store.manifest()) is None:
        return settings
    known, current = budgets(store, manifest), Settings(**manifest["settings"])
    old = next((budget for budget in known if budget.simulations <= settings.simulations), current)
    pilots = begun_pilots(store, manifest)
    if pilots and pilots.simulations < settings.simulations != known[0].simulations:
        old = pilots
    by_rows = old.pilot_rows is not None
    if rounds not in (None, old.rounds) and (old.sizes is None or (rounds == 1 and not by_rows)):
        return settings
    by_hand = old.rounds > 1 and old.sizes is None and not by_rows
    kept = replace(
        settings, rounds=old.rounds, sizes=old.sizes, pilot_rows=old.pilot_rows, plain_start=old.plain_start
    )
    if (more := settings.simulations - old.simulations) == 0:
        return settings if by_hand and rounds is None else kept
    reached = Rounds(store.records, known[-1], manifest["shard_rows"]).box(known[-1].rounds - 1)
    if more < 0 or by_hand or not reached or manifest["origin"] or (rounds == 1 and not by_rows):
        return kept
    rounds = rounds and min(rounds, max(more // FEWEST_ALONE, 1))
    if by_rows:
        rounds = rounds if more >= _FEWEST_FOR_ROW_PILOTS else 1
        added = with_row_budget(replace(settings, sizes=None), more, rounds).round_sizes()
    else:
        added = adaptive_sizes(more, rounds)
    sizes = old.round_sizes() + added
    plain = old.plain_start or (old.sizes is None and not by_rows) or None
    return replace(kept, rounds=len(sizes), sizes=sizes, plain_start=plain)


def continued(store: RunStore, manifest: Json, asked: Settings) -> Json:
    """The manifest to compare a call with. A growth that left no result can be taken back."""
    earliest = budgets(store, manifest)[-1]
    if goes_on(Settings(**manifest["settings"]), asked) or not goes_on(earliest, asked):
        return manifest
    return manifest | {"settings": vars(earliest)}

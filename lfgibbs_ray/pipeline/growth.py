"""A larger budget keeps the rounds that are paid for, and adds new ones after them.

This module finds which stored budget a call goes on from. The route decides the sizes of the new rounds.
"""

from dataclasses import replace

from lfgibbs_ray import legacy
from lfgibbs_ray.arrays import Json
from lfgibbs_ray.pipeline.rounds import FEWEST_ALONE, Rounds
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.store.draws import recorded_settings
from lfgibbs_ray.store.run_store import RunStore, is_finished


def grows(old: Settings, new: Settings) -> bool:
    return bool(new.sizes and new.rounds > old.rounds and new.sizes[: old.rounds] == old.round_sizes())


def same_budget(old: Settings, new: Settings) -> bool:
    return old.simulations == new.simulations and old.round_sizes() == new.round_sizes()


def goes_on(old: Settings, new: Settings) -> bool:
    """Tell whether the new budget keeps every round of the old."""
    return same_budget(old, new) or grows(old, new)


def budgets(store: RunStore, manifest: Json) -> list[Settings]:
    """Return the budgets that a call can go on from, the largest first."""
    current = Settings(**manifest["settings"])
    waiting = [Settings(**manifest["successor"]["settings"])] if "successor" in manifest else []
    if is_finished(store, manifest) or (earlier := _before_growth(store, current)) is None:
        return [*waiting, current]
    # A release without generations could send a few added simulations to a region of their own, where
    # no fit can be made. Those are made again.
    added = current.simulations - earlier.simulations
    stuck = legacy.gave_every_growth_a_region(manifest) and added < FEWEST_ALONE
    return [earlier] if stuck else [*waiting, current, earlier]


def _before_growth(store: RunStore, current: Settings) -> Settings | None:
    """The posterior names the settings that it was drawn with, also once the manifest has moved on."""
    try:
        earlier = Settings(**recorded_settings(store.backend))
        return earlier if grows(earlier, current) and 0 < earlier.simulations < current.simulations else None
    except (TypeError, ValueError, ArithmeticError):
        return None


def begun_pilots(store: RunStore, manifest: Json) -> Settings | None:
    """Return a growth that has not reached its last round, cut down to the rounds that it has begun."""
    latest, *earlier = budgets(store, manifest)
    count = max(Rounds(store.records, latest, manifest["shard_rows"]).begun()) + 1
    if not earlier or not earlier[0].rounds <= count < latest.rounds:
        return None
    sizes = latest.round_sizes()[:count]
    spent = earlier[0].simulations + sum(sizes[earlier[0].rounds :])
    return replace(latest, simulations=spent, rounds=count, sizes=sizes)


def budget_to_continue(store: RunStore, asked: Settings) -> Settings | None:
    """Return the stored budget that a call for `asked` goes on from, or None for a new store."""
    if (manifest := store.manifest()) is None:
        return None
    known, pilots = budgets(store, manifest), begun_pilots(store, manifest)
    if pilots and pilots.simulations < asked.simulations != known[0].simulations:
        return pilots
    current = Settings(**manifest["settings"])
    return next((budget for budget in known if budget.simulations <= asked.simulations), current)


def with_rounds_of(settings: Settings, old: Settings) -> Settings:
    return replace(
        settings, rounds=old.rounds, sizes=old.sizes, pilot_rows=old.pilot_rows, plain_start=old.plain_start
    )


def can_grow(store: RunStore) -> bool:
    """A run can take more simulations if it made its own, and has reached its last round."""
    manifest = store.existing_manifest()
    earliest = budgets(store, manifest)[-1]
    reached = Rounds(store.records, earliest, manifest["shard_rows"]).box(earliest.rounds - 1)
    return bool(reached) and not manifest["origin"]


def rounds_worth_adding(more: int, asked: int | None) -> int | None:
    """Cut the rounds that the user `asked` for down to those that `more` simulations can fill."""
    return asked and min(asked, max(more // FEWEST_ALONE, 1))


def continued(store: RunStore, manifest: Json, asked: Settings) -> Json:
    """Return the manifest to compare a call with. A growth that left no result can be taken back."""
    earliest = budgets(store, manifest)[-1]
    if goes_on(Settings(**manifest["settings"]), asked) or not goes_on(earliest, asked):
        return manifest
    return manifest | {"settings": vars(earliest)}

"""A larger budget on a store whose last round was reached: the old rounds stay, and new ones follow."""

from dataclasses import replace

from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.settings import Settings, adaptive_sizes, with_row_budget
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.run_store import RunStore

# The result first: it marks a finished run.
_OF_THE_DRAWS = ("results", "checks", "previews", "reviews", "summaries")


def as_stored(settings: Settings, store: RunStore, rounds: int | None) -> Settings:
    """The stored run's rounds in place of the default ones, and more of them for a larger budget.

    Anything else stays as it was asked for, and so is refused later, with the difference.
    """
    if (manifest := store.manifest()) is None:
        return settings
    old = Settings(**manifest["settings"])
    if rounds not in (None, old.rounds) and (old.sizes is None or rounds == 1):
        return settings
    by_hand = old.rounds > 1 and old.sizes is None and old.pilot_rows is None
    kept = replace(
        settings, rounds=old.rounds, sizes=old.sizes, pilot_rows=old.pilot_rows, plain_start=old.plain_start
    )
    if (more := settings.simulations - old.simulations) == 0:
        return settings if by_hand and rounds is None else kept
    reached = Rounds(store.records, old, manifest["shard_rows"]).box(old.rounds - 1)
    if more < 0 or by_hand or not reached or manifest["origin"] or (rounds == 1 and old.pilot_rows is None):
        return kept
    if old.pilot_rows is None:
        added = adaptive_sizes(more, rounds)
    else:
        added = with_row_budget(
            replace(settings, sizes=None), more, rounds if more >= 300 else 1
        ).round_sizes()
    sizes = old.round_sizes() + added
    plain = old.plain_start or (old.sizes is None and old.pilot_rows is None) or None
    return replace(kept, rounds=len(sizes), sizes=sizes, plain_start=plain)


def grows(old: Settings, new: Settings) -> bool:
    return bool(new.sizes and new.rounds > old.rounds and new.sizes[: old.rounds] == old.round_sizes())


def forget_draws(store: RunStore, old: Settings) -> None:
    """Before the new settings are saved, so that a crash leaves a run that can resume either way."""
    records = store.records
    for group in _OF_THE_DRAWS:
        for name in records.names(group):
            store.check_writer()
            records.delete(f"{group}/{name}")
    for name in records.names("checkpoints"):
        if (group := f"checkpoints/{name}").startswith(keys.checkpoints(old.rounds - 1, 0)[:-1]):
            for sweep in records.names(group):
                records.delete(f"{group}/{sweep}")

"""Older stores leave their route unsaid, and this module supplies it.

For a store of the first two releases, the route is read off its other contents. Nothing else in the package
may guess a route, and the names here never change.
"""

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.notes import StatedRoute
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import typed
from lfgibbs_ray.store.records import Records


def route_of(manifest: Json) -> StatedRoute:
    """Return the route that a manifest states, or the one that its release must have run."""
    if "route" in manifest:
        return typed(StatedRoute, manifest["route"])
    if "rows" in manifest:
        return StatedRoute("rows", "rows")
    rounds = "boxes" if manifest["settings"].get("sizes") is None else "regions"
    methods = {update["by"] for update in manifest["updates"]}
    if "importance ABC" in methods:
        return StatedRoute("importance-abc", rounds)
    if "custom sweep" in methods:
        return StatedRoute("custom-sweep", rounds)
    return StatedRoute("adaptive" if rounds == "regions" else "regressions", rounds)


def turned_to_regressions(records: Records, round_index: int) -> bool:
    """Tell whether an older run rejected its row densities. Its only trace of that is a plan."""
    return records.notes(keys.plan(round_index)) is not None


def gave_every_growth_a_region(manifest: Json) -> bool:
    """Tell whether the release sent added simulations to a new region, however few they were."""
    return "generation" not in manifest and route_of(manifest).rounds == "regions"

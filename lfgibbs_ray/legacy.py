"""Older stores leave their route unsaid, and have English phrases for keys. This module reads them.

For a store of the first two releases, the route is read off its other contents. Nothing else in the package
may guess a route, or read a stored `fingerprint`, `links` or `by` directly. The phrases here never change.
"""

import ast
from contextlib import suppress

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.notes import StatedRoute
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.codec import typed
from lfgibbs_ray.store.keys import Method, Part
from lfgibbs_ray.store.records import Records

# Each phrase was followed by the part's name, if it has one. That was quoted, except in the last two.
_PHRASES = {
    Part.SIMULATOR: "the simulator",
    Part.KERNEL: "the kernel",
    Part.MEMBERS: "each row's members",
    Part.LAGS: "`previous` of the rows",
    Part.CATEGORIES: "the order of the categories",
    Part.PRIOR: "the prior of ",
    Part.PROPOSAL: "the proposal of ",
    Part.DERIVED: "the derived value ",
    Part.EXACT_DENSITY: "the exact density of ",
    Part.WITHIN: "`within` of the plate ",
    Part.SERIES: "the series of the plate ",
    Part.UPDATE: "the update of ",
    Part.REGRESSION: "the regression ",
}
_UNQUOTED = (Part.UPDATE, Part.REGRESSION)
_METHODS = {
    "automatic regression": Method.AUTOMATIC,
    "learned row density": Method.ROW_DENSITY,
    "the exact likelihood": Method.EXACT_LIKELIHOOD,
    "prior densities": Method.PRIOR_ONLY,
    "exact conditional": Method.EXACT,
    "ABC-PaSS": Method.ABC_PASS,
    "importance ABC": Method.IMPORTANCE_ABC,
    "custom sweep": Method.CUSTOM_SWEEP,
}


def _identifier(key: str) -> str:
    for part, phrase in _PHRASES.items():
        if key == phrase:
            return part
        if key.startswith(phrase):
            name = key.removeprefix(phrase)
            with suppress(SyntaxError, ValueError):
                return part.of(name if part in _UNQUOTED else ast.literal_eval(name))
    return key


def _phrase(identifier: str) -> str:
    kind, named, name = identifier.partition("/")
    if kind not in _PHRASES:
        return identifier
    return _PHRASES[Part(kind)] + (repr(name) if named and kind not in _UNQUOTED else name)


def fingerprint_of(manifest: Json) -> Json:
    """Return a manifest's fingerprint, keyed by identifiers."""
    return {_identifier(key): digest for key, digest in manifest["fingerprint"].items()}


def phrased_fingerprint_of(manifest: Json) -> Json:
    """Return it keyed by phrases, which is how the `origin` of an older borrower checksums it."""
    return {_phrase(key): digest for key, digest in fingerprint_of(manifest).items()}


def links_of(manifest: Json) -> Json | None:
    """Return a model's links, keyed by identifiers. The first two releases did not record them."""
    links = manifest["model"].get("links")
    return None if links is None else {_identifier(key): link for key, link in links.items()}


def updates_of(manifest: Json) -> list[Json]:
    """Return a manifest's updates, each `by` an identifier."""
    return [update | {"by": _METHODS.get(update["by"], update["by"])} for update in manifest["updates"]]


def route_of(manifest: Json) -> StatedRoute:
    """Return the route that a manifest states, or the one that its release must have run."""
    if "route" in manifest:
        return typed(StatedRoute, manifest["route"])
    if "rows" in manifest:
        return StatedRoute("rows", "rows")
    rounds = "boxes" if manifest["settings"].get("sizes") is None else "regions"
    methods = {update["by"] for update in updates_of(manifest)}
    if Method.IMPORTANCE_ABC in methods:
        return StatedRoute("importance-abc", rounds)
    if Method.CUSTOM_SWEEP in methods:
        return StatedRoute("custom-sweep", rounds)
    return StatedRoute("adaptive" if rounds == "regions" else "regressions", rounds)


def turned_to_regressions(records: Records, round_index: int) -> bool:
    """Tell whether an older run rejected its row densities. Its only trace of that is a plan."""
    return records.notes(keys.plan(round_index)) is not None


def gave_every_growth_a_region(manifest: Json) -> bool:
    """Tell whether the release sent added simulations to a new region, however few they were."""
    return "generation" not in manifest and route_of(manifest).rounds == "regions"

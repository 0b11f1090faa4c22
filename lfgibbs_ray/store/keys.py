"""This module names every record, and holds the identifiers that keys and seeds come from.

All of this is part of the store's format, which docs/store.md describes. Another identifier would orphan the
stored records and change the draws. Some read like English, since the first releases took them from messages.
They are frozen, whatever those messages come to say.
"""

import hashlib
import re
from collections.abc import Iterable
from enum import StrEnum

POSTERIOR = "posterior"
OBSERVED = "inputs/observed"
IMPORTANCE_SAMPLE = "summaries/importance"

# These identify the fits of an `lf.Rows` run. A regression is identified by the parameters that it draws.
ROW_DENSITY, HALF_ROW_DENSITY = "the rows", "the rows, on half the simulations"
# These identify the random streams of the checks and of the report's pictures.
CALIBRATION_STREAM, TRUTHS_STREAM, TIES_STREAM = "calibration", "truths", "ties"
PREVIEW_STREAM, PRIOR_PREVIEW_STREAM = "previews", "prior previews"
EXACT_STREAM = "exact"
OBSERVATION_STREAM, SURVEY_STREAM, GAP_STREAM = "observation", "survey", "gap"
PATHS_STREAM, CHECK_FILTERS_STREAM = "paths", "filters"

# A resume verifies and repairs the names that match, and takes any other for the user's.
_N = "(0|[1-9][0-9]*)"
RECORDS = {
    "inputs": "observed",
    "simulations": f"{_N}-{_N}",
    "boxes": _N,
    "plans": _N,
    "routes": _N,
    "scores": _N,
    "fits": f"{_N}-[0-9a-f]{{12}}-(all|{_N})",
    "surveys": f"{_N}-{_N}",
    "summaries": f"{_N}-{_N}|importance",
    "reviews": f"{_N}-{_N}",
    "observations": _N,
    "path-plans": _N,
    "filters": f"{_N}-{_N}",
    "paths": f"{_N}-{_N}",
    "previews": _N,
    "results": _N,
    "checks": f"{_N}-(calibration|predictive|order|own)",
}
_NAMES = RECORDS | {"checkpoints": f"{_N}-{_N}", "checkpoints/": _N, "writers": rf"{_N}\.json"}
# Each is in the order of deleting: a result marks a finished run, and the rest of a round needs its box.
OF_A_GENERATION = (
    "results",
    "checks",
    "previews",
    "reviews",
    "filters",
    "paths",
    "path-plans",
    "observations",
    "summaries",
    "checkpoints",
)
OF_A_ROUND = ("surveys", "scores", "fits", "routes", "plans", "simulations", "boxes")
CHUNK = re.compile(r"c(\.[0-9]+)*|[0-9]+(\.[0-9]+)+")
RECORD_FILE = re.compile(r"c(\.0)*|(zarr|c(\.0)*)\.[0-9a-f]{32}\.partial")  # The mark is not among these.


class Part(StrEnum):
    """A resume compares these parts of a problem. `pipeline/fingerprint.py` has their wording."""

    # These key a manifest's `fingerprint`.
    PRIOR = "prior"
    PROPOSAL = "proposal"
    DERIVED = "derived"
    SIMULATOR = "simulator"
    EXACT_DENSITY = "exact-density"
    UPDATE = "update"
    REGRESSION = "regression"
    KERNEL = "kernel"
    # These key its model's `links`.
    WITHIN = "within"
    SERIES = "series"
    MEMBERS = "members"
    LAGS = "lags"
    CATEGORIES = "categories"
    TIMETABLE = "timetable"
    WEIGHTS = "weights"
    CENSORING = "censoring"

    def of(self, name: str) -> str:
        """Identify this part of one variable or plate."""
        return f"{self}/{name}"


class Method(StrEnum):
    """A manifest's `updates` are each `by` one of these. `diagnostics/plan.py` has their wording."""

    REGRESSION = "regression"
    AUTOMATIC = "automatic"
    ROW_DENSITY = "row-density"
    EXACT_LIKELIHOOD = "exact-likelihood"
    PRIOR_ONLY = "prior-only"
    EXACT = "exact"
    ABC_PASS = "abc-pass"
    IMPORTANCE_ABC = "importance-abc"
    CUSTOM_SWEEP = "custom-sweep"


def kind_of(part: str) -> str:
    """Return the `Part` that an identifier begins with."""
    return part.partition("/")[0]


def lag_column(name: str) -> str:
    """Identify, among a table's columns, the positions of the earlier rows that a `previous` value takes."""
    return f"series of {name}"


def element_density(summaries: Iterable[str], *, half: bool) -> str:
    """Identify the fit that reads these summaries as rows."""
    return f"the elements of {', '.join(summaries)}" + ", on half the simulations" * half


def predictive_stream(dataset: int) -> str:
    return f"predictive {dataset}"


def is_named(group: str, name: str) -> bool:
    """Tell whether the format has this name in this group."""
    top, slash, _ = group.partition("/")
    return top + slash in _NAMES and re.fullmatch(_NAMES[top + slash], name) is not None


def in_generation(key: str, generation: int) -> str:
    """Return the key's path. Each larger budget is a generation, whose draws' records are kept apart."""
    return f"generation-{generation}/{key}" if generation and key.split("/")[0] in OF_A_GENERATION else key


def generations(names: Iterable[str]) -> set[int]:
    """Return the generations that may have records in a store with these names at its top."""
    return {0} | {int(match[1]) for name in names if (match := re.fullmatch(f"generation-{_N}", name))}


def shard(set_index: int, index: int) -> str:
    return f"simulations/{set_index}-{index}"


def box(round_index: int) -> str:
    return f"boxes/{round_index}"


def plan(round_index: int) -> str:
    return f"plans/{round_index}"


def layouts(round_index: int) -> str:
    return f"routes/{round_index}"


def score_test(round_index: int) -> str:
    return f"scores/{round_index}"


def fit(round_index: int, fit_id: str, dataset: int | None) -> str:
    """Return a fit's key. The identifier may hold the user's text, so the key has its digest."""
    digest = hashlib.sha256(fit_id.encode()).hexdigest()[:12]
    return f"fits/{round_index}-{digest}-{'all' if dataset is None else dataset}"


def survey(round_index: int, first_dataset: int) -> str:
    return f"surveys/{round_index}-{first_dataset}"


def checkpoints(round_index: int, block: int) -> str:
    return f"checkpoints/{round_index}-{block}"


def draws(round_index: int, rounds: int) -> str:
    return POSTERIOR if round_index == rounds - 1 else f"pilot-{round_index}"


def summary(draws: int, slab: int) -> str:
    return f"summaries/{draws}-{slab}"


def review(draws: int, dataset: int) -> str:
    return f"reviews/{draws}-{dataset}"


def observation(draws: int) -> str:
    return f"observations/{draws}"


def path_plan(draws: int) -> str:
    return f"path-plans/{draws}"


def paths(draws: int, span: int) -> str:
    return f"paths/{draws}-{span}"


def filters(draws: int, span: int) -> str:
    return f"filters/{draws}-{span}"


def preview(draws: int) -> str:
    return f"previews/{draws}"


def result(draws: int) -> str:
    return f"results/{draws}"


def check(draws: int, name: str) -> str:
    return f"checks/{draws}-{name}"

"""The name of every record. docs/store.md describes them."""

import hashlib

OBSERVED = "inputs/observed"
IMPORTANCE_SAMPLE = "summaries/importance"


def shard(table: int, index: int) -> str:
    return f"simulations/{table}-{index}"


def box(round_index: int) -> str:
    return f"boxes/{round_index}"


def plan(round_index: int) -> str:
    return f"plans/{round_index}"


def fit(round_index: int, learner: str, dataset: int | None) -> str:
    """A learner's name is the user's text, so its digest stands in."""
    digest = hashlib.sha256(learner.encode()).hexdigest()[:12]
    return f"fits/{round_index}-{digest}-{'all' if dataset is None else dataset}"


def survey(round_index: int, first_dataset: int) -> str:
    return f"surveys/{round_index}-{first_dataset}"


def checkpoints(round_index: int, block: int) -> str:
    return f"checkpoints/{round_index}-{block}"


def draws(round_index: int, rounds: int) -> str:
    return "posterior" if round_index == rounds - 1 else f"pilot-{round_index}"


def summary(draws: int, slab: int) -> str:
    return f"summaries/{draws}-{slab}"


def result(draws: int) -> str:
    return f"results/{draws}"


def check(draws: int, name: str) -> str:
    return f"checks/{draws}-{name}"

"""This decides where each round of an `lf.Rows` run simulates, and when the rounds have settled.

A round proposes the draws of the one before, widened until a single row can tell them from the posterior.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, prefixed, take_rows, under
from lfgibbs_ray.density.terms import Target, rows_term
from lfgibbs_ray.kernels.exploring import hopeful_chains
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.notes import BoxNotes
from lfgibbs_ray.pipeline.draws import some_draws
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.pipeline.serving import LocalSource
from lfgibbs_ray.simulation.region import outer_quantiles
from lfgibbs_ray.simulation.rows import from_prior
from lfgibbs_ray.simulation.widening import Widening
from lfgibbs_ray.store import keys
from lfgibbs_ray.updates.rows.update import Densities, RowSweep

# A settled posterior stays within these, in sds of the round before.
_MOST_SHIFT, _LEAST_WIDTH = 3.0, 0.5
_COVERED_SHARE = 0.1  # A shift of this share of the last round's widening still lies well inside it.


class Widest(NamedTuple):
    """A round's widest proposals lie so many posterior sds out."""

    outside_plates: float
    in_plates: float


def densities_of(job: Job, round_index: int) -> Densities:
    sweep = job.sweep(round_index)
    assert isinstance(sweep, RowSweep)
    return sweep.rows.densities


def proposal(job: Job, round_index: int, rng: Rng, widest: Widest) -> Callable[[int], tuple[Arrays, Array]]:
    """Return a function that draws so many sets of parameters, and the data set of each."""
    if not round_index:
        return partial(from_prior, job.graph, job.grid.datasets, rng)
    arrays = job.read(keys.box(round_index), BoxNotes)[0]
    return partial(Widening(job.graph, job.levels, under("draws", arrays), arrays["datasets"], *widest), rng)


def _settled(levels: Levels, before: Arrays, after: Arrays, widest: Widest) -> bool:
    """Tell whether what the rows depend on has hardly moved or narrowed. Draws are (chains, draws, ...)."""
    for level in levels.values():
        old, new = (
            level.coordinates({n: v.reshape(-1, *v.shape[2:]) for n, v in d.items()}) for d in (before, after)
        )
        seen = np.isin(np.arange(level.size) % max(level.width, 1), level.elements(levels.graph.simulated))
        if not seen.any():
            continue
        sd, ignored_share = old.std(axis=0)[seen] + 1e-300, 0.05 if level.members > 1 else 0
        shift = np.quantile(np.abs(new.mean(axis=0) - old.mean(axis=0))[seen] / sd, 1 - ignored_share)
        width = np.quantile(new.std(axis=0)[seen] / sd, ignored_share)
        # With many rows a rough density is itself sds off, but the next proposal is as many times wider.
        covered = _COVERED_SHARE * (widest.outside_plates if level.name == GLOBAL else widest.in_plates)
        if not (shift < max(_MOST_SHIFT, covered) and width > _LEAST_WIDTH):
            return False
    return True


def next_round(job: Job, round_index: int, widest: Widest) -> tuple[str, BoxNotes]:
    """Commit where the next round simulates and starts.

    It is the last one, whose proposals are this `widest`, once the posterior has settled.
    """
    source, count = LocalSource(job, round_index, 0), job.schedule(round_index).draws
    earlier, before = job.read(keys.box(round_index), BoxNotes) if round_index else ({}, BoxNotes(box={}))
    kept, starts, datasets, settled = [], [], [], bool(round_index)
    for dataset in range(job.grid.datasets):
        this_dataset = range(dataset, dataset + 1)
        draws = take_rows(some_draws(job, round_index, this_dataset, np.arange(count)), np.s_[:, :, 0])
        rows = rows_term(
            job.graph, densities_of(job, round_index).likelihoods(job.observed(this_dataset), source)
        )
        # A chain that is stuck in a far lower mode follows a better one. Modes of like height stay apart.
        good = hopeful_chains(target := Target(job.graph, job.levels, rows), draws)
        kept.append(take_rows(draws, good))
        datasets += [dataset] * len(good)
        starts.append({name: value[np.resize(good, job.grid.chains), -1] for name, value in draws.items()})
        settled = settled and _settled(
            job.levels, take_rows(under("draws", earlier), earlier["datasets"] == dataset), kept[-1], widest
        )
    # Hidden states can rest in a poor mode for a whole round.
    ready = settled and (before.settled or not any(target.reach.values()))
    key = keys.box(job.last_round if ready else round_index + 1)
    arrays = {
        "datasets": np.array(datasets),
        "quantiles": outer_quantiles(job.graph, {n: v.reshape(-1, *v.shape[2:]) for n, v in kept[0].items()}),
    }
    for name, parts in (("draws", kept), ("starts", starts)):
        arrays |= prefixed(name, {key: np.concatenate([part[key] for part in parts]) for key in parts[0]})
    return key, job.commit(key, arrays, BoxNotes(box={}, after=round_index, settled=settled))

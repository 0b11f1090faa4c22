"""A particle filter needs the density of a row's outputs, given the hidden state.

Where `observe` returns a distribution, that is its density. Any other output's is learned, as for `lf.Rows`,
from states that are simulated at the filters' own draws.
"""

import copy
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, flat_rows, join_rows, row_count, take_rows
from lfgibbs_ray.conditionals.rows.density import RowDensity
from lfgibbs_ray.conditionals.rows.fitting import Simulated, fit_density
from lfgibbs_ray.density.exact import RETURN_DRAWS, quick_families
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.columns import as_numbers
from lfgibbs_ray.model.dynamics import Dynamics
from lfgibbs_ray.model.row_distributions import read_distribution
from lfgibbs_ray.notes import ExactOutputs, ObservationNotes
from lfgibbs_ray.pipeline.exact_outputs import find_exact
from lfgibbs_ray.pipeline.job import Job
from lfgibbs_ray.routes.process.filter_draws import filter_draws
from lfgibbs_ray.simulation.rows import returned_outputs
from lfgibbs_ray.simulation.series import given_outputs, play
from lfgibbs_ray.simulation.series_shards import drawn_batch, dynamics_of
from lfgibbs_ray.simulation.streams import Stage, seed_global_state, stream
from lfgibbs_ray.store import keys

_DRAWS, _ROWS_TRIED, _SAMPLED_ROWS, _ROWS_AT_ONCE = 200, 400, 200_000, 500_000
# The density errs by the root of the observed rows over the simulated ones, which is 0.05 at the second
# number.
_FEWEST_ROWS, _ROWS_PER_OBSERVED, _MOST_ROWS = 200_000, 400, 1_000_000


def _columns(arguments: Arrays) -> list[Array]:
    return [column for value in arguments.values() for column in flat_rows(as_numbers(value)).T]


def _simulated_rows(job: Job, draws: Arrays, rng: Rng, rows: int) -> tuple[Arrays, Arrays]:
    """Return the arguments of `observe` and its outputs, in simulated rows where the table has data."""
    dynamics, observed = dynamics_of(job.graph), job.observed()
    batch = drawn_batch(
        job.graph, lambda count: take_rows(draws, rng.integers(row_count(draws), size=count)), rng, rows
    )
    kept = dynamics.observation().names
    played = play(dynamics, batch, given_outputs(dynamics, observed), rng, strict=False, kept=kept)
    usable = dynamics.table.scored(observed)[1][0, batch.rows] & ~played.failed
    usable &= np.isfinite(_columns(played.kept)).all(axis=0)
    return take_rows(played.kept, usable), take_rows(played.numbers(dynamics), usable)


def _exact_outputs(job: Job, arguments: Arrays, rng: Rng) -> ExactOutputs:
    graph = copy.copy(job.graph)
    graph.simulator = dynamics_of(graph).observation()
    some = take_rows(arguments, rng.integers(row_count(arguments), size=_ROWS_TRIED))
    return find_exact(
        replace(job.problem, graph=graph), take_rows(some, slice(9)), partial(dict, some), False
    )


def fit_observation(job: Job, *, isolate: bool = False) -> ObservationNotes:
    began, table, observed = time.perf_counter(), dynamics_of(job.graph).table, job.observed()
    seed_global_state(rng := stream(job.settings.seed, Stage.FILTER, keys.OBSERVATION_STREAM))
    draws = filter_draws(job, -(-_DRAWS // job.grid.chains)).values
    wanted = int(
        min(np.clip(_ROWS_PER_OBSERVED * table.size, _FEWEST_ROWS, _MOST_ROWS), job.settings.simulations / 2)
    )
    each = wanted // -(-wanted // _ROWS_AT_ONCE)
    parts = [_simulated_rows(job, draws, rng, each)]
    exact, arrays, rows = _exact_outputs(job, parts[0][0], rng), dict[str, Array](), 0
    covered, seen = table.scored(observed)
    missing = {name: np.isnan(y[seen]).mean() for name, y in zip(table.outputs, covered, strict=True)}
    if learned := [name for name in table.outputs_besides(exact.families) if missing[name] < 1]:
        parts += [_simulated_rows(job, draws, rng, each) for _ in range(wanted // each - 1)]
        arguments, outputs = (join_rows(each_part) for each_part in zip(*parts, strict=True))
        matrix = np.column_stack([*_columns(arguments), *(outputs[name] for name in learned)])
        is_text = [x.dtype.kind == "U" for x in arguments.values() for _ in range(x[0].size)]
        text = np.flatnonzero([*is_text, *(name in table.labels for name in learned)]).tolist()
        rows, sample = len(matrix), matrix[rng.permutation(len(matrix))[:_SAMPLED_ROWS]]
        simulated = Simulated(lambda: np.array_split(matrix, len(parts)), sample, rows, len(learned), text)
        arrays = fit_density(
            simulated, np.array([missing[name] for name in learned]), rng, rough=False
        ).arrays()
    notes = ObservationNotes(exact=exact, learned=learned, rows=rows, seconds=time.perf_counter() - began)
    return job.commit(keys.observation(job.settings.draws), arrays, notes)


def _exact_density(dynamics: Dynamics, families: Mapping[str, str], arguments: Arrays, y: Arrays) -> Array:
    count = row_count(y)
    total = np.zeros(count)
    with quick_families(families.values()):
        made = returned_outputs(dynamics.observation(), families, np.random.default_rng(0), arguments)
        for name in families:
            if (distribution := read_distribution(name, made[name], count)) is None:
                raise Error(f"`observe` returns a distribution for {name!r} only sometimes. {RETURN_DRAWS}")
            total += np.where(np.isnan(y[name]), 0, distribution.log_density(y[name], (count,)))
    return total


class StoredObservation:
    """This is the `ObservationDensity` of a run."""

    def __init__(self, job: Job) -> None:
        arrays, self.notes = job.read(keys.observation(job.settings.draws), ObservationNotes)
        self.dynamics, self.learned = dynamics_of(job.graph), None
        if arrays:
            # With softened tails, particles that all miss a row would get even weights, and hide the
            # collapse.
            density = RowDensity.of(arrays)
            self.learned = replace(
                density, factors=[replace(factor, faint=-1e12) for factor in density.factors]
            )

    def __call__(self, arguments: Arrays, y: Arrays) -> Array:
        total, families = np.zeros(row_count(y)), self.notes.exact.families
        if families:
            total += _exact_density(self.dynamics, families, arguments, y)
        if self.learned:
            parents = [column[None] for column in _columns(arguments)]
            total += self.learned.normalised(parents, [y[name][None] for name in self.notes.learned])[0]
        return total

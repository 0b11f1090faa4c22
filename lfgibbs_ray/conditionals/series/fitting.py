"""This module fits a series density, with as large a memory as held-out series call for."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.conditionals.rows.factor import Factor
from lfgibbs_ray.conditionals.rows.head import Head
from lfgibbs_ray.conditionals.series.density import SeriesDensity, alike_in_length, encoded
from lfgibbs_ray.conditionals.series.encoding import chosen_encoding
from lfgibbs_ray.conditionals.series.scoring import Scorer, Sheet
from lfgibbs_ray.conditionals.series.simulated import BY_COPY, SimulatedSeries
from lfgibbs_ray.learning.comparison import is_better
from lfgibbs_ray.learning.memory import new_memory
from lfgibbs_ray.learning.network import Layers, new_layers
from lfgibbs_ray.learning.training import Schedule, floored, train
from lfgibbs_ray.numerics.elementary import F


class Size(NamedTuple):
    units: int  # The memory has so many.
    width: int
    components: int


_SIZES = Size(16, 16, 5), Size(32, 32, 5), Size(64, 48, 5)
_LONGEST_PIECE, _CELLS_PER_STEP = 64, 2048
_HELD_OUT_CELLS = 40_000
# A high rate learns most in a short training. In a long one, its noise would be the main error.
_HIGHEST_RATE, _LOWEST_RATE, _AVERAGED = 1e-2, 3e-3, 0.15
_ROUGH_STEPS, _TRIAL_STEPS, _FEWEST_STEPS, _MOST_STEPS, _EPOCHS = 300, 400, 2000, 40_000, 3
# Gains are in log density per row. A larger memory slows every sweep, so it must gain this much.
_LEAST_GAIN = 3e-3
# A rough fit trains on while it gains this much in a row, or the second number in a whole series. What only
# a long memory shows, such as a town's reporting rate, adds little to each row, and is learned last.
_LARGE_GAIN, _LARGE_GAIN_IN_A_SERIES, _MOST_ROUGH_STEPS = 0.04, 4.0, 2400


def piece_length(lengths: Array) -> int:
    """Return the length of the pieces into which series are cut, so that a typical one leaves none idle."""
    typical = np.median(np.repeat(lengths, lengths))
    return int(np.ceil(typical / np.ceil(typical / _LONGEST_PIECE)))


@dataclass(frozen=True)
class _HeldOut:
    sheets: list[Sheet]
    rows: Array  # Each copy has so many scored outputs.

    @classmethod
    def of(cls, simulated: SimulatedSeries, factors: list[Factor], copies: Array) -> "_HeldOut":
        sheets = []
        for group in alike_in_length(simulated.lengths[copies]):
            positions = np.arange(simulated.lengths[copies[group[0]]])[:, None]
            parents, cells = simulated.at(copies[group][None], positions)
            sheets.append(encoded(factors, simulated.panel, parents, cells, (len(positions), len(group)))[0])
        counts = [np.reshape(sheet.counted, (-1, sheet.lanes)).sum(axis=0) for sheet in sheets]
        return cls(sheets, np.concatenate(counts) + 1e-9)

    def scores(self, scorer: Scorer, layers: Layers) -> Array:
        """Return each copy's mean log density. Its rows depend on each other, so it counts as one."""
        sums = [
            np.where(sheet.counted, floored(np.array(scorer.log_densities(layers, sheet))), 0)
            .reshape(-1, sheet.lanes)
            .sum(axis=0)
            for sheet in self.sheets
        ]
        return np.concatenate(sums) / self.rows


class _SeriesObjective:
    """Each lane goes through a copy one piece at a time, and then takes the next copy in a random order."""

    def __init__(
        self,
        simulated: SimulatedSeries,
        factors: list[Factor],
        copies: Array,
        held_out: _HeldOut,
        scorer: Scorer,
        rng: Rng,
    ) -> None:
        self.simulated, self.factors, self.copies, self.rng = simulated, factors, copies, rng
        self.held_out, self.held_out_weights, self.scorer = held_out, held_out.rows, scorer
        self.piece = piece_length(simulated.panel.lengths)
        lanes = 16 * max(round(_CELLS_PER_STEP / self.piece / 16), 1)
        self.waiting, self.carried = copies[:0], np.zeros((scorer.units, lanes), F)
        self.in_lanes, self.positions = self._next_copies(lanes), np.zeros(lanes, int)
        # The first copies end early, or series of one length would all begin at the same steps.
        self.ends = rng.integers(simulated.lengths[self.in_lanes]) + 1

    def _next_copies(self, count: int) -> Array:
        while len(self.waiting) < count:
            self.waiting = np.r_[self.waiting, self.rng.permutation(self.copies)]
        taken, self.waiting = self.waiting[:count], self.waiting[count:]
        return taken.copy()

    def add_gradient(self, layers: Layers, gradients: Layers) -> None:
        positions = self.positions + np.arange(self.piece)[:, None]
        parents, cells = self.simulated.at(self.in_lanes[None], positions)
        sheet = encoded(self.factors, self.simulated.panel, parents, cells, positions.shape)[0]
        self.scorer.add_gradient(layers, sheet, self.carried, self.positions == 0, gradients)
        self.positions += self.piece
        done = self.positions >= self.ends
        self.in_lanes[done], self.positions[done] = self._next_copies(done.sum()), 0
        self.ends[done] = self.simulated.lengths[self.in_lanes[done]]

    def held_out_scores(self, layers: Layers) -> Array:
        return self.held_out.scores(self.scorer, layers)


@dataclass(frozen=True)
class _Candidate:
    size: Size
    layers: Layers
    scorer: Scorer
    scores: Array


class _Search:
    def __init__(self, simulated: SimulatedSeries, factors: list[Factor], rng: Rng) -> None:
        self.simulated, self.factors, self.rng = simulated, factors, rng
        copies = rng.permutation(len(simulated.series))
        enough = np.searchsorted(np.cumsum(simulated.lengths[copies]), _HELD_OUT_CELLS)
        cut = int(np.clip(enough, 1, max(len(copies) // 8, 1)))
        self.held_out, self.copies = _HeldOut.of(simulated, factors, copies[:cut]), copies[cut:]
        self.epoch = -(-int(simulated.lengths[self.copies].sum()) // _CELLS_PER_STEP)

    def begun(self, size: Size) -> _Candidate:
        sheet, longest = self.held_out.sheets[0], self.simulated.panel.lengths.max()
        layers, heads = new_memory(len(sheet.data[0]) - 3, size.units, longest, self.rng), []
        for factor, data, counted in zip(self.factors, sheet.data, sheet.counted, strict=True):
            heads.append(head := Head(factor.outcome.classes, size.components * int(factor.outcome.numeric)))
            layers += new_layers(
                len(data) - 3 + size.units, size.width, head.initial_bias(data[-3, counted]), self.rng
            )
        return _Candidate(size, layers, Scorer(layers, heads), np.zeros(0))

    def improved(self, start: _Candidate, steps: int) -> _Candidate:
        objective = _SeriesObjective(
            self.simulated, self.factors, self.copies, self.held_out, start.scorer, self.rng
        )
        rate = float(np.clip(_HIGHEST_RATE * np.sqrt(_TRIAL_STEPS / steps), _LOWEST_RATE, _HIGHEST_RATE))
        layers = train(start.layers, objective, Schedule(steps, rate, _AVERAGED))
        return replace(start, layers=layers, scores=objective.held_out_scores(layers))

    def gains(self, new: _Candidate, old: _Candidate, least: float = _LEAST_GAIN) -> bool:
        return is_better(new.scores, old.scores, weights=self.held_out.rows, errors=2, least=least)

    def kept_growing(
        self, best: _Candidate, before: _Candidate, steps: int, most: int, least: float
    ) -> _Candidate:
        """While the last effort gained much, there is more to learn, so train twice as long again."""
        while 2 * steps <= most and self.gains(best, before, least):
            before, best = best, self.improved(best, steps := 2 * steps)
        return best

    def rough(self) -> _Candidate:
        half = self.improved(self.begun(_SIZES[1]), _ROUGH_STEPS // 2)
        least = min(_LARGE_GAIN, _LARGE_GAIN_IN_A_SERIES / self.simulated.panel.lengths.mean())
        first = self.improved(half, _ROUGH_STEPS)
        return self.kept_growing(first, half, _ROUGH_STEPS, _MOST_ROUGH_STEPS, least)

    def final(self) -> _Candidate:
        steps = int(np.clip(_EPOCHS * self.epoch, min(_FEWEST_STEPS, 30 * self.epoch), _MOST_STEPS))
        trial = min(max(_TRIAL_STEPS, steps // 12), steps)
        best = self.improved(self.begun(_SIZES[0]), trial)
        # Spare components would make up tails, and real data often lie there.
        if not self.gains(best, plain := self.improved(self.begun(best.size._replace(components=1)), trial)):
            best = plain
        for size in (size._replace(components=best.size.components) for size in _SIZES[1:]):
            if not self.gains(larger := self.improved(self.begun(size), trial), best):
                break
            best = larger
        return self.improved(best, steps)


def fit_series_density(
    simulated: SimulatedSeries,
    order: Array,
    text: Collection[int],
    times: Array | None,
    rng: Rng,
    *,
    rough: bool,
) -> SeriesDensity:
    """Fit the outputs, which are the table's in this `order`. A `rough` fit only has to guide a round."""
    with np.errstate(all="ignore"):
        simulated, factors = chosen_encoding(simulated, text, times, rng)
        search = _Search(simulated, factors, rng)
        best = search.rough() if rough else search.final()
    trained = [
        replace(factor, components=head.components, layers=Scorer.network(best.layers, at))
        for at, (factor, head) in enumerate(zip(factors, best.scorer.heads, strict=True))
    ]
    steady = np.array([kind == BY_COPY for kind, _ in simulated.parents], bool)
    return SeriesDensity(simulated.panel, order, steady, best.layers[:2], trained)

"""This module fits a row's density to simulated rows, with as large a network as held-out rows call for."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.conditionals.rows.baseline import Baseline, find_baseline
from lfgibbs_ray.conditionals.rows.density import RowDensity, with_earlier
from lfgibbs_ray.conditionals.rows.factor import Factor
from lfgibbs_ray.conditionals.rows.head import Head
from lfgibbs_ray.conditionals.rows.inputs import Inputs, find_inputs
from lfgibbs_ray.conditionals.rows.outcome import find_outcome
from lfgibbs_ray.conditionals.rows.scoring import TILES_PER_STEP, held_out_scores, trained
from lfgibbs_ray.learning.comparison import is_better
from lfgibbs_ray.learning.network import TILE, new_layers

# Each size gives the hidden layers' width, and the number of components of a numeric remainder.
_SIZES = ((16, 1), (32, 6), (48, 20))
_MOST_HELD_OUT = 30_000
_TRIAL_STEPS, _ROUGH_STEPS, _MOST_STEPS, _EPOCHS = 700, 400, 20_000, 8
# Gains are in log density per row. In a final fit, a gain beyond `_AMPLE_GAIN` needs no proof: too small a
# network is biased, which the fit on half the rows may not show, and too large a one is only a little
# noisier.
_LEAST_GAIN, _AMPLE_GAIN = 3e-4, 1e-3
# A fit whose last stretch of training gained this much is still learning a curve. Both limits were chosen on
# one pharmacokinetic model.
_LARGE_GAIN, _MOST_ROUGH_STEPS = 0.04, 3200


@dataclass(frozen=True)
class Simulated:
    """`pieces()` yields matrices of parents and then outputs, and `sample` is some of their rows."""

    pieces: Callable[[], Iterable[Array]]
    sample: Array
    rows: int
    outputs: int
    text: Collection[int]  # These columns hold labels.
    known: Collection[int] = ()  # No parameter changes these parents.
    aside: Collection[int] = ()  # These parents are left out of products.
    intricate: bool = False  # This is true if the density has fine detail, which brief trials would not show.


def fit_density(simulated: Simulated, missing: Array, rng: Rng, *, rough: bool) -> RowDensity:
    """Fit a factor for each output.

    `missing` is the share of each output that is unobserved. A `rough` fit only has to guide a round.
    """
    first, sample = simulated.sample.shape[1] - simulated.outputs, simulated.sample
    # Outputs with few values come first, since a classifier is easier to learn with no further parent.
    order = np.argsort([len(np.unique(y)) > 16 for y in sample.T[first:]], kind="stable")
    fills = np.array([np.nan_to_num(np.sort(y)[(~np.isnan(y)).sum() // 2]) for y in sample.T[first + order]])
    hidden = np.where(missing > 0, np.clip(missing, 0.2, 0.8), 0)[order]

    def columns(matrix: Array, place: int) -> tuple[list[Array], Array]:
        """Return one factor's parents and target.

        Earlier outputs are hidden at random, so that the factor also learns the density without them.
        """
        earlier = matrix[:, first + order[:place]]
        hide = rng.random(earlier.shape) < hidden[:place]
        usable = (hide | ~np.isnan(earlier)).all(axis=1)
        matrix, earlier = matrix[usable], np.where(hide, np.nan, earlier)[usable]
        return with_earlier(list(matrix.T[:first]), list(earlier.T), fills), matrix[:, first + order[place]]

    factors = []
    for place, output in enumerate(order):
        text = {column for column in simulated.text if column < first}
        text |= {first + 2 * at for at in range(place) if first + order[at] in simulated.text}
        parents, y = columns(sample, place)
        inputs = find_inputs(parents, text, simulated.known, simulated.aside)
        factor = untrained_factor(inputs, parents, y, first + output in simulated.text, rng)
        parts = (factor.training_data(*columns(piece, place)) for piece in simulated.pieces())
        with np.errstate(all="ignore"):
            factors.append(
                _trained(factor, _tiles(parts, simulated.rows, rng), rng, rough, simulated.intricate)
            )
    return RowDensity(order, fills, factors)


def untrained_factor(
    inputs: Inputs,
    parents: list[Array],
    y: Array,
    labels: bool,
    rng: Rng,
    compared: int | None = None,
    straight: Array | bool = True,
) -> Factor:
    """Find the kind of output, and its baseline. It may equal only the first `compared` parents."""
    outcome = find_outcome(y, parents[:compared], text=labels)
    baseline = Baseline(np.zeros(3), flat := np.zeros(1 + len(inputs.kinds)), flat, np.zeros(2))
    if outcome.numeric:
        classes, *ends, _ = outcome.read(y, parents)
        # A value at both bounds, such as 0 cases of 0, lies nowhere on a scale.
        rows = (classes == outcome.classes - 1) & np.isfinite(ends).any(axis=0)
        baseline = find_baseline(
            inputs, [parent[rows] for parent in parents], y[rows], ends[0][rows], ends[1][rows], rng, straight
        )
    return Factor(inputs, outcome, baseline, 0, new_layers(0, 1, np.zeros(0), rng))


def _tiles(parts: Iterable[Array], most: int, rng: Rng) -> Array:
    """Return the rows in random order, as (tiles, columns, rows). This works in place, to hold one copy."""
    matrix, filled = np.zeros((0, 0), np.float32), 0
    for part in parts:
        matrix = matrix if filled else np.empty((most, len(part)), np.float32)
        part = part[:, : most - filled]
        matrix[filled : filled + part.shape[1]] = part.T
        filled += part.shape[1]
    rng.shuffle(matrix[:filled].view(f"V{4 * matrix.shape[1]}")[:, 0])
    size = int(np.clip(filled // 60, 1, TILE))
    tiles = matrix[: filled - filled % size].reshape(-1, matrix.shape[1], size)
    for start in range(0, len(tiles), 1000):
        some = tiles[start : start + 1000]
        some[...] = some.reshape(len(some), size, -1).swapaxes(1, 2).copy()
    return tiles


def _trained(factor: Factor, tiles: Array, rng: Rng, rough: bool, intricate: bool) -> Factor:
    cut = int(np.clip(len(tiles) // 8, 1, _MOST_HELD_OUT // tiles.shape[2]))
    held_out, tiles = np.hstack(list(tiles[:cut])), tiles[cut:] if len(tiles) > 1 else tiles
    epoch = -(-len(tiles) // TILES_PER_STEP)

    def begun(width: int, components: int) -> Factor:
        head = Head(factor.outcome.classes, components * int(factor.outcome.numeric))
        layers = new_layers(len(held_out) - 3, width, head.initial_bias(held_out[-3]), rng)
        return replace(factor, components=head.components, layers=layers)

    def improved(start: Factor, steps: int) -> Factor:
        return replace(start, layers=trained(start.layers, start.head, tiles, held_out, rng, steps))

    def gains(new: Factor, old: Factor, least: float = _LEAST_GAIN) -> bool:
        scores = (held_out_scores(candidate.layers, candidate.head, held_out) for candidate in (new, old))
        return is_better(*scores, errors=2, least=least, ample=np.inf if rough else _AMPLE_GAIN)

    def kept_growing(best: Factor, before: Factor, steps: int) -> Factor:
        """While the last effort gained much, the curve is not learned yet, so train twice as long again."""
        most = _MOST_ROUGH_STEPS if rough else _MOST_STEPS
        while 2 * steps <= most and gains(best, before, _LARGE_GAIN if rough else _LARGE_GAIN / 4):
            before, best = best, improved(best, steps := 2 * steps)
        return best

    if not Head(factor.outcome.classes, int(factor.outcome.numeric)).outputs:
        return begun(*_SIZES[0])  # The simulator always gives one value.
    steps = min(_ROUGH_STEPS if rough else _TRIAL_STEPS, 4 * _EPOCHS * epoch)
    best = first = improved(begun(_SIZES[-1 if intricate and not rough else 0][0], 1), steps)
    for size in _SIZES[1 : 2 if rough else None]:
        if not gains(larger := improved(begun(*size), steps), best):
            break
        best = larger
    if rough:
        return kept_growing(best, first, steps)
    # Where only the width helped, spare components would add noise and cost.
    if best.components > 1 and not gains(best, plain := improved(begun(len(best.layers[0]), 1), steps)):
        best = plain
    epochs = _EPOCHS // 2 if len(best.layers[0]) == _SIZES[0][0] else _EPOCHS * (1 + intricate)
    steps = min(max(epochs * epoch, steps), _MOST_STEPS)
    return kept_growing(improved(best, steps), best, steps)

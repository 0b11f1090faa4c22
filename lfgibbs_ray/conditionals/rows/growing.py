"""This module chooses the size of one output's network, by what held-out rows reward.

A few sizes get a brief trial. Where the simulator hides a curve, that is too brief to judge them: a mixture
then wins only because it absorbs the curve's misfit, and its tails are far noisier than one component's. So
the curve is learned with one component, and the components and the width are then chosen again.
"""

from dataclasses import dataclass, replace

import numpy as np

from lfgibbs_ray.arrays import Array, Rng
from lfgibbs_ray.conditionals.rows.factor import Factor
from lfgibbs_ray.conditionals.rows.head import Head
from lfgibbs_ray.conditionals.rows.scoring import TILES_PER_STEP, held_out_scores, trained
from lfgibbs_ray.learning.comparison import is_better
from lfgibbs_ray.learning.network import inheriting, new_layers

# Each size gives the hidden layers' width, and the number of components of a numeric remainder.
_SIZES = ((16, 1), (32, 6), (48, 20))
_WIDEST = 128
_MOST_HELD_OUT = 30_000
_TRIAL_STEPS, _ROUGH_STEPS, _MOST_STEPS, _EPOCHS = 700, 400, 20_000, 8
# Gains are in log density per row. In a final fit, a gain beyond `_AMPLE_GAIN` needs no proof: too small a
# network is biased, which the fit on half the rows may not show, and too large a one is only a little
# noisier.
_LEAST_GAIN, _AMPLE_GAIN = 3e-4, 1e-3
# A fit whose last stretch of training gained this much is still learning a curve. Both limits were chosen on
# one pharmacokinetic model.
_LARGE_GAIN, _LONGEST_STRETCH = 0.04, 3200


@dataclass(frozen=True)
class _Trials:
    """This trains and compares the networks of one output. A `rough` fit only has to guide a round."""

    untrained: Factor
    tiles: Array
    held_out: Array
    rng: Rng
    rough: bool

    def begun(self, width: int, components: int, heir_of: Factor | None = None) -> Factor:
        """Make a network of this size. An heir starts where a smaller network has got to."""
        outcome = self.untrained.outcome
        head = Head(outcome.classes, components * int(outcome.numeric))
        layers = new_layers(len(self.held_out) - 3, width, head.initial_bias(self.held_out[-3]), self.rng)
        if heir_of:
            layers = inheriting(layers, heir_of.layers)
        return replace(self.untrained, components=head.components, layers=layers)

    def improved(self, start: Factor, steps: int) -> Factor:
        layers = trained(start.layers, start.head, self.tiles, self.held_out, self.rng, steps)
        return replace(start, layers=layers)

    def gains(self, new: Factor, old: Factor, least: float = _LEAST_GAIN) -> bool:
        scores = (
            held_out_scores(candidate.layers, candidate.head, self.held_out) for candidate in (new, old)
        )
        return is_better(*scores, errors=2, least=least, ample=np.inf if self.rough else _AMPLE_GAIN)

    def raced(self, smaller: Factor, larger: Factor, steps: int) -> Factor:
        smaller, larger = self.improved(smaller, steps), self.improved(larger, steps)
        return larger if self.gains(larger, smaller) else smaller

    def while_gaining(self, best: Factor, before: Factor, steps: int, most: int) -> tuple[Factor, int]:
        """While the last stretch gained much, train twice as long again. Return the last one's length too."""
        while 2 * steps <= most and self.gains(best, before, _LARGE_GAIN / (1 if self.rough else 4)):
            before, best = best, self.improved(best, steps := 2 * steps)
        return best, steps


def _width(factor: Factor) -> int:
    return len(factor.layers[0])


def _widened(trials: _Trials, best: Factor, steps: int) -> Factor:
    while (width := _width(best) * 3 // 2) <= _WIDEST:
        best = trials.raced(best, trials.begun(width, best.components, best), steps)
        if _width(best) < width:
            break
    return best


def grown(untrained: Factor, tiles: Array, rng: Rng, *, rough: bool, intricate: bool) -> Factor:
    """Train on `tiles`, which are shaped (tiles, inputs and targets, rows), and hold some of them out."""
    cut = int(np.clip(len(tiles) // 8, 1, _MOST_HELD_OUT // tiles.shape[2]))
    trials = _Trials(
        untrained, tiles[cut:] if len(tiles) > 1 else tiles, np.hstack(list(tiles[:cut])), rng, rough
    )
    if not Head(untrained.outcome.classes, int(untrained.outcome.numeric)).outputs:
        return trials.begun(*_SIZES[0])  # The simulator always gives one value.
    epoch = -(-len(trials.tiles) // TILES_PER_STEP)
    brief = min(_ROUGH_STEPS if rough else _TRIAL_STEPS, 4 * _EPOCHS * epoch)
    best = first = trials.improved(trials.begun(_SIZES[-1 if intricate and not rough else 0][0], 1), brief)
    for size in _SIZES[1 : 2 if rough else None]:
        if not trials.gains(larger := trials.improved(trials.begun(*size), brief), best):
            break
        best = larger
    plain = best if best.components <= 1 else trials.improved(trials.begun(_width(best), 1), brief)
    plain, stretch = trials.while_gaining(plain, first, brief, _LONGEST_STRETCH)
    if stretch > brief and best.components > 1:
        best = trials.raced(plain, trials.begun(_width(best), best.components, plain), brief)
    elif not trials.gains(best, plain):  # Where only the width helped, components would add noise and cost.
        best = plain
    if rough:
        return trials.while_gaining(best, plain, brief, _LONGEST_STRETCH)[0]
    if stretch > brief:
        best = _widened(trials, best, brief)
    epochs = _EPOCHS // 2 if _width(best) == _SIZES[0][0] else _EPOCHS * (1 + intricate)
    steps = min(max(epochs * epoch, brief), _MOST_STEPS)
    return trials.while_gaining(trials.improved(best, steps), best, steps, _MOST_STEPS)[0]

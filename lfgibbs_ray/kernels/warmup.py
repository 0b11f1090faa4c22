"""What the warm-up learns from the chains' own draws, one window at a time, as Stan's does.

A window gives each coordinate's mean, its variance v, and its mean squared jump j in one pass. The
autocorrelation is then ρ = 1 − j / 2v. So n passes are worth n (1 − ρ) / (1 + ρ) independent draws, and it
takes log r / log ρ passes to bring a sweep's autocorrelation down to r.
"""

from dataclasses import dataclass, field

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.kernels.climbing import better_steps, chosen
from lfgibbs_ray.kernels.geometry import Geometry, SampleCovariance, geometry_at
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.derived import GLOBAL

_WINDOW_ENDS = (0.2, 0.5, 0.8, 1.0)  # These are shares of the warm-up. The last window only sets the passes.
_FEWEST_IN_WINDOW = 12
# Cheap sweeps may as well be nearly independent. Where a pass costs as much as 10,000 rows, it is enough that
# two draws in five count, which keeps R-hat under 1.01. The target goes with the log of the cost.
_COSTS, _TARGET_CORRELATIONS = (1000, 10_000), (0.2, 0.4)
_SLOWEST_CHAINS = 4  # A block of an ensemble must serve its hardest data set.


def window_ends(warmup: int) -> list[int]:
    ends = [0]
    for share in _WINDOW_ENDS:
        ends += [end] if (end := round(share * warmup)) - ends[-1] >= _FEWEST_IN_WINDOW else []
    return ends[1:]


@dataclass(frozen=True)
class Window:
    """Sums over the passes so far, by level. They are taken about the centre, so that no digits are lost."""

    count: int = 0
    sums: Arrays = field(default_factory=dict)
    squares: Arrays = field(default_factory=dict)
    jumps: Arrays = field(default_factory=dict)
    products: Array = field(default_factory=lambda: np.zeros(()))  # of the outer coordinates, in pairs

    def with_pass(self, before: Arrays, after: Arrays, centre: Arrays) -> "Window":
        """Add one pass of every kernel, which took the coordinates from `before` to `after`."""

        def added(totals: Arrays, terms: Arrays) -> Arrays:
            return {name: np.ascontiguousarray(totals.get(name, 0) + term) for name, term in terms.items()}

        gaps = {name: after[name] - centre[name] for name in after}
        return Window(
            self.count + 1,
            added(self.sums, gaps),
            added(self.squares, {name: np.square(gap) for name, gap in gaps.items()}),
            added(self.jumps, {name: np.square(after[name] - before[name]) for name in after}),
            np.ascontiguousarray(self.products + gaps[GLOBAL][:, :, None] * gaps[GLOBAL][:, None]),
        )

    def mean_gap(self, level: str) -> Array:
        return self.sums[level] / self.count

    def mixing(self, level: str) -> Array:
        """Return 1 − ρ for each chain and coordinate."""
        variance = self.squares[level] / self.count - np.square(self.mean_gap(level))
        return np.clip(self.jumps[level] / self.count / (2 * variance + 1e-300), 1e-3, 0.99)

    def outer_covariance(self) -> SampleCovariance:
        mean, slowest = self.mean_gap(GLOBAL), self.mixing(GLOBAL).min(axis=1, initial=1)
        covariance = self.products / self.count - mean[:, :, None] * mean[:, None]
        return SampleCovariance(covariance, self.count * slowest / (2 - slowest))


def slowest_mixing(window: Window, levels: Levels) -> dict[str, float]:
    """Return the 1 − ρ that one pass gives each level's slowest coordinates."""
    slowest = {}
    for name in (name for name, level in levels.items() if level.size):
        typical = np.sort(window.mixing(name), axis=0)[:_SLOWEST_CHAINS].mean(axis=0)
        # Among many members the very slowest is mostly chance.
        slowest[name] = float(np.quantile(typical, 0 if name == GLOBAL else 0.05))
    return slowest


def passes_needed(window: Window, levels: Levels, most: int, cost: int) -> dict[str, int]:
    """Say how many passes each level needs in a sweep. `cost` is that of one evaluation, in rows."""
    passes = dict.fromkeys(levels, 1)
    target = np.interp(np.log(max(cost, 1)), np.log(_COSTS), _TARGET_CORRELATIONS)
    for name, mixing in slowest_mixing(window, levels).items():
        passes[name] = int(np.clip(np.ceil(np.log(target) / np.log1p(-mixing) - 0.2), 1, most))
    return passes


def _trust(gap: Array, precision: Array, effective_draws: Array) -> Array:
    """A short window's mean is noisier than the old centre is wrong, unless it lies far from that."""
    size, distance = gap.shape[1], np.vecdot(gap, (precision @ gap[..., None])[..., 0])
    return np.maximum(effective_draws / (effective_draws + size / 2), 1 - 2 * size / (distance + 1e-300))[
        :, None
    ]


def recentred(rng: Rng, geometry: Geometry, window: Window, values: Arrays) -> Geometry:
    """Expand the target about the window's mean, or about a chain's `values` where that is impossible."""
    old, seen, centre = geometry.members, window.outer_covariance(), dict(values)
    for name, level in old.levels.items():
        gap = window.mean_gap(name)
        if name == GLOBAL and geometry.outer:
            gap = _trust(gap, geometry.outer.precision, seen.effective_draws) * gap
        centre |= level.values(old.centre[name] + gap)
    possible = np.isfinite(old.target.total(centre, old.chains, {}))
    return geometry_at(rng, old.stencils, chosen(possible, centre, values), better_steps(old, None)[0], seen)

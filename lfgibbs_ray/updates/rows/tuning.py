"""What the warm-up learns. It lives in the block's memory, and so in its checkpoints."""

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, prefixed, under
from lfgibbs_ray.model.coordinates import Levels
from lfgibbs_ray.model.derived import GLOBAL

_WINDOW_ENDS = (0.2, 0.5, 0.8, 1.0)  # as shares of the warm-up; the last only counts passes
_FEWEST_IN_WINDOW = 12
_WANTED_RATE, _WANTED_OF_RUNS = 0.3, 0.55
_WANTED_CORRELATION = 0.2
_SLOWEST_CHAINS = 4  # a block of an ensemble must serve its hardest data set


def window_ends(warmup: int) -> list[int]:
    ends = [0]
    for share in _WINDOW_ENDS:
        ends += [end] if (end := round(share * warmup)) - ends[-1] >= _FEWEST_IN_WINDOW else []
    return ends[1:]


class Tuning:
    def __init__(self, memory: Arrays, levels: Levels, most_passes: int) -> None:
        self.memory, self.levels, self.most_passes = memory, levels, most_passes

    def keep(self, prefix: str, arrays: Arrays) -> None:
        self.memory |= prefixed(prefix, {name: np.array(value, order="C") for name, value in arrays.items()})

    def kept(self, prefix: str) -> Arrays:
        return under(prefix, self.memory)

    def log_stride(self, move: str) -> Array:
        return self.memory.get(f"stride/{move}", np.full((1, 1), 0.5))

    def adapt_stride(self, move: str, moved: Array) -> None:
        """Independent tries for as long as enough of them are taken."""
        rate = 0.3 / np.sqrt(1 + self._count / 10)
        self.memory[f"stride/{move}"] = np.clip(self.log_stride(move) + rate * (moved - _WANTED_RATE), -9, 1)

    def run_length(self, plate: str) -> int:
        return round(float(np.exp(self.memory.get(f"length/{plate}", np.array(2.5)))))

    def adapt_run_length(self, plate: str, moved: Array) -> None:
        """Runs of a series grow for as long as they are taken. Single members may need shorter strides."""
        change = 0.5 / np.sqrt(1 + self._count / 10) * (moved.mean() - _WANTED_OF_RUNS)
        length = self.memory.get(f"length/{plate}", np.array(2.5))
        self.memory[f"length/{plate}"] = np.array(
            np.clip(length + change, 0, np.log(self.levels[plate].members) + 1)
        )
        if self.run_length(plate) == 1 or (self.log_stride(plate) < 0).any():
            self.adapt_stride(plate, moved.mean(axis=1, keepdims=True))

    def passes(self, level: str) -> int:
        return int(self.memory.get(f"passes/{level}", 1))

    @property
    def _count(self) -> int:
        return int(self.memory.get("window/count", 0))

    def observe(self, before: Arrays, after: Arrays, centre: Arrays) -> None:
        """One pass of every move. Sums are taken about the centre, so that no digits are lost."""
        gaps = {name: after[name] - centre[name] for name in after}
        sums = prefixed("sum", gaps) | prefixed(
            "square", {name: np.square(gap) for name, gap in gaps.items()}
        )
        sums |= prefixed("jump", {name: np.square(after[name] - before[name]) for name in after})
        sums |= {"count": np.array(1), "products": gaps[GLOBAL][:, :, None] * gaps[GLOBAL][:, None]}
        self.keep(
            "window", {name: self.memory.get(f"window/{name}", 0) + value for name, value in sums.items()}
        )

    def close_window(self) -> tuple[Arrays, Array, Array]:
        """The mean gaps from the centre, the outer covariance, and the effective draws behind it.

        It also sets how many passes each level needs for a sweep to nearly forget where it began.
        """
        window, count = self.kept("window"), self._count
        for name in window:
            del self.memory[f"window/{name}"]
        means = {name: window[f"sum/{name}"] / count for name in self.levels}
        effective = np.zeros(len(means[GLOBAL]))
        for name, level in self.levels.items():
            variance = window[f"square/{name}"] / count - np.square(means[name])
            mixing = np.clip(window[f"jump/{name}"] / count / (2 * variance + 1e-300), 1e-3, 0.99)
            if name == GLOBAL:
                effective = count * (slowest := mixing.min(axis=1, initial=1)) / (2 - slowest)
            if level.size:
                # Among many members the very slowest is mostly chance.
                typical = np.sort(mixing, axis=0)[:_SLOWEST_CHAINS].mean(axis=0)
                slowest = np.quantile(typical, 0 if name == GLOBAL else 0.05)
                passes = np.log(_WANTED_CORRELATION) / np.log1p(-slowest)
                self.memory[f"passes/{name}"] = np.array(
                    int(np.clip(np.ceil(passes - 0.2), 1, self.most_passes))
                )
        return (
            means,
            window["products"] / count - means[GLOBAL][:, :, None] * means[GLOBAL][:, None],
            effective,
        )

"""A panel holds what every simulation of a table's series shares with the observed one.

Simulated series copy the real ones' times, columns and missing outputs. So the network learns just the
densities that the data need, and never has to fill a gap.

A *place* counts through the table's rows, one series after another, each in order of time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays

_WIDE_RANGE = 3.0  # Values that span more than this factor change by shares, and are compressed.


@dataclass(frozen=True)
class Panel:
    """Arrays with an axis of places have it last. Those about outputs have an axis of outputs first."""

    order: Array  # This is the table's row at each place.
    lengths: Array
    known: Array  # These features of the rows are the same in every simulation. The gap comes first.
    scored: Array
    given: Array  # These outputs are taken as given. The rest are NaN.
    back: Array  # The last two values that were seen lie so many places back, or 0 if there is none.
    typical: Array  # This is the size of the observed series' values.
    is_text: Array
    fills: Array  # These stand in for an output that is missing.
    knees: Array  # An output is compressed as asinh(y / knee), unless this is 0.

    @classmethod
    def of(cls, arrays: Arrays) -> "Panel":
        return cls(*(arrays[field.name] for field in fields(cls)))

    @property
    def starts(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    def with_scales(self, outputs: Array) -> "Panel":
        """Choose the fills and the knees from some simulated `outputs`, which are (outputs, cells)."""
        fills, knees = [], []
        for y, is_text in zip(outputs, self.is_text, strict=True):
            y = np.sort(y[np.isfinite(y)])
            low, high = np.quantile(y[y > 0], [0.05, 0.99]) if (y > 0).any() else (1, 1)
            is_wide = not is_text and y[0] >= 0 and high > _WIDE_RANGE * low
            fills.append(y[len(y) // 2])
            knees.append((low if y[0] == 0 else low / 100) if is_wide else 0.0)
        return replace(self, fills=np.array(fills), knees=np.array(knees))

    def _compressed(self, output: int, y: Array) -> Array:
        return np.arcsinh(y / self.knees[output]) if self.knees[output] else y

    def history(self, outputs: Array, places: Array, cells: Array) -> list[Array]:
        """Return the features that rows get from the table and from the outputs before them.

        These `cells` of `outputs` are at these `places`. Each output's last value comes first, then each
        one's compressed, and then the gap.
        """
        lasts, compressed, others = [], [], []
        for at, y in enumerate(outputs):
            one, two = self.back[at, 0][places], self.back[at, 1][places]
            last = np.where(one > 0, y[cells - one], self.fills[at])
            lasts.append(last)
            if self.is_text[at]:
                compressed.append(np.zeros((1,) * last.ndim))
                continue
            compressed.append(level := self._compressed(at, last))
            others.append(np.where(two > 0, level - self._compressed(at, y[cells - two]), 0))
            if self.knees[at] and len(self.lengths) > 1:  # A memory adds up counts, as of those once ill.
                others.append(last / self.typical[at][places])
        return [*lasts, *compressed, *(column[places] for column in self.known), *others]

    def earlier_outputs(self, outputs: Sequence[Array], places: Array) -> list[Array]:
        """Return the features that a row's first `outputs` give to its next one."""
        features = []
        for at, y in enumerate(outputs):
            compressed = np.zeros((1,) * y.ndim) if not self.knees[at] else self._compressed(at, y)
            features += [y, compressed, self.scored[at][places].astype(float)]
        return features


def _last_seen(seen: Array, firsts: Array) -> Array:
    """Return the latest place before each at which the output was `seen` in its series, or −1."""
    latest = np.r_[-1, np.maximum.accumulate(np.where(seen, np.arange(len(seen)), -1))[:-1]]
    return np.where(latest >= firsts, latest, -1)


def new_panel(
    order: Array, lengths: Array, gaps: Array, observed: Array, is_given: Array, is_text: Array
) -> Panel:
    """`gaps`, `observed` and `is_given` are by place."""
    places, series = np.arange(len(order)), np.repeat(np.arange(len(lengths)), lengths)
    firsts, times = (np.cumsum(lengths) - lengths)[series], np.cumsum(gaps)
    known, back, typical = [], [], []
    for y in observed:
        last = _last_seen(seen := ~np.isnan(y), firsts)
        before = np.where(last >= 0, last[last], -1)
        back.append([np.where(each >= 0, places - each, 0) for each in (last, before)])
        sizes = np.bincount(series, np.abs(np.nan_to_num(y))) / np.maximum(np.bincount(series, seen), 1)
        typical.append((sizes + 0.01 * np.median(sizes[sizes > 0]) if sizes.any() else sizes + 1)[series])
        # Rounding in the sum of gaps must not pass for a feature.
        skipped = np.where((last >= 0) & (last < places - 1), times[places - 1] - times[last], 0)
        known += [last >= 0, last == places - 1, skipped]
    if np.ptp(gaps) <= 1e-3 * gaps.max():  # Such gaps differ only by the rounding of the times.
        gaps = np.full(len(gaps), gaps.max())
    distinct = np.unique(np.array(known, float), axis=0)
    nothing = np.zeros(len(observed))
    return Panel(
        order,
        lengths,
        np.vstack([gaps, distinct[np.ptp(distinct, axis=1) > 0]]),
        ~np.isnan(observed) & ~is_given,
        np.where(is_given, observed, np.nan),
        np.array(back),
        np.array(typical),
        is_text,
        nothing,
        nothing,
    )

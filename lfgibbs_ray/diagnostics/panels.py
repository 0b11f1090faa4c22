"""A panel's points are means of rows, and its bands are the same means in replicates of the data.

A point holds the rows at one time, or in one bin of a covariate. Since its replicates are of those very rows,
other covariates cannot make a band ragged beside its data. With no covariate, a panel's values are sorted, in
the data and in each replicate, which compares their distributions.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special, stats

from lfgibbs_ray.arrays import Array, first_in_group, group_indices
from lfgibbs_ray.model.columns import label_numbers
from lfgibbs_ray.prediction.panel_layout import PanelLayout, in_bins

_MOST_TIMES, _MOST_BINS = 1000, 15


def shown_output(name: str, observed: Array, labels: Sequence[str]) -> tuple[str, float | None]:
    """Return what an output's axis says. For text it is the share of one label, whose number follows."""
    if not labels:
        return name, None
    numbers = label_numbers(labels)
    common = int(np.argmax([(observed == number).sum() for number in numbers]))
    return f"{name} = {labels[common]!r}", numbers[common]


@dataclass(frozen=True)
class Points:
    layout: PanelLayout
    label: float | None
    cases: Array  # These cases have a value. They come one panel after another.
    case_panels: Array
    shares: sparse.csr_array  # This is (points, those cases).
    x: Array
    values: Array  # These are the data's, for all cases.

    @classmethod
    def of(cls, layout: PanelLayout, rows: Array, values: Array, label: float | None) -> "Points":
        """Each case is one of the table's `rows`, and has one of these observed `values`, or NaN."""
        cases = np.flatnonzero(~np.isnan(values))
        cases = cases[np.argsort(layout.panels[rows[cases]], kind="stable")]
        panels = layout.panels[rows[cases]]
        x = (
            1.0 + np.arange(len(cases)) - first_in_group(panels)
            if layout.x is None
            else layout.x[rows[cases]]
        )
        # One outcome of yes or no says nothing, so those are pooled over time too.
        is_binary = label is not None or np.isin(values[cases], (0, 1)).all()
        most = len(layout.ticks) or (_MOST_TIMES if layout.is_time and not is_binary else _MOST_BINS)
        points, count = np.zeros(len(cases), int), 0
        for members in group_indices(panels):
            points[members] = count + in_bins(x[members], most)
            count = points[members].max() + 1
        entries = 1 / np.bincount(points)[points], (points, np.arange(len(cases)))
        shares = sparse.csr_array(entries, (count, len(cases)))
        return cls(layout, label, cases, panels, shares, shares @ x, values)

    @property
    def panels(self) -> Array:
        return np.rint(self.shares @ self.case_panels).astype(int)

    def _means(self, values: Array) -> Array:
        """Turn (replicates, cases) into (replicates, points)."""
        values = values[:, self.cases] if self.label is None else values[:, self.cases] == self.label
        values = np.where(np.isfinite(values), values, np.nan)
        if self.layout.x is None:
            order = np.lexsort((values, np.broadcast_to(self.case_panels, values.shape)))
            values = np.take_along_axis(values, order, axis=1)
        return (self.shares @ values.T).T

    @property
    def observed(self) -> Array:
        return self._means(self.values[None])[0]

    def band(self, replicated: Array) -> Array:
        """Return each point's 5 % quantile, its middle and its 95 % quantile."""
        means = self._means(replicated)
        low, median, high = np.nanquantile(means, [0.05, 0.5, 0.95], axis=0)
        # The median of a share of few rows would jump between 0 and 1.
        is_share = self.label is not None or np.isin(replicated, (0, 1)).all()
        return np.array([low, np.nanmean(means, axis=0) if is_share else median, high])

    def misfits(self, replicated: Array) -> Array:
        """Say for each of the layout's panels how much further out its points lie than the replicates' do.

        Each point gets its normal score among its replicates, so that the data count as one more of those.
        """
        both, count = self._means(np.vstack([self.values, replicated])), len(self.layout.titles)
        scores = special.ndtri(stats.rankdata(np.nan_to_num(both), axis=0) / (len(both) + 1))
        panels = self.panels
        sums = np.array([np.bincount(panels, row, count) for row in np.square(scores)])
        # A few replicates can agree by chance, so the sd of independent points is added to theirs.
        spread = sums[1:].std(axis=0) + np.sqrt(np.bincount(panels, minlength=count))
        return np.where(spread > 0, (sums[0] - sums.mean(axis=0)) / (spread + 1e-300), -np.inf)

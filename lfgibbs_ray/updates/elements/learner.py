"""The density of one element is learned from simulations of the whole data set.

By the chain rule, the likelihood is ∏ᵢ f(yᵢ | θ, the elements before it). One network stands for every
factor, so no summary statistic need be chosen. `score_test.py` checks that the product behaves as a
likelihood.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng, prefixed, row_count, take_rows, under
from lfgibbs_ray.conditionals.calibration import held_out
from lfgibbs_ray.conditionals.rows.curves import Curves, fit_curves
from lfgibbs_ray.conditionals.rows.density import RowDensity, RowRequest
from lfgibbs_ray.conditionals.rows.fitting import Simulated, fit_density
from lfgibbs_ray.density.likelihood import RowLikelihood
from lfgibbs_ray.density.source import Source
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.notes import Calibration, Envelope, FitNotes
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.updates.elements.layout import Elements
from lfgibbs_ray.updates.protocols import Fitted, Learner

# A fit takes at most so many elements, to bound its time. But the elements of one simulation share their
# parameters, so they must come from thousands of simulations, as long as those fit in memory.
MOST_ROWS, FEWEST_SIMULATIONS, _MOST_CELLS = 3_000_000, 3000, 20_000_000
_ROUGH_ROWS = 300_000  # A fit that only guides a round must be quick.
_SAMPLED_ROWS = 60_000  # The density's form and scales are chosen on a sample that stays in memory.
_CELLS_AT_ONCE = 200_000  # The parents of so many elements are built at a time, which bounds the memory.
# Curves are evaluated at every step, and once for each member that has parameters, so those get fewer terms.
_MOST_TERMS, _MOST_MEMBER_TERMS = 170, 40


def unseen(simulations: Simulations) -> Array:
    return held_out(simulations.rows, 0.12, 1000)


class ElementDensity:
    """This is a row density, with the curves that give it its last parents. It is its own server."""

    def __init__(self, elements: Elements, fits: list[Arrays]) -> None:
        self.elements, self.fits, self.density = elements, fits, RowDensity.of(fits[0])
        self.curves = Curves.of(under("curves", fits[0])) if elements.layout.placed else None

    def _all(self, parents: Sequence[Array]) -> list[Array]:
        if self.curves is None:
            return list(parents)
        curves = self.curves(self.elements.curve_inputs(list(parents)))
        return [*parents, *curves, *np.tile(self.curves.noise, self.elements.groups)[:, None]]

    def log_density(self, parents: Sequence[Array], outputs: Sequence[Array]) -> Array:
        return self.density.log_density(self._all(parents), outputs)

    def each_output(
        self, parents: Sequence[Array], outputs: Sequence[Array], *, standard: bool = False
    ) -> list[Array]:
        return self.density.each_output(self._all(parents), outputs, standard=standard)

    def of_simulations(self, values: Arrays) -> Array:
        """Return (simulations, rows) log densities that can be compared between fits.

        They are NaN where a past is unlike the observed one.
        """
        elements, fit = self.elements, self.fits[0]
        outputs = elements.outputs(values)
        parents = elements.varying(values) + elements.fixed(outputs, fit["first"])
        density = self.density.normalised(self._all(parents), outputs)
        return np.where(_like_the_data(elements, parents, fit["window"]), density, np.nan)

    def answer(self, request: Any) -> tuple[Array, ...]:
        if request.slopes_in:
            return (self._parent_slopes(request.parents, request.outputs, request.slopes_in),)
        return (self.log_density(request.parents, request.outputs),)

    def _parent_slopes(self, parents: list[Array], outputs: list[Array], places: Sequence[int]) -> Array:
        """A parent acts on the density by itself, and through the curves."""
        extended = self._all(parents)
        curves = range(len(parents), len(parents) + len(self.curves.weights) if self.curves else 0)
        slopes = self.density.parent_slopes(extended, outputs, (*places, *curves))
        for slope, place in zip(slopes, places if curves else (), strict=False):
            step = 1e-7 * (np.abs(parents[place]) + 1e-3 * np.abs(parents[place]).mean())
            nudged = self._all(
                [parent + step if at == place else parent for at, parent in enumerate(parents)]
            )
            for by_curve, at in zip(slopes[len(places) :], curves, strict=True):
                slope += by_curve * (nudged[at] - extended[at]) / step
        return slopes[: len(places)]


def _like_the_data(elements: Elements, parents: list[Array], window: Array) -> Array:
    """Only pasts like the observed one are asked about, so a series that explodes need not be learned."""
    inside = np.ones((1, elements.size), bool)
    for number, at in enumerate(elements.lagged):
        low, high = window[:, number // elements.layout.lags]
        inside = inside & (parents[at] >= low) & (parents[at] <= high)
    return inside


class ElementLearner(Learner):
    """The fit on `half` the simulations is never sampled from, and a `rough` one only guides a round."""

    per_dataset = False
    plate: Plate | None = None

    def __init__(self, elements: Elements, *, half: bool = False, rough: bool = False) -> None:
        self.elements, self.half, self.rough = elements, half, rough
        self.name = f"the elements of {', '.join(elements.layout.outputs)}"
        self.name += ", on half the simulations" * half

    def server(self, fits: list[Arrays]) -> ElementDensity:
        return ElementDensity(self.elements, fits)

    def _simulations(self, simulations: Simulations, rows: int) -> Arrays:
        seen = np.flatnonzero(~unseen(simulations))
        most = max(
            rows // self.elements.size, min(FEWEST_SIMULATIONS, _MOST_CELLS // simulations.schema.width), 20
        )
        return simulations.take(
            seen[np.linspace(0, len(seen) - 1, min(most, len(seen))).astype(int)][:: 1 + self.half]
        )

    def fit(self, simulations: Simulations, observed: Arrays, rng: Rng) -> Fitted:
        elements, rows = self.elements, _ROUGH_ROWS if self.rough else MOST_ROWS
        values, seen = self._simulations(simulations, rows), np.array(elements.outputs(observed))
        count, low, high = row_count(values), seen.min(axis=(1, 2)), seen.max(axis=(1, 2))
        room = high - low + 1e-9 * np.abs(high) + (high == low)
        arrays = {"first": np.median(seen, axis=(1, 2)), "window": np.array([low - room, high + room])}
        extra: list[Array] = []
        if elements.layout.placed:
            samples = count * elements.groups
            curves, others = fit_curves(
                elements.curve_inputs(elements.varying(values)).reshape(samples, -1),
                [y.reshape(samples, -1) for y in elements.outputs(values)],
                _MOST_TERMS if elements.groups == 1 else _MOST_MEMBER_TERMS,
            )
            arrays |= prefixed("curves", vars(curves))
            noise = np.tile(curves.noise, elements.groups)
            extra = [column.reshape(count, -1) for column in others]
            extra += [np.broadcast_to(column, (count, elements.size)) for column in noise]
        step = max(_CELLS_AT_ONCE // elements.size, 1)

        def pieces(most: int = rows // (1 + self.half)) -> Iterator[Array]:
            picks = np.random.default_rng(0)
            for part in (slice(start, start + step) for start in range(0, count, step)):
                outputs = elements.outputs(some := take_rows(values, part))
                parents = elements.varying(some) + elements.fixed(outputs, arrays["first"])
                kept = picks.random(outputs[0].shape) < most / (count * elements.size)
                at = np.nonzero(kept & _like_the_data(elements, parents, arrays["window"]))
                columns = (*parents, *(column[part] for column in extra), *outputs)
                matrix = np.column_stack([np.broadcast_to(c, kept.shape)[at] for c in columns])
                yield matrix[np.isfinite(matrix).all(axis=1)]

        sample = np.vstack(list(pieces(_SAMPLED_ROWS // (1 + self.rough))))
        if len(sample) < 100:  # No past was like the observed one.
            arrays["window"] = arrays["window"] + np.array([[-np.inf], [np.inf]])
            sample = np.vstack(list(pieces(_SAMPLED_ROWS)))
        parents, used = len(elements.names), min(count * elements.size, rows // (1 + self.half))
        aside = range(elements.known.stop, sample.shape[1])
        simulated = Simulated(
            pieces,
            sample,
            used + used // 20,
            len(seen),
            elements.text,
            elements.known,
            aside,
            bool(elements.lagged),
        )
        density = fit_density(simulated, np.zeros(len(seen)), rng, rough=self.rough)
        kinds = dict.fromkeys(factor.outcome.words() for factor in density.factors)
        notes = FitNotes(
            family=f"Metropolis steps on a learned density of each element of "
            f"{', '.join(elements.layout.outputs)}, as {' and '.join(kinds)}",
            transform="rows",
            features=list(dict.fromkeys(elements.names)),
            localised=bool(elements.lagged),  # It has learned only pasts like the observed one.
            rows=used,
            effective_rows=used,
            columns=parents,
            first=arrays["first"].tolist(),
            envelope=Envelope(sample.min(axis=0)[:parents].tolist(), sample.max(axis=0)[:parents].tolist()),
        )
        return Fitted(density.arrays() | arrays, notes)

    def assess(self, fitted: Fitted, simulations: Simulations, observed: Arrays, rng: Rng) -> Calibration:
        return {}  # All groups of summaries are tested together, in score_test.py.


class ElementLikelihood(RowLikelihood):
    def __init__(self, elements: Elements, observed: Arrays, source: Source) -> None:
        super().__init__(source, ElementLearner(elements).name)
        self.elements, self.parent_names, self.members = elements, elements.names, elements.members
        self.outputs = elements.outputs(self.distinct(observed))
        self.fixed = elements.fixed(self.outputs, np.array(source.notes(self.learner)[0].first))
        self.scored = np.ones(self.outputs[0].shape, bool)
        self.links = {name: [index] for name, index in self.members.items()}

    def request(self, values: Arrays, chain_ids: Array) -> RowRequest:
        fixed, outputs = (
            [c[chain_ids] if len(c) > 1 else c for c in columns] for columns in (self.fixed, self.outputs)
        )
        return RowRequest(self.elements.varying(values) + fixed, outputs)

    def place(self, output: int, row: int) -> str:
        return self.elements.place(output, row)

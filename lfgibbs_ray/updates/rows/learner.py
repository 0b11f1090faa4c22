"""Learning the row density from the simulations, and asking it about the observed rows."""

from collections.abc import Iterator, Sequence

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.rows.density import RowRequest, RowServer
from lfgibbs_ray.conditionals.rows.fitting import Simulated, fit_density
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Calibration, Envelope, FitNotes
from lfgibbs_ray.simulation.table import Table
from lfgibbs_ray.updates.context import Source
from lfgibbs_ray.updates.protocols import Fitted

WHOLE, HALF = "the rows", "the rows, on half the simulations"
_SAMPLED_ROWS, _FEWEST_ROWS = 200_000, 40
_PULL = 64.0


class RowLearner:
    """The fit on `HALF` is never sampled from. How far it disagrees shows the error of the `WHOLE`."""

    per_dataset = False
    plate: Plate | None = None

    def __init__(self, graph: Graph, schema: Schema, name: str, *, rough: bool) -> None:
        self.graph, self.schema, self.name, self.rough = graph, schema, name, rough

    def server(self, fits: list[Arrays]) -> RowServer:
        return RowServer(fits)

    def fit(self, table: Table, observed: Arrays, rng: Rng) -> Fitted:
        rows = self.graph.table
        assert rows is not None
        outputs, step = len(rows.outputs), 1 + (self.name == HALF)
        total = sum(table.sizes)
        thinning = step * (total // step // _SAMPLED_ROWS + 1)
        latest = np.vstack(
            [table.matrix(shard)[::thinning] for shard in range(table.latest, len(table.sizes))]
        )
        if len(latest) < _FEWEST_ROWS // step:
            raise Error(
                f"Only {len(latest) * step} simulated rows have finite parents. Simulate more, and check "
                "the derived values."
            )
        low, high = latest[:, :-outputs].min(axis=0), latest[:, :-outputs].max(axis=0)

        def pieces(every: int = step, shards: int = len(table.sizes)) -> Iterator[Array]:
            """Rows of earlier rounds count too, where their parents are within the latest's range."""
            for shard in range(shards):
                matrix = table.matrix(shard)[::every]
                parents = matrix[:, :-outputs]
                yield (
                    matrix
                    if shard >= table.latest
                    else matrix[((parents >= low) & (parents <= high)).all(axis=1)]
                )

        sample = np.vstack([*pieces(thinning, table.latest), latest])
        columns = [variable for variable in self.schema.variables for _ in range(variable.size)]
        text = [at for at, variable in enumerate(columns) if variable.name in self.graph.labels]
        known = [at for at, own in enumerate(columns[:-outputs]) if not self.graph.scope.roots([own.name])]
        for name, y in zip(rows.outputs, sample.T[-outputs:], strict=True):
            if np.isnan(y).all():
                raise Error(
                    f"The simulator gave no finite value of {name!r} in any row. Mend it, and use a new "
                    "store."
                )
        covered, seen = rows.scored(observed)
        missing = np.array([np.isnan(y[seen]).mean() for y in covered])
        density = fit_density(
            Simulated(pieces, sample, total, outputs, text, known), missing, rng, rough=self.rough
        )
        count = len(sample) * thinning // step if thinning > step else len(sample)
        kinds = [
            f"{rows.outputs[at]} as {factor.outcome.words()}"
            for at, factor in zip(density.order, density.factors, strict=True)
        ]
        notes = FitNotes(
            family="Metropolis steps on a learned density of " + ", then ".join(kinds),
            transform="rows",
            features=list(self.graph.parents),
            localised=False,
            rows=count,
            effective_rows=count,
            columns=len(low),
            envelope=Envelope(low.tolist(), high.tolist()),
        )
        return Fitted(density.arrays() | {"missing": missing}, notes)

    def assess(self, fitted: Fitted, table: Table, observed: Arrays, rng: Rng) -> Calibration:
        return {}  # it is judged at the posterior, once that is known


class RowLikelihood:
    """The log density of each observed row. `observed` has a row for each chain."""

    def __init__(self, graph: Graph, observed: Arrays, source: Source, learner: str = WHOLE) -> None:
        assert graph.table is not None
        self.graph, self.source, self.learner = graph, source, learner
        shared = all(
            np.array_equal(y, np.broadcast_to(y[:1], y.shape), equal_nan=True) for y in observed.values()
        )
        self.observed = {name: y[:1] if shared else y for name, y in observed.items()}
        self.outputs, self.scored = graph.table.scored(self.observed)
        self.lagged = {lag.source for lag in graph.table.used_lags.values()} & set(observed)
        envelope = source.notes(learner)[0].envelope
        self.low, self.high = np.array(envelope.low), np.array(envelope.high)

    def request(self, values: Arrays, who: Array) -> RowRequest:
        own = who if len(self.scored) > 1 else slice(None)
        lagged = {name: self.observed[name][own] for name in self.lagged}
        return RowRequest(
            self.graph.scope.row_numbers(self.graph.parents, values | lagged), [y[own] for y in self.outputs]
        )

    def excess(self, parents: Sequence[Array]) -> dict[int, Array]:
        """For the parents that leave the range of the simulations: by how much, as a share of that range."""
        found = {}
        for at, (parent, low, high) in enumerate(zip(parents, self.low, self.high, strict=True)):
            if not (parent.min() >= low and parent.max() <= high):
                found[at] = np.maximum(np.maximum(low - parent, parent - high), 0) / (
                    high - low + 1e-9 * abs(high) + 1e-300
                )
        return found

    def __call__(self, values: Arrays, who: Array) -> Array:
        request = self.request(values, who)
        (density,) = self.source.answer(self.learner, request)
        density = np.broadcast_to(density, (len(who), self.scored.shape[1]))
        if excess := self.excess(request.parents):
            # A network is flat out there, so a gentle pull leads back. It rules out infinite parents.
            pull = _PULL / density.shape[1] * sum(np.log1p(np.square(own)) for own in excess.values())
            density = density - np.where(self.scored[who if len(self.scored) > 1 else slice(None)], pull, 0)
        return density

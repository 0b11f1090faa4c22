"""Learning the row density from the simulations, and asking it about the observed rows.

Rows are independent given their parents xᵢ(θ), so the likelihood is ∏ᵢ f(yᵢ | xᵢ(θ)), and one fit of f serves
every row. As f is conditional on the parents, simulated rows need no weights, however they were proposed.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from lfgibbs_ray.arrays import Array, Arrays, Rng
from lfgibbs_ray.conditionals.rows.density import RowDensity, RowRequest, RowServer
from lfgibbs_ray.conditionals.rows.fitting import Simulated, fit_density
from lfgibbs_ray.density.exact import ExactDensity
from lfgibbs_ray.density.likelihood import RowLikelihood
from lfgibbs_ray.density.source import Source
from lfgibbs_ray.errors import Error
from lfgibbs_ray.model.censoring import Censoring
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.schema import Schema
from lfgibbs_ray.notes import Calibration, Envelope, FitNotes
from lfgibbs_ray.simulation.stored import Simulations
from lfgibbs_ray.updates.protocols import Fitted, Learner

WHOLE, HALF = "the rows", "the rows, on half the simulations"
_SAMPLED_ROWS, _FEWEST_ROWS = 200_000, 40
_ROWS_PER_REPLAYED_STEP = 200  # Each step of a replay is a call in Python, however many copies take it.
_MOST_LABELS = 1000  # Each is an input or an output of the network, for every simulated row.


def row_density(learned: Sequence[str], censoring: Censoring | None, fit: Arrays) -> RowDensity:
    """Read the fit of the `learned` outputs, for a table that may be censored."""
    density = RowDensity.of(fit)
    if censoring and censoring.output in learned and censoring.sides.any():
        return density.censored(learned.index(censoring.output), censoring.sides)
    return density


class RowLearner(Learner):
    """The fit on `HALF` is never sampled from. How far it disagrees shows the error of the `WHOLE`."""

    per_dataset = False
    plate: Plate | None = None

    def __init__(self, graph: Graph, schema: Schema, name: str, *, rough: bool) -> None:
        self.graph, self.schema, self.name, self.rough = graph, schema, name, rough

    def server(self, fits: list[Arrays]) -> RowServer:
        assert self.graph.table is not None
        return RowServer(fits, partial(row_density, self.schema.summaries, self.graph.table.censoring))

    def fit(self, simulations: Simulations, observed: Arrays, rng: Rng) -> Fitted:
        rows = self.graph.table
        assert rows is not None
        names = self.schema.summaries  # An output with an exact density is not among them.
        outputs, step = len(names), 1 + (self.name == HALF)
        total = sum(simulations.sizes)
        thinning = step * (total // step // _SAMPLED_ROWS + 1)
        latest = np.vstack(
            [
                simulations.matrix(shard)[::thinning]
                for shard in range(simulations.latest, len(simulations.sizes))
            ]
        )
        if len(latest) < _FEWEST_ROWS // step:
            raise Error(
                f"Only {len(latest) * step} simulated rows have finite parents. Simulate more, and check "
                "the derived values."
            )
        low, high = latest[:, :-outputs].min(axis=0), latest[:, :-outputs].max(axis=0)

        def pieces(every: int = step, shards: int = len(simulations.sizes)) -> Iterator[Array]:
            """Rows of earlier rounds count too, where their parents are within the latest's range."""
            for shard in range(shards):
                matrix = simulations.matrix(shard)[::every]
                parents = matrix[:, :-outputs]
                yield (
                    matrix
                    if shard >= simulations.latest
                    else matrix[((parents >= low) & (parents <= high)).all(axis=1)]
                )

        sample = np.vstack([*pieces(thinning, simulations.latest), latest])
        columns = [variable for variable in self.schema.variables for _ in range(variable.size)]
        text = [at for at, variable in enumerate(columns) if variable.name in self.graph.labels]
        known = [
            at for at, column in enumerate(columns[:-outputs]) if not self.graph.scope.roots([column.name])
        ]
        for name, y in zip(names, sample.T[-outputs:], strict=True):
            if np.isnan(y).all():
                raise Error(
                    f"The simulator gave no finite value of {name!r} in any row. Mend it, and use a new "
                    "store."
                )
        for at in text:
            if (count := len(np.unique(sample[:, at]))) > _MOST_LABELS:
                raise Error(
                    f"{columns[at].name!r} has {count:,} different labels among the simulated rows, but a "
                    f"row's density can tell at most {_MOST_LABELS:,} apart. Use fewer categories, or "
                    "numbers. Turn ids into what they stand for with a plate or a derived value."
                )
        covered, seen = rows.scored(observed)
        missing = np.array([np.isnan(covered[rows.outputs.index(name)][seen]).mean() for name in names])
        censored = rows.censoring.output if rows.censoring else None
        last = names.index(censored) if censored in names else None
        simulated = Simulated(pieces, sample, total, outputs, text, known, last=last)
        density = fit_density(simulated, missing, rng, rough=self.rough)
        count = len(sample) * thinning // step if thinning > step else len(sample)
        kinds = [
            f"{names[at]} as {factor.outcome.words()}"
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

    def assess(self, fitted: Fitted, simulations: Simulations, observed: Arrays, rng: Rng) -> Calibration:
        return {}  # It is judged at the posterior, once that is known.


class TableLikelihood(RowLikelihood):
    def __init__(
        self, graph: Graph, observed: Arrays, source: Source, exact: Mapping[str, str] | None = None
    ) -> None:
        """`exact` names the SciPy family of each output that is not learned."""
        assert graph.table is not None
        all_exact = len(exact or ()) == len(graph.table.outputs)
        super().__init__(source, None if all_exact else WHOLE, ExactDensity(graph, exact) if exact else None)
        self.graph, self.table, self.observed = graph, graph.table, self.distinct(observed)
        self.outputs, self.scored = graph.table.scored(self.observed)
        self.output_names, self.weights = graph.table.outputs, graph.table.weights
        if graph.dynamics and not graph.has_hidden_states:
            self.call_cost = _ROWS_PER_REPLAYED_STEP * graph.dynamics.table.timetable.most_steps
        self.lagged = graph.table.lagged_outputs
        self.members, self.links = graph.table.members, graph.scope.row_links(graph.parents)
        self.parent_names = [
            name for name in graph.parents for _ in range(int(np.prod(graph.parent_shapes[name])))
        ]

    def learned_part(self) -> "TableLikelihood":
        if not self.exact:
            return self
        part = copy.copy(self)
        part.exact, part.outputs = None, self.learned_outputs(self.outputs)
        part.output_names = self.table.outputs_besides(self.exact.families)
        part.scored = ~np.all(np.isnan(part.outputs), axis=0)
        return part

    def place(self, output: int, row: int) -> str:
        return f"{self.output_names[output]!r} in {self.table.place(row)}"

    def request(self, values: Arrays, chain_ids: Array) -> RowRequest:
        chains = chain_ids if len(self.scored) > 1 else slice(None)
        lagged = {name: self.observed[name][chains] for name in self.lagged}
        return RowRequest(
            self.graph.scope.row_numbers(self.graph.parents, values | lagged),
            [y[chains] for y in self.outputs],
        )

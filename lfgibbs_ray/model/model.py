"""`lf.Model`, which a user declares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.drawing import structure_html
from lfgibbs_ray.model.formula import Formula
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.plate import Plate
from lfgibbs_ray.model.plate_order import series_parameters
from lfgibbs_ray.model.process import Process
from lfgibbs_ray.model.replay import can_be_replayed, replayed
from lfgibbs_ray.model.rows import Rows
from lfgibbs_ray.model.structure import structure_of
from lfgibbs_ray.notes import Finding


def _member_shapes(graph: Graph) -> dict[str, Any]:
    shapes: dict[str, Any] = {name: prior.shape[bool(prior.plate) :] for name, prior in graph.priors.items()}
    return shapes | {name: (derived.level, derived.shape) for name, derived in graph.scope.derived.items()}


def _read(graph: Callable[..., Graph], plates: Sequence[Any]) -> Graph:
    """Build the graph with each series in order of time, unless the model relies on the listed order."""
    series = [plate for plate in plates if isinstance(plate, Plate) and plate.previous]
    try:
        in_time = graph()
    except Error:
        if not series or any(plate.order or plate.series for plate in series):
            raise
        listed, names = graph(as_listed=True), []
    else:
        if not in_time.rearranged:
            return in_time
        listed, shapes = graph(as_listed=True), _member_shapes(in_time)
        names = in_time.positional + [
            name for name, shape in _member_shapes(listed).items() if shape != shapes[name]
        ]
        if not names:
            return in_time
    problem = (
        f"The members of {quoted(plate.name for plate in series)} are not in order of time, or skip some "
        f"steps, but {quoted(names) if names else 'the model'} goes by their positions."
    )
    remedy = "List them in order, one series after another, with no step absent."
    if any(plate.order == "time" or plate.series for plate in series):
        raise Error(f"{problem} {remedy}")
    cause = f"{problem} So each takes one step from the one listed before it."
    listed.order_notes.warnings.append(
        Finding("positional-series", cause, remedy, series_parameters(*series))
    )
    return listed


@dataclass(frozen=True, eq=False)
class Model:
    """Priors, a simulator and plates.

    A prior is a frozen `scipy.stats` distribution, or a function of other parameters and
    covariates that returns one. The simulator takes `rng`, then parameters (batch axis first) and
    covariates by name, and returns a dict of summaries, batch axis first. It can be None where
    `lf.sample` is given stored simulations. For a table of raw data, the simulator is an `lf.Rows`, or an
    `lf.Process` if hidden states link the rows.

    `derived` values are functions of parameters, covariates, columns and each other, which the simulator
    can take. Their arguments arrive as (n, rows), (n, 1) or (rows,). Those that are not per row are kept in
    the posterior. An `lf.Formula` may stand for a function.

    `reproducible=False` admits a simulator whose noise cannot be seeded. Its runs cannot be
    repeated draw for draw, and a resume cannot tell whether it has changed.
    """

    priors: Mapping[str, Any]
    simulator: Callable[..., Any] | Rows | Process | None
    plates: Sequence[Plate] = ()
    _: KW_ONLY
    covariates: Mapping[str, Any] = field(default_factory=dict)
    derived: Mapping[str, Callable[..., Any] | Formula] = field(default_factory=dict)
    reproducible: bool = True
    _graph: Graph = field(init=False, repr=False)

    def __post_init__(self) -> None:
        plates = (self.plates,) if isinstance(self.plates, Plate) else tuple(self.plates)
        build = partial(Graph, self.priors, self.simulator, plates, self.covariates, self.derived)
        graph = _read(build, plates)
        graph = replayed(graph) if can_be_replayed(graph) else graph
        vars(self).update(priors=dict(self.priors), plates=plates, _graph=graph)

    def _repr_html_(self) -> str:
        """Draw the model in a notebook. The simulator is not run, so only summaries in plates are named."""
        graph = self._graph
        listed = [name for name in graph.plate_of if name not in (*graph.names, *graph.scope.derived)]
        return structure_html(structure_of(graph, listed or ["(data)"]))


def graph_of(model: Any) -> Graph:
    if not isinstance(model, Model):
        raise Error(f"model must be an lf.Model, not {type(model).__name__}.")
    return model._graph


def literal_graph(model: Model) -> Graph:
    return Graph(model.priors, model.simulator, model.plates, model.covariates, model.derived, literal=True)

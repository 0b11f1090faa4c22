"""A store must go on with the reading of the model that it was made with. This module picks that reading.

Early releases followed labels and rows as they were given, and lost time zones and the order of categories.
Their stores hold draws of that model, so they resume and predict with it, and say so.
"""

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.model.model import Model, graph_of, literal_graph
from lfgibbs_ray.notes import Finding


def graph_for(model: Model, manifest: Json | None) -> Graph:
    graph = graph_of(model)
    if manifest is None or not manifest.get("literal", True) or not graph.order_notes.changes:
        return graph
    literal = literal_graph(model)
    cause = "This store was begun by a release that read the model otherwise, so its draws may be wrong."
    remedy = f"In a new store: {' '.join(graph.order_notes.changes)}"
    literal.order_notes.warnings.append(Finding("literal-reading", cause, remedy))
    return literal

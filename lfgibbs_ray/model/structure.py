"""A model's variables and their parents as plain data, so that a report can draw them from a store."""

from typing import TypedDict

from lfgibbs_ray.model.derived import GLOBAL, ROWS
from lfgibbs_ray.model.graph import Graph


class Node(TypedDict):
    name: str
    kind: str  # It is "parameter", "derived" or "data".
    law: str
    parents: list[str]
    repeats: str  # An example is "site: 8".
    series: bool  # Each member or row follows the one before.


def structure_of(graph: Graph, summaries: list[str]) -> list[Node]:
    """List the nodes. Parents come before their children, except where a series looks back."""
    graph = graph.unreplayed
    scope, table = graph.scope, graph.table
    data = list(table.outputs) if table else summaries
    drawn = {*graph.priors, *scope.derived}

    def node(name: str, kind: str, law: str, takes: tuple[str, ...], level: str, series: bool) -> Node:
        parents = [
            source for source in dict.fromkeys(map(scope.source_of, takes)) if source in drawn - {name}
        ]
        unit = level if level in graph.plates else "row" if scope.sizes.get(level, 1) > 1 else ""
        repeats = f"{unit}: {scope.sizes[level]:,}" if unit else ""
        return Node(name=name, kind=kind, law=law, parents=parents, repeats=repeats, series=series)

    nodes = [
        node(name, "parameter", p.family, p.parents, scope.level_of[name], bool(p.plate and p.plate.previous))
        for name, p in graph.priors.items()
    ]
    nodes += [
        node(n, "derived", "derived", d.function.names, d.level, False) for n, d in scope.derived.items()
    ]
    for name in data:
        level = ROWS if table else graph.plate_of[name].name if name in graph.plate_of else GLOBAL
        nodes.append(
            node(
                name,
                "data",
                "simulated",
                graph.parents,
                level,
                bool(graph.dynamics or (table and table.used_lags)),
            )
        )
    return nodes

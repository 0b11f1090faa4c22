"""Checks on a model that the user has built anew, on other rows or members than the run saw.

A store holds no columns, so the fitted table's means and scales cannot be recovered from it.
"""

from collections.abc import Collection

import numpy as np

from lfgibbs_ray.arrays import Arrays
from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.model.across_rows import changes_on, order_dependent
from lfgibbs_ray.model.derived import GLOBAL
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.prediction.new_members import priors_with_fitted_statistics


def _takes_statistics(graph: Graph, name: str, values: Arrays) -> bool:
    """Return True if a derived value changes for the first rows or members when the rest are left out."""
    derived = graph.scope.derived[name]
    if derived.called_at == GLOBAL or derived.level not in (GLOBAL, derived.called_at):
        return False
    size = graph.scope.sizes[derived.called_at]
    return any(
        changes_on(graph.scope, derived, values, np.arange(count))
        for count in {size // 2, min(size, 2)} - {0}
    )


def check_rebuilt(graph: Graph, changed: Collection[str], values: Arrays) -> list[str]:
    """Refuse a model that takes statistics of the `changed` columns or covariates. Return any remarks."""
    scope = graph.scope
    affected = [
        name for name in scope.derived if set(map(scope.source_of, scope.needed([name]))) & set(changed)
    ]
    sources = priors_with_fitted_statistics(graph, list(graph.plates), values)
    names = [
        name for name in affected if name in graph.formulas or _takes_statistics(graph, name, values)
    ] + [
        name
        for name, prior in graph.priors.items()
        if sources[name] is not graph.sources[name] and prior.covariates.keys() & set(changed)
    ]
    remedy = "Pass the model that the run sampled, and with lf.Rows give the new rows as `table`."
    if names:
        raise Error(
            f"The model's {quoted(sorted(changed))} is not the run's, and {quoted(names)} takes a mean, a "
            f"scale or levels from it, which are then not those that were fitted. {remedy} Or compute that "
            "statistic from the fitted data once, outside the function."
        )
    if graph.table and (names := order_dependent(scope, affected, values)):
        return [
            f"The model's table is not the run's, so {quoted(names)} starts afresh from its first row. To go "
            f"on from the fitted rows instead: {remedy}"
        ]
    return []

"""A call gets its route here and nowhere else, and a store's stated route becomes code again."""

from dataclasses import replace

from lfgibbs_ray import legacy
from lfgibbs_ray.arrays import Json
from lfgibbs_ray.model.graph import Graph
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.rounds import Rounds
from lfgibbs_ray.pipeline.route import Route
from lfgibbs_ray.pipeline.settings import Settings
from lfgibbs_ray.routes.adaptive.route import AdaptiveRoute
from lfgibbs_ray.routes.custom import CustomRoute
from lfgibbs_ray.routes.process.route import ProcessRoute, ReplayRoute
from lfgibbs_ray.routes.regressions.route import RegressionRoute
from lfgibbs_ray.routes.rows.budget import RowRounds
from lfgibbs_ray.routes.rows.route import RowsRoute
from lfgibbs_ray.routes.whole_data.boxes import BoxRounds
from lfgibbs_ray.routes.whole_data.regions import RegionRounds
from lfgibbs_ray.routes.whole_data.route import WholeData
from lfgibbs_ray.store.records import Records
from lfgibbs_ray.updates.custom import CustomSweep

_ROUNDS: dict[str, type[Rounds]] = {kind.name: kind for kind in (BoxRounds, RegionRounds, RowRounds)}


def route_for(graph: Graph, custom: CustomSweep | None = None) -> Route:
    """Choose the route of `lf.sample`, as far as that can be done before the budget is known."""
    if graph.dynamics:
        return ProcessRoute() if graph.has_hidden_states else ReplayRoute()
    if graph.table:
        return RowsRoute()
    return CustomRoute() if custom else RegressionRoute()


def with_budget(problem: Problem, settings: Settings) -> Problem:
    """Give a problem its final settings. Rounds that adapt, its own or a donor's, also change its route."""
    route = problem.route
    if isinstance(route, WholeData) and settings.sizes is not None:
        route = AdaptiveRoute() if type(route) is RegressionRoute else replace(route, rounds=RegionRounds)
    return replace(problem, settings=settings, route=route)


def stored_rounds(records: Records, manifest: Json) -> Rounds:
    """Read a store's rounds by the rules that it states."""
    kind = _ROUNDS.get(legacy.route_of(manifest).rounds, Rounds)
    return kind(records, Settings(**manifest["settings"]), manifest["shard_rows"])

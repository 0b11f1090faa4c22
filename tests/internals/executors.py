"""The tests of executors get their internals here."""

import numpy as np
from scipy import stats

import lfgibbs_ray as lf
from lfgibbs_ray.executors.inline import InlineExecutor
from lfgibbs_ray.executors.ray import temporary
from lfgibbs_ray.executors.ray.addresses import Endpoint
from lfgibbs_ray.executors.ray.connection import Embedded, callers_environment
from lfgibbs_ray.executors.ray.environment import Environment
from lfgibbs_ray.executors.ray.executor import RayExecutor, report_seconds
from lfgibbs_ray.executors.ray.nodes import ByCpus
from lfgibbs_ray.executors.ray.scheduler import Capacity, Failures, TaskSlots, run_all
from lfgibbs_ray.executors.ray.shipping import pack
from lfgibbs_ray.model.model import graph_of
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.model.schema import Schema, Variable
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.progress import Progress
from lfgibbs_ray.pipeline.settings import Settings, batch_runs, batches, plan_grid
from lfgibbs_ray.routes.regressions.route import RegressionRoute
from lfgibbs_ray.routes.rows.route import RowsRoute

# These act only on a cluster of several machines or many CPUs, which a test has to feign.
__all__ = ["ByCpus", "Endpoint", "Environment", "InlineExecutor", "RayExecutor"]
# No result shows how much work was in flight, or which actors were kept.
__all__ += ["Capacity", "Embedded", "Failures", "Progress", "TaskSlots", "run_all"]
# Through public names, each case would start a Ray, or a process for every shard.
__all__ += ["callers_environment", "pack", "temporary"]
# These divide work among blocks and batches, at sizes that are too large to run.
__all__ += ["batch_runs", "batches", "blocks_of", "blocks_of_a_wide_ensemble", "report_seconds"]


def blocks_of(chains, datasets, width, block_size=None):
    return plan_grid(Settings(0, chains=chains, block_size=block_size), datasets, True, width, width).blocks


def blocks_of_a_wide_ensemble(route_name):
    """The ensemble has 30 data sets of 3,003 values, and four chains for each."""
    route = {"regressions": RegressionRoute, "rows": RowsRoute}[route_name]()
    rows = lf.Rows(lambda rng, a: {"y": a}, {"y": np.zeros(4 * 3003)}, "y")
    graph = graph_of(lf.Model({"a": stats.norm()}, rows))
    observed = Observed({"y": np.zeros((30, 1))}, ensemble=True)
    problem = Problem(graph, observed, Settings(0, chains=4), route=route)
    return route.grid(problem, Schema((Variable("y", (3003,)),)), 1003).blocks


# Progress is reported by the clock, which a test must not depend on.
def report_every_sweep(monkeypatch):
    monkeypatch.setattr("lfgibbs_ray.pipeline.progress._STATUS_SECONDS", 0)
    monkeypatch.setattr("lfgibbs_ray.executors.inline.REPORT_SECONDS", 0)

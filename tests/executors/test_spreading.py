"""Work that a large cluster shares out gives what one core does."""

import os
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toys import NORMAL, QUICK, normal_model

import lfgibbs_ray as lf
from lfgibbs_ray.executors.inline import InlineExecutor
from lfgibbs_ray.executors.ray.connection import Embedded
from lfgibbs_ray.executors.ray.executor import RayExecutor, report_seconds
from lfgibbs_ray.executors.ray.nodes import ByCpus
from lfgibbs_ray.model.model import graph_of
from lfgibbs_ray.model.observed import Observed
from lfgibbs_ray.model.schema import Schema, Variable
from lfgibbs_ray.pipeline.executor import Task
from lfgibbs_ray.pipeline.problem import Problem
from lfgibbs_ray.pipeline.progress import Progress
from lfgibbs_ray.pipeline.settings import Settings, batch_runs, batches, plan_grid
from lfgibbs_ray.routes.regressions.route import RegressionRoute
from lfgibbs_ray.routes.rows.route import RowsRoute

pytestmark = pytest.mark.usefixtures("ray")
SMALL = QUICK | {"draws": 10, "warmup": 2, "chains": 2}


def test_batches_and_trials_on_ray_give_the_draws_of_one_core(tmp_path, monkeypatch, capsys):
    model = lf.Model({"theta": stats.gamma(2)}, lambda rng, theta: {"x": rng.normal(theta)})
    options = SMALL | {"simulations": 400}
    alone = lf.sample(model, {"x": 1.0}, store=tmp_path / "alone", address="inline", **options)
    monkeypatch.setattr(RayExecutor, "cpus", lambda self: 64)
    spread = lf.sample(model, {"x": 1.0}, store=tmp_path / "spread", **options | {"progress": True})
    assert "simulating in batches: 64 of 64" in capsys.readouterr().err
    assert spread.posterior.equals(alone.posterior) and len(set(spread.simulations()["x"])) == 400


def test_batches_of_rows_are_those_of_whole_shards(tmp_path, monkeypatch):
    table = {"y": np.array([0.5, 1.0, 2.0])}
    model = lf.Model({"mean": stats.norm()}, lf.Rows(lambda rng, mean: {"y": rng.normal(mean)}, table, ["y"]))
    options = SMALL | {"simulations": 40_000, "rounds": 2, "address": "inline"}
    whole = lf.sample(model, table, store=tmp_path / "whole", **options)
    monkeypatch.setattr(InlineExecutor, "cpus", lambda self: 16)
    assert lf.sample(model, table, store=tmp_path / "batches", **options).posterior.equals(whole.posterior)


def test_a_fit_reserves_a_cpu():
    import ray

    def held(job):
        return ray.get_runtime_context().get_assigned_resources().get("CPU")

    executor = RayExecutor(None)
    executor.spare = {}  # as on a user's own Ray
    with Progress(False).meter("fitting", 1) as meter:
        assert executor.run_tasks("a job", {0: Task(held)}, "fits", meter) == {0: 1}


def test_serving_actors_are_placed_by_each_nodes_cpus(monkeypatch):
    ids = {name: name * 56 for name in "abcd"}
    nodes = [
        {"NodeID": ids[name], "Alive": name != "d", "Resources": {"CPU": cpus} if cpus else {}}
        for name, cpus in zip(ids, (0, 4, 12, 64), strict=True)
    ]
    monkeypatch.setattr("ray.nodes", lambda: nodes)
    places = ByCpus()
    chosen = [places.next_node().node_id for _ in range(8)]
    assert [chosen.count(own) for own in ids.values()] == [0, 2, 6, 0]


@given(st.integers(1, 10**5))
def test_the_driver_gets_at_most_fifty_reports_a_second(blocks):
    assert blocks / report_seconds(blocks) <= 50 + 1e-9 and report_seconds(blocks) >= 1


@given(st.integers(1, 8), st.integers(1, 20_000))
def test_costly_chains_get_a_block_each_up_to_a_thousand_or_so(chains, datasets):
    blocks = len(plan_grid(Settings(0, chains=chains), datasets, True, 10**5, 10**5).blocks)
    assert min(chains * datasets, 500) <= blocks <= 2000


@given(st.integers(256, 10**7), st.integers(1, 8))
def test_a_round_has_enough_batches_for_a_cluster(rows, shards):
    assert 56 <= shards * batches(rows, shards * rows, 1) <= 1024


@given(
    st.lists(st.tuples(st.integers(1, 50), st.integers(1, 200)), min_size=1, max_size=20), st.integers(1, 99)
)
def test_runs_hold_each_batch_once_and_none_is_a_whole_cpus_share(sizes, cpus):
    shards = {shard: (each * count, count) for shard, (each, count) in enumerate(sizes)}
    runs, share = batch_runs(shards, cpus), sum(rows for rows, _ in shards.values()) / cpus
    for shard, (each, count) in enumerate(sizes):
        own = [run for at, run in runs if at == shard]
        assert [batch for run in own for batch in run] == list(range(count))
        assert all(len(run) == 1 or len(run) * each < share for run in own)
    assert len(runs[-1][1]) == 1


def test_a_compact_store_has_the_same_draws_to_seven_digits(tmp_path):
    options = SMALL | {"updates": NORMAL, "separate_simulations": True, "address": "inline"}
    full, compact = (
        lf.sample(normal_model(), [{"x": 1.0}, {"x": 2.0}], store=tmp_path / str(on), compact=on, **options)
        for on in (False, True)
    )
    assert compact.posterior["theta"].equals(full.posterior["theta"].astype("f"))
    sizes = [sum(f.stat().st_size for f in tmp_path.glob(f"{on}/simulations/1-*/c*")) for on in (False, True)]
    assert sizes[0] > 0 == sizes[1]
    longer = lf.sample(
        normal_model(), [{"x": 1.0}, {"x": 2.0}], store=compact.store, compact=True, **options | {"draws": 20}
    )
    assert longer.posterior.isel(draw=slice(10)).equals(compact.posterior)
    with pytest.raises(lf.Error, match="compact"):
        compact.simulations(dataset=1)


@pytest.mark.parametrize("lost", ["fits/0-*-1", "surveys/*"])
def test_separate_simulations_make_again_only_what_was_lost(tmp_path, lost):
    options = SMALL | {"updates": NORMAL, "separate_simulations": True, "address": "inline", "compact": True}
    observed, store = [{"x": x} for x in (1.0, 2.0, 3.0)], tmp_path / "run"
    lf.sample(normal_model(), observed, store=store, **options)
    records = [*store.glob("fits/0-*"), *store.glob("surveys/0-*")]
    before = {record: (record / "zarr.json").stat().st_mtime_ns for record in records}
    gone = {record for record in store.glob(lost) if record.is_dir()}
    for record in gone:
        shutil.rmtree(record)
    resumed, whole = (
        lf.sample(normal_model(), observed, store=own, **options | {"draws": 20})
        for own in (store, tmp_path / "whole")
    )
    assert resumed.posterior.equals(whole.posterior)
    assert gone == {own for own in records if (own / "zarr.json").stat().st_mtime_ns != before[own]} != set()


@pytest.mark.parametrize(("route", "blocks"), [(RegressionRoute(), 6), (RowsRoute(), 30)])
def test_data_sets_share_a_sweeps_fixed_costs_unless_they_are_rows(route, blocks):
    table = {"y": np.zeros(4 * 3003)}
    graph = graph_of(lf.Model({"a": stats.norm()}, lf.Rows(lambda rng, a: {"y": a}, table, "y")))
    observed = Observed({"y": np.zeros((30, 1))}, ensemble=True)
    problem = Problem(graph, observed, Settings(0, chains=4), route=route)
    assert len(route.grid(problem, Schema((Variable("y", (3003,)),)), 1003).blocks) == blocks


def test_an_embedded_ray_tries_simulates_and_samples_in_one_set_of_processes(tmp_path):
    import ray

    def noted(value):
        (tmp_path / f"process-{os.getpid()}").touch()
        return value

    model = lf.Model({"theta": stats.norm()}, lambda rng, theta: {"x": noted(rng.normal(theta))})
    updates = [lf.Regression("theta", lambda x: [noted(x)])]
    idle = Embedded.spare_actors["chain"]
    while idle:  # as in a process's first run
        ray.kill(idle.pop())
    lf.sample(model, {"x": 1.0}, store=tmp_path / "run", updates=updates, **SMALL)
    assert 1 <= len({file.name for file in tmp_path.glob("process-*")} - {f"process-{os.getpid()}"}) <= 2

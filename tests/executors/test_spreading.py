"""Work that a large cluster shares out gives what one core does."""

import os
import re

import numpy as np
import pytest
from internals.executors import ByCpus, Embedded, InlineExecutor, Progress, RayExecutor
from scipy import stats
from toys import QUICK

import lfgibbs_ray as lf
from lfgibbs_ray.pipeline.executor import Task

pytestmark = pytest.mark.usefixtures("ray")
SMALL = QUICK | {"draws": 10, "warmup": 2, "chains": 2}


def test_batches_and_trials_on_ray_give_the_draws_of_one_core(tmp_path, monkeypatch, capsys):
    model = lf.Model({"theta": stats.gamma(2)}, lambda rng, theta: {"x": rng.normal(theta)})
    options = SMALL | {"simulations": 400}
    alone = lf.sample(model, {"x": 1.0}, store=tmp_path / "alone", address="inline", **options)
    monkeypatch.setattr(RayExecutor, "cpus", lambda self: 64)
    spread = lf.sample(model, {"x": 1.0}, store=tmp_path / "spread", **options | {"progress": True})
    assert re.search(r"simulating in batches \d+ s \(64 batches\)", capsys.readouterr().err)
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
    executor.spare = {}  # as on a user's node Ray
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
    assert [chosen.count(node) for node in ids.values()] == [0, 2, 6, 0]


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

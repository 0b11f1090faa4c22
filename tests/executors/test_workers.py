"""What a simulator finds in a worker: the caller's environment, and processes of its own."""

import logging
import os
import runpy
import sys
import time

import pytest
from internals.executors import Environment, callers_environment, pack
from toys import NORMAL, QUICK, noisy, normal_model

import lfgibbs_ray as lf

pytestmark = pytest.mark.usefixtures("ray")

POOLED = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

scale = None

@dataclass
class Draw:
    value: float

def prepare(value):
    global scale
    scale = value

def one(job):
    return Draw(np.random.default_rng(job[1]).normal(job[0].value, scale))

def simulator(kind):
    def simulate(rng, theta):
        jobs = list(zip(map(Draw, theta), rng.integers(2**31, size=len(theta))))
        if kind == "serial":
            prepare(1)
            draws = list(map(one, jobs))
        elif kind == "pool":
            with multiprocessing.Pool(1, prepare, (1,)) as pool:
                draws = pool.map(one, jobs)
        else:
            with ProcessPoolExecutor(1, multiprocessing.get_context(kind), prepare, (1,)) as pool:
                draws = list(pool.map(one, jobs, chunksize=500))
        assert all(isinstance(draw, Draw) for draw in draws)
        return {"x": [draw.value for draw in draws]}
    return simulate
"""


def run(simulator, store, **options):
    return lf.sample(normal_model(simulator), {"x": 1}, store=store, updates=NORMAL, **QUICK | options)


def test_workers_see_the_environment_of_each_call_and_the_store_holds_none_of_it(tmp_path, monkeypatch):
    def expecting(wanted):
        def simulate(rng, theta):
            assert {name: os.environ.get(name) for name in wanted} == wanted
            assert os.environ["OMP_NUM_THREADS"] == "1" and "RAY_OF_THE_CALLER" not in os.environ
            return noisy(rng, theta)

        return simulate

    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    monkeypatch.setenv("RAY_OF_THE_CALLER", "1")
    first = {"LEVEL": "first-value", "MY_TOKEN": "first-value", "PATH": os.environ["PATH"] + ":/first-value"}
    for index, wanted in enumerate([first, {"LEVEL": "second", "MY_TOKEN": None, "PATH": None}]):
        for name, value in wanted.items():
            monkeypatch.delenv(name) if value is None else monkeypatch.setenv(name, value)
        run(expecting(wanted), tmp_path / str(index))
    assert not [
        file for file in tmp_path.rglob("*") if file.is_file() and b"first-value" in file.read_bytes()
    ]


def test_a_cluster_gets_settings_and_deletions_but_no_secret_and_nothing_of_this_machine(monkeypatch):
    import ray

    travels = {"NOISE_SD": "2", "DATA_PATH": "/shared/data", "TERMINAL_TIME": "9", "MONKEYS": "3"}
    stays = dict.fromkeys(["AWS_PROFILE", "HF_TOKEN", "my_api_key", "LD_LIBRARY_PATH", "JAVA_HOME"], "x")
    stays |= {"SLURM_JOB_ID": "1", "CUDA_VISIBLE_DEVICES": "3", "DATABASE": "postgres://me:word@host/db"}
    for name, value in (travels | stays | {"DELETED": "1"}).items():
        monkeypatch.setenv(name, value)
    Environment.of_caller(private=False)
    monkeypatch.delenv("DELETED")
    environment = Environment.of_caller(private=False, set_for_workers=["GIVEN"])
    assert not {*stays, "PATH", "HOME"} & set(environment.values)

    @ray.remote(runtime_env={"env_vars": dict.fromkeys(["DELETED", "GIVEN", "OF_THE_NODE"], "node's")})
    def on_a_node():
        environment.adopt()
        return dict(os.environ)

    found = ray.get(on_a_node.remote())
    assert travels.items() <= found.items() and "DELETED" not in found
    assert found["GIVEN"] == found["OF_THE_NODE"] == "node's"


@pytest.fixture
def pooled_module(tmp_path, monkeypatch):
    (tmp_path / "pooled.py").write_text(POOLED)
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("pooled")
    del sys.modules["pooled"]


@pytest.mark.parametrize(("kind", "source"), [("pool", "script"), ("fork", "module")])
def test_a_pool_in_a_simulator_gives_the_draws_of_a_loop(tmp_path, pooled_module, kind, source):
    script = runpy.run_path(pooled_module.__file__, run_name="__main__")
    simulator = script["simulator"] if source == "script" else pooled_module.simulator
    pooled, serial = (run(simulator(way), tmp_path / way) for way in (kind, "serial"))
    assert pooled.posterior.equals(serial.posterior)


def test_a_spawned_pool_works_too(pooled_module):
    """One call and not a run, since each spawned process takes a second to start."""
    import numpy as np
    import ray

    simulator = runpy.run_path(pooled_module.__file__, run_name="__main__")["simulator"]
    shipment, arguments = pack(simulator("spawn"), callers_environment()), (np.random.default_rng(0), [0, 5])
    found = ray.get(ray.remote(lambda: shipment.unpack()(*arguments)).remote())
    assert found == simulator("serial")(*arguments)


def test_a_dead_worker_is_logged_and_not_printed(tmp_path, capfd, caplog):
    def simulate(rng, theta):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), 9)
        return noisy(rng, theta)

    with caplog.at_level(logging.INFO, "lfgibbs_ray"):
        assert run(simulate, tmp_path / "store").finished
        deadline = time.monotonic() + 20
        while "Ray says: A worker died" not in caplog.text:
            assert time.monotonic() < deadline
            time.sleep(0.1)
    assert capfd.readouterr() == ("", "")

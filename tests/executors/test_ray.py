"""An embedded Ray keeps to loopback, and a joined one is neither flooded nor shut down."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from internals.executors import Capacity, Failures, TaskSlots, run_all
from toys import normal_model

import lfgibbs_ray as lf

EMBEDDED = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import psutil, ray, threadpoolctl
import lfgibbs_ray as lf
from toys import NORMAL, QUICK, normal_model

def simulate(rng, theta):
    assert all(pool["num_threads"] == 1 for pool in threadpoolctl.threadpool_info())
    return {{"x": rng.normal(theta)}}

lf.sample(normal_model(simulate), {{"x": 1}}, store="s", updates=NORMAL, cpus=1, serving="actors", **QUICK)
assert not ray.is_initialized()
assert not [child for child in psutil.Process().children() if child.name() in ("raylet", "gcs_server")]
"""


def test_an_embedded_ray_keeps_to_loopback_and_runs_on_one_cpu(tmp_path):
    if not shutil.which("strace"):
        pytest.skip("strace is not installed")
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=connect,bind,sendto,sendmmsg",
        "-s",
        "0",
        "-o",
        "trace",
    ]
    subprocess.run([*trace, sys.executable, "-c", EMBEDDED], cwd=tmp_path, check=True, timeout=300)
    calls = [line for line in (tmp_path / "trace").read_text().splitlines() if "AF_INET" in line]
    assert len(calls) > 10
    assert [
        line
        for line in calls
        if not re.search(r'"(::ffff:)?127\.0\.0\.1"|"::1"', line) or "htons(53)" in line
    ] == []


@pytest.mark.usefixtures("ray")
def test_tasks_in_flight_are_bounded_and_the_users_ray_is_left_running():
    import ray

    with lf.ray_session(cpus=1):
        square, slots, seen, most = ray.remote(lambda x: x * x), TaskSlots(Capacity(None)), {}, []
        run_all(
            range(200),
            slots,
            lambda _, x: square.remote(x),
            lambda x, y: seen.update({x: y}) or True,
            Failures(""),
            lambda: most.append(slots.busy),
        )
    assert seen == {x: x * x for x in range(200)} and 0 < max(most) <= 6 and ray.is_initialized()


@pytest.mark.usefixtures("ray")
def test_another_address_than_the_joined_one_is_refused(tmp_path):
    with pytest.raises(lf.Error, match="already joined"):
        lf.sample(normal_model(), {"x": 1}, store=tmp_path / "store", address="127.0.0.1:1")
    assert not (tmp_path / "store").exists()

"""Where people run it: other machines, other launchers, and systems that lack things."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from cli.commands import read_by_run
from internals.executors import Endpoint
from toys import NORMAL, QUICK, normal_model

import lfgibbs_ray as lf

CONFINED = """
import os, ray, lfgibbs_ray as lf
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
with lf.ray_session(address="local"):
    assert ray.cluster_resources()["CPU"] == 1
    assert not ray.get_runtime_context().runtime_env
    assert ray._private.authentication.authentication_utils.is_token_auth_enabled()
    assert ray.get(ray.remote(lambda: 3).remote()) == 3
assert "RAY_AUTH_TOKEN" not in os.environ
"""
RESUME = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import lfgibbs_ray as lf
from toys import NORMAL, QUICK, normal_model
options = QUICK | dict(draws=80, updates=NORMAL, address="inline")
lf.sample(normal_model(), dict(x=1), store=sys.argv[1], **options)
"""


def run(store, **options):
    options = QUICK | {"updates": NORMAL, "address": "inline"} | options
    return lf.sample(normal_model(), {"x": 1}, store=store, **options)


def about_machines(run):
    return [warning for warning in run.warnings if "bit for bit" in warning]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_an_embedded_ray_under_uv_run_with_one_cpu_and_no_home(tmp_path):
    (tmp_path / "script.py").write_text(CONFINED)
    # Ray knows `uv run` by the command line of a parent process.
    (tmp_path / "run").write_text("import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_AUTH")}
    environment |= {"HOME": str(tmp_path / "run/home")}
    launcher = ["uv", "run", sys.executable, "script.py"]
    subprocess.run(
        launcher, executable=sys.executable, cwd=tmp_path, env=environment, check=True, timeout=200
    )


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("ray://127.0.0.1", "ray://localhost:10001", True),
        ("localhost:6379", "[::1]:6379", True),
        ("127.0.0.1:6379", "127.0.0.1:6380", False),
        ("192.0.2.1:6379", "127.0.0.1:6379", False),
        ("192.0.2.1:6379", "192.0.2.2:6379", False),
    ],
)
def test_addresses_are_compared_by_host_and_port(one, other, same):
    assert Endpoint.of(one).same_as(Endpoint.of(other)) == same


@pytest.mark.parametrize("address", ["head", "http://localhost:8265", "head:port", "ray://", ":6379"])
def test_what_is_no_address_is_refused(address):
    with pytest.raises(lf.Error, match="host:port"):
        Endpoint.of(address)


def test_a_resume_with_other_arithmetic_is_recorded(tmp_path):
    assert not about_machines(run(tmp_path)) and not about_machines(run(tmp_path, draws=70))
    elsewhere = os.environ | {"NUMBA_CPU_NAME": "generic"}
    subprocess.run([sys.executable, "-c", RESUME, tmp_path], env=elsewhere, check=True)
    (warning,) = about_machines(lf.open_run(tmp_path))
    assert "2 kinds of arithmetic" in warning


def test_other_versions_are_named(tmp_path):
    run(tmp_path)
    (file,) = tmp_path.glob("writers/machine-*.json")
    other = json.loads(file.read_text()) | {"host": "elsewhere", "versions": {"numpy": "1.0"}}
    file.with_name("machine-000000000000.json").write_text(json.dumps(other))
    (warning,) = about_machines(run(tmp_path, draws=70))
    assert "numpy 1.0 on elsewhere" in warning


@pytest.mark.slow
def test_without_fork_a_table_is_read_and_a_time_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "fork")
    (file := tmp_path / "observed.csv").write_text("x\n1.5\n")
    assert read_by_run(normal_model(), file)[0] == {"x": 1.5}
    with pytest.raises(lf.Error, match="Drop `timeout`"):
        run(tmp_path / "store", timeout=5)

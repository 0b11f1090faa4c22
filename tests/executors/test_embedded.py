"""An embedded Ray starts under any temporary folder, and leaves nothing behind."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from internals.executors import temporary

import lfgibbs_ray as lf

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
DRIVER = """
import os, subprocess, sys, time, ray, lfgibbs_ray as lf

def leave_a_process():
    line = "setsid sleep 600 >/dev/null 2>&1 & echo $!"
    return int(subprocess.check_output(line, shell=True))

before = os.environ.get("RAY_TMPDIR")
with lf.ray_session(address="local", cpus=1):
    assert os.environ.get("RAY_TMPDIR") == before
    orphan = ray.get(ray.remote(leave_a_process).remote())
    if not (bystander := os.fork()):
        time.sleep(600)
        os._exit(0)
    print(orphan, bystander, ray._private.worker._global_node.get_temp_dir_path(), flush=True)
    sys.stdin.readline()
"""


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += [process] if process.is_running() and process.status() != psutil.STATUS_ZOMBIE else []
    return found


@pytest.mark.parametrize(("ending", "variable"), [("kill -9", "TMPDIR"), ("return", "RAY_TMPDIR")])
def test_ray_starts_under_a_long_folder_and_ends_with_its_driver(tmp_path, ending, variable):
    (folder := tmp_path.joinpath("données d'été", *["x" * 200] * 5)).mkdir(parents=True)
    environment = {name: value for name, value in os.environ.items() if name != "RAY_TMPDIR"}
    environment[variable] = str(folder)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with psutil.Popen([sys.executable, "-c", DRIVER], env=environment, **pipes) as driver:
        *ids, rays_folder = driver.stdout.readline().split()
        orphan, bystander = (psutil.Process(int(number)) for number in ids)
        of_ray = {orphan, *driver.children(recursive=True)} - {bystander}
        try:
            assert any("raylet" in process.name() for process in alive(of_ray))
            if ending == "kill -9":
                driver.kill()
            else:
                print(file=driver.stdin, flush=True)
                assert driver.wait() == 0
            deadline = time.monotonic() + 30
            while alive(of_ray) and time.monotonic() < deadline:
                time.sleep(0.1)
            assert alive([*of_ray, bystander]) == [bystander]
        finally:
            for process in alive([*of_ray, bystander]):
                process.kill()
    assert list(folder.glob("ray/session_*/logs/raylet.out")) and not Path(rays_folder).parents[1].exists()


@pytest.mark.parametrize(
    "name",
    ["x" * 46, "é", os.fsdecode(b"\xff"), "not/made/yet", "file/x", "x" * 5000],
    ids=lambda name: ascii(name[:12]),
)
def test_any_folder_gets_a_path_that_suits_a_socket(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RAY_TMPDIR", name)
    Path("file").touch()
    with temporary.temporary_folder() as (path, _):
        socket = f"{path}/ray/session_2026-01-01_00-00-00_000000_4194304/sockets/plasma_store"
        assert os.path.isabs(socket) and len(socket.encode("ascii")) <= 103
        os.makedirs(f"{path}/ray")
    assert os.path.isdir(f"{name}/ray") == (name not in ("file/x", "x" * 5000))


def test_with_no_short_folder_the_error_names_the_setting(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path / "é"))
    monkeypatch.setattr(temporary, "_SHORT_PLACES", [str(tmp_path / "missing")])
    with pytest.raises(lf.Error, match="Set RAY_TMPDIR"), temporary.temporary_folder():
        pass

"""The shipped config through the real `ray up`, with a worker lost mid-run. Needs root: make test-cluster."""

import os
import socket
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import pytest
import yaml

import lfgibbs_ray as lf
from benchmarks.hosts import hosts

pytestmark = pytest.mark.cluster
ROOT = Path(__file__).parents[2]
STUDY = "--n 6 --samplers flexible-global --sweeps 3000 --simulations 2000 --block-size 1 --serving actors"


def adapted_config(machines, key):
    """Only the addresses, the login and the package source differ from the shipped file."""
    config = yaml.safe_load((ROOT / "cluster/config.yaml").read_text())
    config["provider"] |= {"head_ip": machines[0].address, "worker_ips": [m.address for m in machines[1:]]}
    config["auth"] = {"ssh_user": "root", "ssh_private_key": str(key)}
    (install,) = [i for i, command in enumerate(config["setup_commands"]) if "pip install" in command]
    # No registry can be reached, so the dependencies are this environment's. The project is the shipped copy.
    config["setup_commands"][install] = (
        f"echo {sysconfig.get_path('purelib')} > $(echo ~/lfgibbs_venv/lib/*/site-packages)/dependencies.pth"
        f' && sed "1c#!$HOME/lfgibbs_venv/bin/python" {Path(sys.executable).with_name("ray")} > '
        f"~/lfgibbs_venv/bin/ray && chmod +x ~/lfgibbs_venv/bin/ray && {config['setup_commands'][install]} "
        "--no-index --no-build-isolation"
    )
    return config


def wait_until(condition, seconds, what):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(1)


def test_replicates_survive_a_lost_worker_on_a_real_cluster():
    # Not under /tmp, which each host has for itself.
    with (
        tempfile.TemporaryDirectory(dir="/var/tmp") as name,
        hosts(folder := Path(name), 3) as (machines, key),
    ):
        head, _, doomed = machines
        subprocess.run([sys.executable, ROOT / "cluster/pin_versions.py"], check=True)
        (file := folder / "config.yaml").write_text(yaml.safe_dump(adapted_config(machines, key)))
        own = {
            name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "PYTHONPATH"))
        }
        options = {
            "cwd": ROOT,
            "env": own | {"HOME": name, "RAY_TMPDIR": name},
            "text": True,
            "stdin": subprocess.DEVNULL,
        }
        options |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}

        def ray(*arguments):
            return subprocess.Popen(
                [str(Path(sys.executable).with_name("ray")), *map(str, arguments)], **options
            )

        def finished(process, seconds=600):
            output = process.communicate(timeout=seconds)[0]
            assert process.returncode == 0, output
            return output

        def replicates(store):
            return ray("exec", file, f"python lfgibbs_ray/scripts/replicates.py {STUDY} --store {store}")

        finished(ray("up", "--yes", "--no-config-cache", "--disable-usage-stats", file))
        wait_until(
            lambda: all(any("raylet/raylet" in t for t in m.titles()) for m in machines),
            300,
            "the workers join",
        )
        pins = (ROOT / "cluster/pins/versions.txt").read_text()
        assert all((machine.home / "lfgibbs_versions.txt").read_text() == pins for machine in machines)
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((head.address, 8265), timeout=5)
        stranger = ray("exec", file, "RAY_AUTH_TOKEN=wrong ray status --address localhost:6379")
        assert "authentication" in stranger.communicate(timeout=120)[0].lower() and stranger.returncode

        private = replicates("/tmp/not-shared").communicate(timeout=300)[0]
        assert "do not see the store" in private and doomed.address in private

        run = replicates(folder / "cluster")
        busy = lambda: all(any("ChainActor.advance" in t for t in m.titles()) for m in machines)  # noqa: E731
        wait_until(lambda: busy() or run.poll() is not None, 300, "every node runs chains")
        time.sleep(12)  # past a checkpoint
        assert run.poll() is None and any("ChainActor" in title for title in doomed.titles()), finished(run)
        doomed.power_off()
        assert "flexible-global" in finished(run)

        alone = [
            sys.executable,
            "scripts/replicates.py",
            *STUDY.split(),
            "--store",
            folder / "alone",
            "--address",
            "local",
        ]
        finished(subprocess.Popen(alone, **options))
        disturbed, calm = (
            lf.open_run(folder / store / "flexible-global.zarr") for store in ("cluster", "alone")
        )
        assert disturbed.finished and disturbed.posterior.equals(calm.posterior)
        assert disturbed.warnings == calm.warnings

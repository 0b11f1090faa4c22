"""The shipped batch script under a real Slurm, through a requeue. Needs root: make test-cluster."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

import lfgibbs_ray as lf
from benchmarks.hosts import hosts

pytestmark = pytest.mark.cluster
ROOT = Path(__file__).parents[2]
ANALYSIS = """
import pathlib, socket, sys, time
from scipy import stats
import lfgibbs_ray as lf

def simulate(rng, theta):
    pathlib.Path(f"worked-on-{socket.gethostname()}").touch()
    time.sleep(0.02 * len(theta) * (len(sys.argv) == 2))
    return {"x": rng.normal(theta)}

model, updates = lf.Model({"theta": stats.norm()}, simulate), [lf.Regression("theta", ["x"])]
store, address = (*sys.argv, None)[1:3]
lf.sample(model, {"x": 1.0}, store=store, updates=updates, simulations=4000, address=address)
"""
# These hosts have no control groups to end a job's daemons, as a real site has. So its epilog does.
CONFIG = """
ClusterName=test
SlurmctldHost=host-2
AuthInfo=socket=/run/munge.socket,cred_expire=5
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
KillWait=2
ReturnToService=2
SlurmdParameters=config_overrides
Epilog={folder}/epilog
StateSaveLocation=/tmp
SlurmdSpoolDir=/tmp/spool
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/%n.log
NodeName=host-[2-3] CPUs=2
PartitionName=all Nodes=ALL Default=YES
"""


def wait_until(condition, log):
    deadline = time.monotonic() + 300
    while not condition():
        printed = log.read_text() if log.exists() else ""
        assert time.monotonic() < deadline and "did not finish" not in printed, printed
        time.sleep(0.5)


@pytest.mark.skipif(not shutil.which("sbatch"), reason="needs slurmctld, slurmd, slurm-client and munge")
def test_a_requeued_job_resumes_with_the_same_draws():
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name, hosts(folder := Path(name), 2) as (machines, _):
        programs, head, log = Path(sys.executable).parent, machines[0], folder / "slurm-1.out"
        (folder / "slurm.conf").write_text(CONFIG.format(folder=folder))
        (folder / "analysis.py").write_text(ANALYSIS)
        (folder / "epilog").write_text(f"#!/bin/sh\n{programs}/ray stop --force\n")
        (folder / "epilog").chmod(0o700)
        (folder / "munge.key").write_bytes(os.urandom(64))
        (folder / "names").write_text(
            "127.0.0.1 localhost\n" + "".join(f"{m.address} {m.name}\n" for m in machines)
        )
        own = f"cd {folder}; export SLURM_CONF=$PWD/slurm.conf PATH={programs}:$PATH PYTHONPATH={ROOT}; "
        for machine in machines:
            machine.run(
                f"{own} mount --bind names /etc/hosts && munged --force --key-file=$PWD/munge.key "
                "--socket=/run/munge.socket --pid-file=/run/munge.pid --log-file=/run/munge.log "
                "--seed-file=/run/seed"
            )
        head.run(f"{own} slurmctld")
        for machine in machines:
            machine.run(f"{own} slurmd")
        head.run(f"{own} sbatch --nodes=2 {ROOT}/cluster/slurm.sh python analysis.py job.zarr")

        wait_until(lambda: any(folder.glob("job.zarr/simulations/0-*/zarr.json")), log)
        with pytest.raises(subprocess.CalledProcessError) as refusal:
            head.run(
                f"{own} RAY_AUTH_MODE=token RAY_AUTH_TOKEN=wrong ray status --address {head.address}:6379"
            )
        assert "authentication" in refusal.value.output.lower()
        head.run(f"{own} scancel --batch --signal=USR1 1")  # what Slurm sends before the time limit
        wait_until(
            lambda: "COMPLETED" in (job := head.run(f"{own} scontrol show job 1")) or "FAILED" in job, log
        )

        job = head.run(f"{own} scontrol show job 1")
        assert "Restarts=1" in job and "ExitCode=0:0" in job, log.read_text()
        assert "verifying" in log.read_text() and len(list(folder.glob("worked-on-host-*"))) == 2
        subprocess.run([sys.executable, "analysis.py", "calm.zarr", "inline"], cwd=folder, check=True)
        assert lf.open_run(folder / "job.zarr").posterior.equals(lf.open_run(folder / "calm.zarr").posterior)

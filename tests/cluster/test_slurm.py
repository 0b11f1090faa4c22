"""The shipped batch script under a real Slurm. Needs root: make test-cluster."""

import json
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

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.skipif(not shutil.which("sbatch"), reason="needs slurmctld, slurmd, slurm-client and munge"),
]
ROOT = Path(__file__).parents[2]
ANALYSIS = """
import os, pathlib, socket, sys, time
from scipy import stats
import lfgibbs_ray as lf

def simulate(rng, theta):
    pathlib.Path(f"worked-on-{socket.gethostname()}").touch()
    while os.path.exists("hold") and len(theta) > 20 and any(pathlib.Path().glob(FIRST_SHARD)):
        time.sleep(0.2)
    time.sleep(0.01 * len(theta) * (len(sys.argv) == 2))
    return {"x": rng.normal(theta)}

FIRST_SHARD = "job.zarr/simulations/0-*/zarr.json"
pathlib.Path("address").write_text(os.environ.get("RAY_ADDRESS", ""))
model, updates = lf.Model({"theta": stats.norm()}, simulate), [lf.Regression("theta", ["x"])]
store, address = (*sys.argv, None)[1:3]
lf.sample(model, {"x": 1.0}, store=store, updates=updates, simulations=4000, address=address)
"""
SURVEY = """
import json, resource, sys, ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as On

def may_open_all_files():
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    return soft == hard

ray.init()
ask = ray.remote(may_open_all_files).options
found = {"driver": may_open_all_files()}
for node in ray.nodes():
    answer = ray.get(ask(scheduling_strategy=On(node["NodeID"], soft=False)).remote())
    found[node["NodeManagerHostname"]] = [node["Resources"]["CPU"], answer]
with open("survey.json", "w") as file:
    json.dump(found, file)
sys.exit(7)
"""
# This site gives a job little memory unless it asks, and ends a step soon after any one of its tasks.
CONFIG = """
ClusterName=test
SlurmctldHost=host-2
AuthInfo=socket=/run/munge.socket,cred_expire=5
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=100
KillOnBadExit=1
WaitTime=1
KillWait=10
ReturnToService=2
SlurmdParameters=config_overrides
StateSaveLocation=/tmp
SlurmdSpoolDir=/tmp/spool
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/%n.log
NodeName=host-2 CPUs=1 RealMemory=4000
NodeName=host-3 CPUs=3 RealMemory=4000
NodeName=host-4 CPUs=1 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES
"""


class Site:
    """Slurm on three hosts, for one job."""

    def __init__(self, folder, machines):
        self.folder, self.machines = folder, machines
        (folder / "slurm.conf").write_text(CONFIG.format(folder=folder))
        (folder / "analysis.py").write_text(ANALYSIS)
        (folder / "munge.key").write_bytes(os.urandom(64))
        names = "".join(f"{machine.address} {machine.name}\n" for machine in machines)
        (folder / "names").write_text(f"127.0.0.1 localhost\n{names}")
        for machine in machines:
            self.run(
                "mount --bind names /etc/hosts && munged --force --key-file=$PWD/munge.key "
                "--socket=/run/munge.socket --pid-file=/run/munge.pid --log-file=/run/munge.log "
                "--seed-file=/run/seed",
                machine,
            )
        self.run("slurmctld")
        for machine in machines:
            self.run("slurmd", machine)

    def run(self, command, machine=None):
        settings = f"SLURM_CONF=$PWD/slurm.conf PATH={Path(sys.executable).parent}:$PATH PYTHONPATH={ROOT}"
        try:
            return (machine or self.machines[0]).run(f"cd {self.folder}; export {settings}; {command}")
        except subprocess.CalledProcessError as failure:
            failure.add_note(failure.output)
            raise

    def job(self):
        return self.run("scontrol show job 1")

    def log(self):
        return "".join(file.read_text() for file in self.folder.glob("slurm-1.out"))

    def ended(self):
        return any(f"JobState={state}" in self.job() for state in ("COMPLETED", "FAILED", "NODE_FAIL"))

    def wait_until(self, condition):
        deadline = time.monotonic() + 400
        while not condition():
            assert time.monotonic() < deadline and (not self.ended() or condition()), self.log()
            time.sleep(1)

    def start_analysis(self, nodes):
        """It cannot finish while the file `hold` exists."""
        (self.folder / "hold").touch()
        self.run(f"sbatch --nodes={nodes} {ROOT}/cluster/slurm.sh python analysis.py job.zarr")
        self.wait_until(lambda: any(self.folder.glob("job.zarr/simulations/0-*/zarr.json")))
        self.wait_until(lambda: len(list(self.folder.glob("worked-on-host-*"))) == nodes)

    def finish_analysis(self, restarts):
        (self.folder / "hold").unlink()
        self.wait_until(self.ended)
        assert all(part in self.job() for part in ("COMPLETED", f"Restarts={restarts}")), self.log()
        subprocess.run([sys.executable, "analysis.py", "calm.zarr", "inline"], cwd=self.folder, check=True)
        disturbed, calm = (lf.open_run(self.folder / name).posterior for name in ("job.zarr", "calm.zarr"))
        assert disturbed.equals(calm)


@pytest.fixture
def site():
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name, hosts(Path(name), 3) as (machines, _):
        yield Site(Path(name), machines)


def processes_of_ray(machine):
    return [title for title in machine.titles() if "/ray/" in title or title.startswith("ray::")]


def test_a_requeued_job_resumes_with_the_same_draws(site):
    site.start_analysis(nodes=2)
    address = (site.folder / "address").read_text()
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        site.run(f"RAY_AUTH_MODE=token RAY_AUTH_TOKEN=wrong ray status --address {address}")
    assert "authentication" in refusal.value.output.lower()
    site.run("scancel --batch --signal=USR1 1")  # what Slurm sends before the time limit
    site.wait_until(lambda: "JobState=PENDING" in site.job())
    site.run("scontrol update JobId=1 StartTime=now")
    site.finish_analysis(restarts=1)
    assert "verifying" in site.log()
    assert not any(map(processes_of_ray, site.machines))


@pytest.mark.parametrize("lost", ["its Ray", "its power"])
def test_a_job_goes_on_when_a_worker_node_loses(site, lost):
    site.start_analysis(nodes=3)
    if lost == "its Ray":
        site.run("ray stop --force", site.machines[1])  # a host has a process namespace to itself
        site.wait_until(lambda: "Ray has ended on host-3" in site.log())
    else:
        site.machines[1].power_off()
        site.run("scontrol update NodeName=host-3 State=DOWN Reason=silent")  # as Slurm does in time
    time.sleep(15)  # Slurm gets the time to end the job, if it is going to
    site.finish_analysis(restarts=0)


def test_a_job_takes_what_it_was_given_and_leaves_another_ray_alone(site):
    (site.folder / "survey.py").write_text(SURVEY)
    (long := site.folder / ("é" * 40)).mkdir()
    for machine in site.machines[:2]:
        site.run("ray get-auth-token --generate && ray start --head --num-cpus=0", machine)
    site.run(f"ulimit -Sn 512; TMPDIR={long} sbatch --nodes=2 {ROOT}/cluster/slurm.sh python survey.py")
    site.wait_until(site.ended)
    assert "ExitCode=7:0" in site.job() and "mem=8000M" in site.job(), site.job() + site.log()
    found = json.loads((site.folder / "survey.json").read_text())
    assert found == {"driver": True, "host-2": [1, True], "host-3": [3, True]}
    for machine in site.machines[:2]:
        site.run("python -c 'import ray; ray.init(\"auto\"); assert len(ray.nodes()) == 1'", machine)
        assert sum("/raylet/raylet " in title for title in machine.titles()) == 1


def test_a_job_that_loses_its_first_node_goes_back_into_the_queue(site):
    site.run(f"sbatch --nodes=2 --exclude=host-2 {ROOT}/cluster/slurm.sh sh -c 'touch began; sleep 1000'")
    site.wait_until((site.folder / "began").exists)
    site.machines[1].power_off()
    site.run("scontrol update NodeName=host-3 State=DOWN Reason=silent")
    site.wait_until(lambda: "Restarts=1" in site.job())


def test_one_node_will_do_and_the_users_memory_setting_stands(site):
    site.run(f"sbatch --nodelist=host-3 --mem=1500 {ROOT}/cluster/slurm.sh ray status")
    site.wait_until(site.ended)
    assert "COMPLETED" in site.job() and "mem=1500M" in site.job(), site.job() + site.log()

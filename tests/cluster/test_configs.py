import json
import re
import runpy
import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml
from kubernetes_validate import ValidationError, validate
from ray.autoscaler._private.util import prepare_config, validate_config

from benchmarks.hosts import hosts, login_script
from benchmarks.scaling import KEEP_WORKERS

FOLDER = Path(__file__).parents[2] / "cluster"
KUBERNETES = "1.34"


@pytest.mark.parametrize("name", ["config.yaml", "aws.yaml"])
def test_config_passes_rays_validation_and_stays_closed(name):
    config = prepare_config(yaml.safe_load((FOLDER / name).read_text()))
    validate_config(config)
    assert config["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    with pytest.raises(Exception, match="token"):
        validate_config(config | {"auth_mode": "open"})


@pytest.mark.parametrize("name", ["config.yaml", "aws.yaml"])
def test_nodes_install_the_versions_of_this_machine(name):
    config, script = yaml.safe_load((FOLDER / name).read_text()), runpy.run_path(FOLDER / "pin_versions.py")
    (mounted,) = [at for at, own in config["file_mounts"].items() if FOLDER.parent / own == script["FILE"]]
    (install,) = [command for command in config["setup_commands"] if "pip install" in command]
    assert f"-c {mounted} " in install
    pins = script["pins"]().splitlines()
    assert {f"{package}=={version(package)}" for package in ("ray", "numpy", "zarr")} <= set(pins)
    assert all(re.fullmatch(r"[\w.-]+==[\w.!]+", pin) for pin in pins)


def test_every_cluster_keeps_its_workers_as_the_measured_one_does():
    for name in ("config.yaml", "aws.yaml"):
        config = yaml.safe_load((FOLDER / name).read_text())
        assert all(
            f"{KEEP_WORKERS} ray start" in config[f"{node}_start_ray_commands"][-1]
            for node in ("head", "worker")
        )
    assert f"export {KEEP_WORKERS}" in (FOLDER / "slurm.sh").read_text()


def test_kuberays_pods_are_valid_and_share_their_store():
    claim, cluster = yaml.safe_load_all((FOLDER / "kuberay.yaml").read_text())
    validate(claim, KUBERNETES, strict=True)
    assert claim["spec"]["accessModes"] == ["ReadWriteMany"] and cluster["spec"]["authOptions"] == {
        "mode": "token"
    }
    for group in (cluster["spec"]["headGroupSpec"], *cluster["spec"]["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}} | group["template"]
        validate(pod, KUBERNETES, strict=True)
        (container,), (volume,) = pod["spec"]["containers"], pod["spec"]["volumes"]
        assert volume["persistentVolumeClaim"]["claimName"] == claim["metadata"]["name"]
        assert KEEP_WORKERS in [f"{variable['name']}={variable['value']}" for variable in container["env"]]
    with pytest.raises(ValidationError):
        validate(pod | {"spec": pod["spec"] | {"volume": []}}, KUBERNETES, strict=True)


def test_on_aws_only_the_head_starts_instances_and_ray_opens_no_port():
    types = yaml.safe_load((FOLDER / "aws.yaml").read_text())["available_node_types"]
    head, worker = (types[name]["node_config"] for name in ("head", "spot"))
    assert head["SecurityGroupIds"] and head["SecurityGroupIds"] == worker["SecurityGroupIds"]
    assert head["IamInstanceProfile"] != worker["IamInstanceProfile"]
    of_head, of_worker = (
        set(
            re.findall(r"'(\w+:[A-Z]\w+)'", str(json.loads((FOLDER / f"aws-{role}-policy.json").read_text())))
        )
        for role in ("head", "worker")
    )
    assert {"ssm:GetParameters", "ec2:RunInstances", "iam:PassRole"} | of_worker <= of_head
    assert {action.partition(":")[0] for action in of_worker} == {"s3"}


def test_the_cluster_test_says_at_once_what_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(AssertionError, match="needs .*rsync"), hosts(tmp_path, 1):
        pass


def test_its_hosts_get_the_callers_arithmetic_settings_unchanged(monkeypatch):
    monkeypatch.setenv("OPENBLAS_ANY_SETTING", odd := "a b'$c")
    script = login_script() + 'printf %s "$OPENBLAS_ANY_SETTING"'
    assert subprocess.check_output(["/bin/sh", "-c", script], env={}, text=True) == odd

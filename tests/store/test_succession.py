"""A finished result and its successor, as plain xarray on S3 and the commands see them."""

import os

import pytest
import xarray
from cli.commands import replicates
from click.testing import CliRunner
from internals.store import fail_before_the_result
from toys import normal_model

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs

pytestmark = pytest.mark.usefixtures("inline")


def test_xarray_reads_the_result_that_stands_on_s3(bucket, monkeypatch):
    def sample(simulations):
        sizes = {"shard_size": 300, "chains": 2, "block_size": 2, "draws": 20, "warmup": 5}
        run = lf.sample(normal_model(), {"x": 1.0}, store=store, simulations=simulations, **sizes)
        return run.posterior["theta"].compute()

    def plain():
        server = {"endpoint_url": os.environ["AWS_ENDPOINT_URL"]}  # fsspec remembers an earlier test's
        return xarray.open_zarr(f"{store}/posterior", chunks=None, storage_options=server)["theta"]

    store = f"{bucket}/grown"
    first = sample(300)
    with monkeypatch.context() as patch, pytest.raises(lf.Error, match="planned"):
        fail_before_the_result(patch)
        sample(320)
    assert plain().equals(first) and lf.open_run(store).posterior["theta"].equals(first)
    assert sample(320).equals(plain()) and not plain().equals(first)


def test_status_names_an_unfinished_extension_and_resume_goes_on_with_it(tmp_path, monkeypatch):
    def command(line, program=lfgibbs):
        return CliRunner().invoke(program, line, catch_exceptions=False).stdout

    monkeypatch.chdir(tmp_path)
    command(f"--n 1 --sweeps 20 --samplers exact --store {tmp_path}/s", replicates)
    with monkeypatch.context() as patch, pytest.raises(lf.Error, match="planned"):
        fail_before_the_result(patch)
        command("resume s --draws 40")
    assert ": finished" in (status := command("status s")) and "40 draws is complete" in status
    command("resume s")
    assert lf.open_run("s/exact.zarr").info["draws"] == 40 and "is complete" not in command("status s")

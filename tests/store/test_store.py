"""Records, the lease and checkpoints, in a folder and on S3."""

import json
import shutil
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from internals.store import (
    Checkpoints,
    Draws,
    Grid,
    Records,
    RunStore,
    act_as_another_machine,
    beat_quickly,
    lease,
)
from toys import GROUPS, QUICK, Y, errors, group_model, group_posterior

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs
from lfgibbs_ray.store.backend import Address, Backend, Damaged

TESTS = Path(__file__).parents[1]


@pytest.fixture(params=["folder", "s3"])
def backend(request, tmp_path):
    root = tmp_path if request.param == "folder" else request.getfixturevalue("bucket")
    return Backend(Address.of(f"{root}/{uuid.uuid4().hex}"))


DTYPES = st.sampled_from(["f8", "f4", "i8", "u4", "?"])


@given(
    st.dictionaries(
        st.text(max_size=5),
        arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0, max_side=3)),
        max_size=4,
    )
)
def test_a_bundle_reads_back_as_it_was_written(tmp_path_factory, values):
    records = Records(Backend(Address.of(tmp_path_factory.mktemp("records"))))
    records.write_bundle("a", values, {"note": (1, np.float64(0.1), np.nan)})
    read, notes = records.read_bundle("a")
    assert notes["note"] == [1, 0.1, None] and list(read) == list(values)
    assert all(
        (read[n].dtype, read[n].shape, read[n].tobytes()) == (v.dtype, v.shape, v.tobytes())
        for n, v in values.items()
    )


@given(st.sampled_from(["c.0.0", "zarr.json"]), st.integers(0, 10_000), st.integers(0, 7), st.booleans())
def test_no_damage_to_a_record_is_read_as_other_data(tmp_path_factory, name, position, bit, cut):
    records = Records(Backend(Address.of(tmp_path_factory.mktemp("records"))))
    matrix = np.arange(12.0).reshape(4, 3)
    records.write("a", matrix, {"rows": 4})
    data = bytearray(records.backend.get(f"a/{name}"))
    data[position % len(data)] ^= 1 << bit
    records.backend.put(f"a/{name}", bytes(data[: position % len(data)] if cut else data))
    try:
        read, notes = records.read("a")
    except Damaged:
        assert records.verified_notes("a") is None
    else:
        assert np.array_equal(read, matrix) and notes == {"rows": 4}


def test_a_record_is_a_zarr_array_that_counts_once_its_mark_is_written(backend):
    records = Records(backend)
    backend.put("plans/0/c.0", b"left by a writer that died")
    assert records.names("plans") == ["0"] and records.notes("plans/0") is None
    records.write("plans/0", np.zeros(3), {"by": "first"})
    assert records.write("plans/0", np.ones(3), {"by": "second"}) == {"by": "first"}
    assert zarr.open_array(f"{backend.address}/plans/0", mode="r")[:].tolist() == [0, 0, 0]
    backend.delete("plans/0/c.0")
    with pytest.raises(Damaged):
        records.read("plans/0")


def test_of_many_claims_on_one_key_one_wins(backend):
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda n: backend.put_new("key", bytes([n])), range(8)))
    assert sum(won) == 1 and backend.get("key") == bytes([won.index(True)])


def test_a_writer_elsewhere_blocks_only_while_its_heart_beats(backend, monkeypatch):
    beat_quickly(monkeypatch)
    with lease.lease(backend) as (number, _):
        holder = backend.get_json(f"writers/{number}.json")
        act_as_another_machine(monkeypatch)
        with pytest.raises(lf.Error, match="Another writer"), lease.lease(backend):
            pass
    backend.put_json(
        f"writers/{number}.json", holder | {"beat": time.time() + 999, "token": "its own"}
    )  # as if it had died, its clock fast
    with lease.lease(backend) as (successor, _):
        assert successor == number + 1


def test_an_actor_that_was_cut_off_cannot_damage_the_store(backend):
    grid, output = Grid(1, 1, False, 1, 1, 4, 1), {"name": "a", "dims": [], "shape": [], "integer": False}
    values = np.arange(8.0).reshape(1, 8, 1)

    def actor(writer):
        return Checkpoints(RunStore(backend.address, writer), Draws(backend, "posterior", grid), 0, 0)

    def save(checkpoints, sweep):
        start = (sweep - 1) // 4 * 4
        checkpoints.save(
            sweep,
            {"state": np.array(sweep)},
            {},
            start,
            {"a": values[:, start:sweep]} if sweep % 4 == 0 else None,
        )

    with lease.lease(backend) as writer:
        Draws(backend, "posterior", grid).prepare([output], {}, 8, {})
        ghost, replacement = actor(writer), actor(writer)
        for who, sweep in (
            (ghost, 2),
            (replacement, 4),
            (replacement, 6),
            (replacement, 8),
            (ghost, 3),
            (ghost, 4),
            (ghost, 6),
        ):
            save(who, sweep)
    with lease.lease(backend) as later:
        with pytest.raises(lf.Error, match="taken over"):
            save(ghost, 8)
        assert actor(later).audit(["a"])["sweep"] == 8
    assert np.array_equal(Draws(backend, "posterior", grid).read("a", range(8), range(1)), values)


@pytest.mark.slow
def test_a_run_and_a_resume_on_s3(bucket, tmp_path):
    """In a process of its own, whose Ray workers inherit the credentials."""
    code = f"""
import sys
sys.path.insert(0, {str(TESTS)!r})
import lfgibbs_ray as lf
from lfgibbs_ray.store.backend import Address, Backend
from toys import GROUPS, QUICK, Y, group_model
with lf.ray_session(cpus=2):
    for store, draws in (("{bucket}/run", 20), ("{bucket}/run", 60), ("local", 60)):
        QUICK.update(draws=draws, shard_size=250)
        lf.sample(group_model(), Y, store=store, updates=GROUPS, **QUICK)
        if draws == 20:
            Backend(Address.of(store)).delete("posterior/mu/c.0.0")
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=300)
    assert lf.open_run(f"{bucket}/run").posterior.equals(lf.open_run(tmp_path / "local").posterior)
    with pytest.raises(lf.Error, match="no store at|cannot be used"):
        lf.open_run("s3://absent/run")


@pytest.fixture
def version_1(tmp_path):
    shutil.unpack_archive(TESTS / "store/format-1.zip", tmp_path / "store")
    return tmp_path / "store"


def test_a_store_of_format_1_opens_whole(version_1):
    run, expected = lf.open_run(version_1), json.loads((TESTS / "store/format-1.json").read_text())
    assert run.finished and run.warnings == expected["warnings"] and run.plan == expected["plan"]
    assert run.posterior["level"].values[:, -1].tolist() == expected["last draws"]
    assert run.summary()["mean"].tolist() == expected["means"]
    assert run.simulations()["y"].shape == (200, 3) and run.fit("level")["coefficients"].shape == (3, 1)


@pytest.mark.usefixtures("inline")
def test_a_store_of_format_1_resumes(version_1):
    before = lf.open_run(version_1).posterior.compute()
    run = lf.sample(
        group_model(["a", "b", "c"]),
        Y,
        store=version_1,
        updates=GROUPS,
        **QUICK | {"simulations": 200, "shard_size": 100, "draws": 30},
    )
    assert run.posterior.sizes["draw"] == 30 and run.posterior.isel(draw=slice(20)).equals(before)


@pytest.mark.usefixtures("inline")
@pytest.mark.parametrize("lost", [(), ("fits", "surveys", "checkpoints", "summaries", "results")])
def test_an_automatic_store_of_format_1_resumes_with_its_own_plan(tmp_path, lost):
    """Its plan has no `statistics`, and its fits' notes have no `close_range`."""
    shutil.unpack_archive(TESTS / "store/format-1-automatic.zip", store := tmp_path / "store")
    before = lf.open_run(store).posterior.compute()
    CliRunner().invoke(lfgibbs, ["report", str(store), f"--output={tmp_path}/page"], catch_exceptions=False)
    assert "Verdict" in (tmp_path / "page").read_text(encoding="utf-8")
    for group in lost:
        shutil.rmtree(store / group)
    run = lf.sample(
        group_model(), Y, store=store, **QUICK | {"simulations": 400, "shard_size": 200, "draws": 300}
    )
    assert lost or run.posterior.isel(draw=slice(20)).equals(before)
    assert errors(run.summary(), *group_posterior(Y["y"]), 3 * 400) < 4

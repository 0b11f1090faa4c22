"""What the commands do with a store that someone else has sent."""

import os
import pty
import shutil
import sys

import pytest
from click.testing import CliRunner
from internals.store import forged_manifest, save_a_figure

import lfgibbs_ray as lf
from lfgibbs_ray.cli.main import lfgibbs

MODEL = """
from scipy import stats
import lfgibbs_ray as lf

open(__file__ + ".ran", "w").close()
model = lf.Model({"epoch": stats.norm(2459000.5, 1e-3)}, lambda rng, epoch: {"x": rng.normal(epoch, 1e-3)})
observed, updates = {"x": 2459000.501}, [lf.Regression("epoch", ["x"])]
"""


def invoke(*arguments):
    return CliRunner().invoke(lfgibbs, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def original(inline, tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    (folder / "epoch.py").write_text(MODEL)
    invoke("run", folder / "epoch.py", "--store", folder / "store", "--simulations", 100, "--draws", 20)
    return folder / "store"


@pytest.fixture
def store(original, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(original, tmp_path / "store")


def forge(store, flags, **metadata):
    with forged_manifest(store) as manifest:
        manifest["metadata"]["flags"] |= flags
        manifest["metadata"] |= metadata


@pytest.fixture
def ran(store):
    (store / "sent.py").write_text(MODEL)
    forge(store, {"model_file": str(store / "sent.py")})
    return store / "sent.py.ran"


def test_ones_own_store_resumes_unasked_wherever_it_is_moved(store, tmp_path, monkeypatch):
    assert invoke("resume", store).exit_code == 0
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "someone else"))
    with pytest.raises(lf.Error, match="--trust"):
        invoke("resume", store)


def test_a_strangers_code_runs_only_with_consent(store, ran):
    assert f"{str(store / 'sent.py')!r} (inside the store)" in invoke("status", store).stdout
    with pytest.raises(lf.Error, match="sent.py.*--trust"):
        invoke("resume", store)
    assert not ran.exists()
    assert invoke("resume", store, "--trust").exit_code == 0 and ran.exists()
    assert invoke("resume", store).exit_code == 0
    (store / "sent.py").write_text(MODEL + "# sent again")
    with pytest.raises(lf.Error, match="--trust"):
        invoke("resume", store)


def test_on_a_terminal_it_asks(store, ran, monkeypatch):
    keyboard, terminal = pty.openpty()
    with open(terminal) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        os.write(keyboard, b"\n")
        with pytest.raises(lf.Error, match="Nothing was run"):
            lfgibbs(["resume", str(store)], standalone_mode=False)
        assert not ran.exists()
        os.write(keyboard, b"y\n")
        lfgibbs(["resume", str(store)], standalone_mode=False)
    os.close(keyboard)
    assert ran.exists()


@pytest.mark.parametrize(
    "flags",
    [{"json_file": "thesis"}, {"address": "inline"}, {"other": 1}, {"draws": "x"}, {"model_file": None}],
)
def test_only_flags_that_a_command_stores_are_passed_on(store, flags):
    forge(store, flags)
    with pytest.raises(lf.Error, match=next(iter(flags))):
        invoke("resume", store, "--trust")
    assert os.listdir() == ["store"]


def test_a_strangers_study_chooses_no_folder_outside_itself(store, tmp_path, monkeypatch):

    seen, mixture = [], lfgibbs.commands["mixture"]
    monkeypatch.setattr(mixture, "callback", lambda **flags: seen.append((flags, os.getcwd())))
    forge(store, {}, command="mixture", folder=str(store))
    with forged_manifest(store) as manifest:
        manifest["metadata"]["flags"] = {"figures": str(tmp_path / "thesis")}
    with pytest.raises(lf.Error, match="writes beside it"):
        invoke("resume", store)
    (tmp_path / "study").mkdir()
    store.rename(tmp_path / "study/full.zarr")
    invoke("resume", tmp_path / "study")
    assert [(flags["figures"], folder) for flags, folder in seen] == [(None, str(tmp_path))]


def test_nothing_is_written_through_a_link_in_a_store(store, tmp_path):
    (thesis := tmp_path / "thesis").write_text("mine")
    for name in ("report.html", "plot.png"):
        (store / name).symlink_to(thesis)
    (store / "figures").symlink_to(tmp_path)
    for arguments in (
        ["report", store, "-o", store / "report.html"],
        ["summary", store, "--json", store / "figures/thesis"],
        ["state-space", "--synthetic", "--days", 21, "--store", store],
    ):
        with pytest.raises(lf.Error, match="is a link"):
            invoke(*arguments)
    invoke("report", store)
    save_a_figure(store, "plot.png")
    page = (store / "report.html").read_text()
    assert thesis.read_text() == "mine" and page.count("<td>2459000.") == 3


def test_stored_text_cannot_command_the_terminal(store):
    with forged_manifest(store) as manifest:
        manifest["outputs"][0]["name"] = manifest["metadata"]["flags"]["model_file"] = "\x1b]0;x\x07"
    for command in (["status"], ["summary"], ["summary", "--csv"]):
        output = invoke(*command, store).output
        assert "\x1b" not in output and r"\x1b]0;x\x07" in output


def test_a_summary_tells_an_intervals_ends_apart_and_csv_quotes_text(store):
    row = lf.open_run(store).summary().loc["epoch"]
    _, mean, _, low, high, *_ = invoke("summary", store).stdout.splitlines()[-1].split()
    for text, name in ((mean, "mean"), (low, "low"), (high, "high")):
        assert abs(float(text) - row[name]) < row["sd"] / 10
    assert invoke("summary", store, "--csv").stdout.splitlines()[1].startswith(f'"epoch",{row["mean"]},')

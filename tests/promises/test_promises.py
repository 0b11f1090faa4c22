"""Programs written against a release keep working, and its stores open whole and resume.

The folders in `releases/` are the list of releases. docs/releases.md says how to add one.
"""

import json
import shutil
from pathlib import Path

import click
import pytest
from promises import views
from promises.interface import arguments_of, breaks, command_interface, interface
from promises.programs import PROGRAMS, STORE

import lfgibbs_ray as lf

RELEASES = sorted(path for path in (Path(__file__).parent / "releases").iterdir() if path.is_dir())
STORES = [path for release in RELEASES for path in sorted(release.glob("*.zip"))]
pytestmark = pytest.mark.usefixtures("inline")


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    def into_the_current_folder(archive):
        shutil.unpack_archive(archive, tmp_path)
        return json.loads((tmp_path / "expected.json").read_text())

    monkeypatch.chdir(tmp_path)
    return into_the_current_folder


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_releases_names_arguments_and_flags_stand(release):
    old = json.loads((release / "interface.json").read_text())
    scripts = [
        path for path in (Path(__file__).parents[2] / "scripts").iterdir() if f"scripts/{path.name}" in old
    ]
    new = interface(scripts)
    assert breaks(old, new) == []
    for label in ("lf.sample", "lf.Run.summary", "lf.state_space().run", "lfgibbs run", "scripts/faults.py"):
        assert breaks(old, {key: new[key] for key in new if key != label}) == [f"{label} is gone"]


@pytest.mark.parametrize("archive", STORES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_releases_store_opens_whole_and_resumes_to_its_draws(archive, unpack):
    expected = unpack(archive)
    assert views.losses(expected["opened"], views.opened()) == []
    simulated = {path: path.stat().st_mtime_ns for path in Path(STORE).glob("simulations/*/zarr.json")}
    assert views.losses(expected["resumed"], views.resumed(PROGRAMS[archive.stem])) == []
    assert simulated and simulated == {path: path.stat().st_mtime_ns for path in simulated}


def test_every_program_has_a_store():
    assert {archive.stem for archive in STORES} == set(PROGRAMS)


def test_a_resume_that_reads_a_checkpoint_wrongly_is_noticed(unpack, monkeypatch):
    from lfgibbs_ray.pipeline.chains import Block

    def one_number_ahead(block, *saved, restore=Block._restore):
        restore(block, *saved)
        block.rng.random()

    monkeypatch.setattr(Block, "_restore", one_number_ahead)
    expected = unpack(RELEASES[0] / "stopped_sampling.zip")["resumed"]
    assert "/posterior/mu/values" in views.losses(expected, views.resumed(PROGRAMS["stopped_sampling"]))


def test_a_lost_column_or_key_is_noticed(unpack, monkeypatch):
    expected, summary, info = unpack(RELEASES[0] / "rounds.zip")["opened"], lf.Run.summary, lf.Run.info.fget
    monkeypatch.setattr(lf.Run, "summary", lambda run: summary(run).rename(columns={"ess": "ess_bulk"}))
    monkeypatch.setattr(lf.Run, "info", property(lambda run: info(run) | {"simulations": {"run": 300}}))
    assert views.losses(expected, views.opened()) == ["/summary/columns/ess", "/info/simulations/failed"]


@pytest.mark.parametrize(
    ("later", "fault"),
    [
        (lambda a, b=1, *, c=None: 0, None),
        (lambda a=0, b=None, new=2, *, newer=3, c=None: 0, None),
        (lambda a, *, c=None: 0, "b is gone"),
        (lambda a, b=2, *, c=None: 0, "b changed its default"),
        (lambda a, b=1, *, c=1: 0, "c changed its default"),
        (lambda a, b, *, c=None: 0, "b is now required"),
        (lambda a, *, b=1, c=None: 0, "b changed its kind"),
        (lambda a, new=2, b=1, *, c=None: 0, "the order changed"),
        (lambda a, b=1, *, c=None, new: 0, "new is new and required"),
    ],
)
def test_what_breaks_a_signature(later, fault):
    old, new = ({"f": arguments_of(function)} for function in (lambda a, b=1, *, c=None: 0, later))
    assert breaks(old, new) == ([f"f: {fault}"] if fault else [])


@pytest.mark.parametrize(
    ("earlier", "later", "fault"),
    [
        ({"type": click.Choice("ab")}, {"type": click.Choice("abc")}, None),
        ({"type": click.IntRange(1), "default": 4}, {"type": int}, None),
        ({"type": click.Choice("ab")}, {"type": click.Choice("ac")}, "lost a choice"),
        ({"type": int}, {"type": click.IntRange(0)}, "takes a narrower range"),
        ({"type": float}, {"type": int}, "changed its type"),
        ({"multiple": True}, {}, "changed its values"),
        ({"default": 1}, {"default": 2}, "changed its default"),
    ],
)
def test_what_breaks_a_flag(earlier, later, fault):
    commands = (click.Command("c", params=[click.Option(["--x"], **own)]) for own in (earlier, later))
    old, new = (command_interface("c", command) for command in commands)
    assert breaks(old, new) == ([f"c: --x {fault}"] if fault else [])

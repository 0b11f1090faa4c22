"""Programs written against a release keep working.

The folders in `releases/` are the list of releases. docs/releases.md says how to add one.
"""

import json
from pathlib import Path

import click
import pytest
from promises.interface import arguments_of, breaks, command_interface, interface

RELEASES = sorted(path for path in (Path(__file__).parent / "releases").iterdir() if path.is_dir())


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

"""What scripts/record_release.py runs, with a release as the lfgibbs_ray that is imported."""

import json
import socket
import sys
import tempfile
import zipfile
import zlib
from contextlib import chdir
from pathlib import Path

from promises import views
from promises.interface import interface
from promises.programs import PROGRAMS, begin
from promises.stopping import STORE

import lfgibbs_ray as lf


def _make_paths_relative(folder):
    """A command keeps its folder and files in the manifest, which has a checksum."""
    for path in Path(STORE).rglob("*.json"):
        if str(folder) in (text := path.read_text()):
            document = json.loads(text.replace(f"{folder}/", "").replace(str(folder), "."))
            if header := document.get("attributes", {}).get("lfgibbs_ray", {}):
                header["checksum"] = zlib.crc32(json.dumps(header["manifest"], sort_keys=True).encode())
            path.write_text(json.dumps(document))


def _rename_host():
    """A store notes each kind of machine that worked on it, with the name of one."""
    for path in Path().glob("*.zarr/writers/machine-*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"host": "recording-host"}))


def _record_store(program, target):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        begin(program)
        _make_paths_relative(Path.cwd())
        _rename_host()
        paths = sorted(Path().glob("*.zarr/**/*"))  # a store that borrows needs its lender
        files = {str(path): path.read_bytes() for path in paths if path.is_file()}
        # The release itself reads and resumes what is kept, which shows that it is still valid.
        expected = {"opened": views.condensed(views.opened()), "resumed": views.resumed(program)}
        files["expected.json"] = json.dumps(expected).encode()
    private = (tempfile.gettempdir(), str(Path.home()), sys.prefix, f'"{socket.gethostname()}"')
    with zipfile.ZipFile(target, "w") as archive:
        for name, content in files.items():
            assert not any(text.encode() in content for text in private), f"{name} names this machine"
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def record(source, target):
    assert Path(lf.__file__).is_relative_to(source), f"{lf.__file__} is not the release"
    described = interface(sorted(path for path in (source / "scripts").iterdir() if path.is_file()))
    lines = (f"{json.dumps(label)}: {json.dumps(arguments)}" for label, arguments in described.items())
    (target / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with lf.ray_session(cpus=2, address="local"):
        for name, program in PROGRAMS.items():
            print(f"Recording {name}", file=sys.stderr)
            _record_store(program, target / f"{name}.zip")


if __name__ == "__main__":
    record(*map(Path, sys.argv[1:]))

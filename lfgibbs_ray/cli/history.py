"""The commands that this user has given on this machine.

A store can claim anything, so the proof that its command is the user's own is kept outside it: an
empty file in the user's settings folder, named by the command's digest.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import click


def model_file(metadata: dict[str, Any]) -> str | None:
    """The code that resuming would run."""
    flags = metadata.get("flags")
    file = flags.get("model_file") if metadata.get("command") == "run" and isinstance(flags, dict) else None
    return file if isinstance(file, str) and "\0" not in file else None


def lies_in(file: str, store: str) -> bool:
    return any(Path(form(file)).is_relative_to(form(store)) for form in (os.path.abspath, os.path.realpath))


def _entry(metadata: dict[str, Any], store: str) -> Path:
    from lfgibbs_ray.store.codec import jsonable

    command = [metadata.get(name) for name in ("command", "flags", "folder")]
    if (file := model_file(metadata)) and lies_in(file, store):
        # Code in a store is replaced along with it.
        command += [os.stat(file).st_ctime_ns, hashlib.sha256(Path(file).read_bytes()).hexdigest()]
    digest = hashlib.sha256(json.dumps(jsonable(command), sort_keys=True).encode()).hexdigest()
    if not (folder := Path(click.get_app_dir("lfgibbs"))).is_absolute():
        raise FileNotFoundError("this user has no home")
    return folder / "commands" / digest


def remember(metadata: dict[str, Any], store: str) -> None:
    with suppress(OSError):  # with no writable home, `resume` asks
        entry = _entry(metadata, store)
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        entry.touch()


def is_own(metadata: dict[str, Any], store: str) -> bool:
    try:
        return _entry(metadata, store).exists()
    except OSError:
        return False

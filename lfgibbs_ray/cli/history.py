"""This module remembers which commands the user has given on this machine, so that `resume` can trust them.

A store can claim anything, so the proof is kept outside it. It is an empty file in the user's settings
folder, named by the command's digest.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import click


def model_file(metadata: dict[str, Any]) -> str | None:
    """Return the path of the code that resuming would run, if there is any."""
    flags = metadata.get("flags")
    file = flags.get("model_file") if metadata.get("command") == "run" and isinstance(flags, dict) else None
    return file if isinstance(file, str) and "\0" not in file else None


def lies_in(file: str, store: str) -> bool:
    return any(Path(form(file)).is_relative_to(form(store)) for form in (os.path.abspath, os.path.realpath))


def _entry(metadata: dict[str, Any], store: str) -> Path:
    from lfgibbs_ray.store.codec import jsonable

    command = [metadata.get(name) for name in ("command", "flags", "folder")]
    if (file := model_file(metadata)) and lies_in(file, store):
        # Whoever replaces the store replaces this code too, so its contents count.
        command += [os.stat(file).st_ctime_ns, hashlib.sha256(Path(file).read_bytes()).hexdigest()]
    digest = hashlib.sha256(json.dumps(jsonable(command), sort_keys=True).encode()).hexdigest()
    if not (folder := Path(click.get_app_dir("lfgibbs"))).is_absolute():
        raise FileNotFoundError("this user has no home")
    return folder / "commands" / digest


def remember(metadata: dict[str, Any], store: str) -> None:
    with suppress(OSError):  # With no writable home, `resume` will ask for consent.
        entry = _entry(metadata, store)
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        entry.touch()


def is_remembered(metadata: dict[str, Any], store: str) -> bool:
    try:
        return _entry(metadata, store).exists()
    except OSError:
        return False

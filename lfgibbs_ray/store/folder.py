"""This module keeps a store's keys as files.

The folder's own path may be a link, but no link inside the folder is followed.
"""

import asyncio
import os
import re
import stat
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from lfgibbs_ray.errors import Error

T = TypeVar("T")
UNFINISHED = re.compile(r".*\.[0-9a-f]{32}\.partial")  # A writer that was killed leaves such files.
_JUNCTION = 0xA0000003  # A junction is Windows' other kind of link to a folder.
_IN_USE = (5, 32, 33)  # These are Windows' codes for denied access, a sharing violation and a lock violation.
# These seconds add up to about four, which outlasts a reader or a virus scanner that has the file open.
_PAUSES = (0.001, 0.005, 0.02, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0)


def _once_free(action: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Run a file operation, and try again while Windows says that the file is in use.

    Windows refuses to replace or delete a file that a reader or a virus scanner has open. It also refuses to
    open one that is being replaced, and Python gives that error no Windows code.
    """
    for pause in _PAUSES:
        try:
            return action(*arguments, **options)
        except OSError as error:
            denied_on_windows = sys.platform == "win32" and isinstance(error, PermissionError)
            if not denied_on_windows and getattr(error, "winerror", None) not in _IN_USE:
                raise
        time.sleep(pause)
    return action(*arguments, **options)


def is_link(path: Path) -> bool:
    """Return whether the path is a link. Devices and pipes count, since they too lead elsewhere."""
    try:
        status = path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    plain = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
    return not plain or getattr(status, "st_reparse_tag", 0) == _JUNCTION


def refuse_link(path: Path) -> None:
    if is_link(path):
        raise Error(
            f"{path} is a link or a special file, and none is followed inside a store. Remove it, or put "
            "a copy of what it leads to in its place."
        )


def _replace(written: Path, path: Path) -> None:
    _once_free(os.replace, written, path)


def _create(written: Path, path: Path) -> None:
    try:
        os.link(written, path)
    except FileExistsError:
        raise
    except OSError:  # exFAT and many SMB mounts have no hard links, so the name is reserved first.
        _once_free(path.touch, exist_ok=False)
        _replace(written, path)


def write_file(
    path: Path, data: bytes, move: Callable[[Path, Path], None] = _replace, *, durable: bool = False
) -> None:
    """Write atomically. The file replaces any link at `path`, and the link's target is left alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    written = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with written.open("xb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())  # Windows can do this only while the file is open for writing.
        move(written, path)
    finally:
        with suppress(OSError):  # A leftover does no harm, and must not hide how the write went.
            _once_free(written.unlink)


class Folder:
    def __init__(self, root: str) -> None:
        self.root = Path(root)

    def path(self, key: str) -> Path:
        path = self.root
        for name in filter(None, key.split("/")):
            refuse_link(path := path / name)
        return path

    async def get(self, key: str) -> bytes | None:
        path = self.path(key)
        try:
            return None if path.is_dir() else await asyncio.to_thread(_once_free, path.read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None

    async def put(self, key: str, data: bytes, *, durable: bool = False) -> None:
        await asyncio.to_thread(write_file, self.path(key), data, durable=durable)

    async def create(self, key: str, data: bytes) -> None:
        with suppress(FileExistsError):
            await asyncio.to_thread(write_file, self.path(key), data, _create)

    async def children(self, prefix: str, *, links: bool) -> list[str]:
        try:
            with os.scandir(self.path(prefix)) as entries:
                return [entry.name for entry in entries if links or not entry.is_symlink()]
        except (FileNotFoundError, NotADirectoryError):
            return []

    async def delete(self, key: str) -> None:
        """Delete a file, or a folder that is empty."""
        path = self.path(key)
        if path.is_dir():
            with suppress(OSError):
                await asyncio.to_thread(_once_free, path.rmdir)
        else:
            with suppress(FileNotFoundError, NotADirectoryError):
                await asyncio.to_thread(_once_free, path.unlink)

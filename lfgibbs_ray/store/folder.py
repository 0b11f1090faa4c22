"""Keys as files. The folder's own path may be a link, but no link inside it is followed."""

import asyncio
import os
import re
import stat
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from lfgibbs_ray.errors import Error

UNFINISHED = re.compile(r".*\.[0-9a-f]{32}\.partial")  # what a writer that was killed leaves
_JUNCTION = 0xA0000003  # Windows' other kind of link to a folder


def is_link(path: Path) -> bool:
    """Devices and pipes count, since they too lead elsewhere."""
    try:
        found = path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    plain = stat.S_ISREG(found.st_mode) or stat.S_ISDIR(found.st_mode)
    return not plain or getattr(found, "st_reparse_tag", 0) == _JUNCTION


def refuse_link(path: Path) -> None:
    if is_link(path):
        raise Error(
            f"{path} is a link or a special file, and none is followed inside a store. Remove it, or put "
            "a copy of what it leads to in its place."
        )


def _create(written: Path, path: Path) -> None:
    try:
        os.link(written, path)
    except FileExistsError:
        raise
    except OSError:  # exFAT and many SMB mounts have no hard links, so the name is reserved first
        path.touch(exist_ok=False)
        os.replace(written, path)


def write_file(
    path: Path, data: bytes, move: Callable[[Path, Path], None] = os.replace, *, durable: bool = False
) -> None:
    """Atomic. It takes the place of a link at `path`, and leaves the link's target alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    written = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with written.open("xb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())  # Windows can do this only while the file is open for writing
        move(written, path)
    finally:
        written.unlink(missing_ok=True)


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
            return None if path.is_dir() else await asyncio.to_thread(path.read_bytes)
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
        """A file, or a folder that is empty."""
        path = self.path(key)
        if path.is_dir():
            with suppress(OSError):
                path.rmdir()
        else:
            with suppress(FileNotFoundError, NotADirectoryError):
                path.unlink()

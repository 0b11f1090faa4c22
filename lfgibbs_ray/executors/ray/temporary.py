"""A socket's path must be short, so this module finds a suitable folder for an embedded Ray's files."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lfgibbs_ray.errors import Error

# A socket's path must be ASCII, and may have 103 bytes on macOS and 107 on Linux. Ray adds up to 68.
_LONGEST_PATH = 35
_SHORT_PLACES = ("/tmp", "/var/tmp", "/dev/shm")


def _writable(folder: str) -> bool:
    with suppress(OSError):
        os.makedirs(folder, exist_ok=True)
    return os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)


def _new_short_folder(wanted: str) -> tempfile.TemporaryDirectory[str]:
    for place in _SHORT_PLACES:
        with suppress(OSError):
            return tempfile.TemporaryDirectory(prefix="lfgibbs-", dir=place, ignore_cleanup_errors=True)
    raise Error(
        f"Ray cannot keep its sockets in {wanted!r}, and none of {', '.join(_SHORT_PLACES)} can be written. "
        f"Set RAY_TMPDIR to a writable folder whose path has at most {_LONGEST_PATH} ASCII characters."
    )


@contextmanager
def temporary_folder() -> Iterator[tuple[str, str | None]]:
    """Yield a value for RAY_TMPDIR, and the scratch folder that was made for it, if any.

    A path that does not suit Ray gets a short link, so the files still go to the disk that the user chose.
    """
    from ray._common.utils import get_default_system_temp_dir

    wanted = os.path.abspath(get_default_system_temp_dir() or _SHORT_PLACES[0])
    writable = _writable(wanted)
    if writable and wanted.isascii() and len(wanted) <= _LONGEST_PATH:
        yield wanted, None
        return
    with _new_short_folder(wanted) as scratch:
        if writable:
            os.symlink(wanted, os.path.join(scratch, "tmp"))
        yield os.path.join(scratch, "tmp"), scratch

"""Some disks cannot hold every name, so this module chooses a folder for each variable and dimension.

The folder has the variable's name where every disk allows that, and a substitute otherwise.
"""

import hashlib
import re
import unicodedata
from collections.abc import Collection, Iterable

from lfgibbs_ray.store.documents import MARK

_WINDOWS_FORBIDS = re.compile(
    r'.*[<>:"|?*].*|.*[. ]|(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?', re.IGNORECASE
)


def _folded(name: str) -> str:
    """Return a form that is equal for names that macOS or Windows takes for the same."""
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).upper().casefold())


def substitute(name: str) -> str:
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{re.sub('[^A-Za-z0-9]', '_', name).strip('_')[:40] or 'x'}_{digest}"


def existing_folder(name: str, present: Collection[str]) -> str | None:
    """Find a name's folder in the listing, since a disk that ignores case would open `r` for `R`."""
    if substitute(name) in present:
        return substitute(name)
    # HFS+ stores names as NFD.
    return name if name in present or unicodedata.normalize("NFD", name) in present else None


def choose_folders(names: Iterable[str], present: Collection[str]) -> dict[str, str]:
    """Return each name's folder.

    An existing array stays where it is. Of new names that differ only in case, the lower-case one is used
    unchanged.
    """
    existing = {name: existing_folder(name, present) for name in names}
    folders = {name: folder for name, folder in existing.items() if folder}
    taken = {MARK, *map(_folded, folders.values())}
    for name in sorted(existing.keys() - folders.keys(), key=lambda name: (name != _folded(name), name)):
        unfit = _folded(name) in taken or _WINDOWS_FORBIDS.fullmatch(name)
        folders[name] = substitute(name) if unfit else name
        taken.add(_folded(folders[name]))
    return folders

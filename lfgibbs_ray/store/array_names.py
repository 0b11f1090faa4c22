"""The folder of each variable and dimension: its own name, unless some disk could not hold that."""

import hashlib
import re
import unicodedata
from collections.abc import Collection, Iterable

from lfgibbs_ray.store.documents import MARK

_WINDOWS_FORBIDS = re.compile(
    r'.*[<>:"|?*].*|.*[. ]|(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\..*)?', re.IGNORECASE
)


def _folded(name: str) -> str:
    """Equal for names that macOS or Windows takes for the same."""
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).upper().casefold())


def substitute(name: str) -> str:
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{re.sub('[^A-Za-z0-9]', '_', name).strip('_')[:40] or 'x'}_{digest}"


def existing_folder(name: str, present: Collection[str]) -> str | None:
    """By the listing, since a disk that ignores case would open `r` when asked for `R`."""
    if substitute(name) in present:
        return substitute(name)
    return name if name in present or unicodedata.normalize("NFD", name) in present else None  # HFS+ is NFD


def choose_folders(names: Iterable[str], present: Collection[str]) -> dict[str, str]:
    """An array stays where it is. Of new names that differ only in case, the lower case keeps its own."""
    found = {name: existing_folder(name, present) for name in names}
    folders = {name: folder for name, folder in found.items() if folder}
    taken = {MARK, *map(_folded, folders.values())}
    for name in sorted(found.keys() - folders.keys(), key=lambda name: (name != _folded(name), name)):
        unfit = _folded(name) in taken or _WINDOWS_FORBIDS.fullmatch(name)
        folders[name] = substitute(name) if unfit else name
        taken.add(_folded(folders[name]))
    return folders

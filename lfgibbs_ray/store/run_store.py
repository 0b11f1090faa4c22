"""This module opens one run's store: it reads and saves the manifest, and checks the right to write."""

import logging
import os
from pathlib import Path
from typing import Any

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.store import keys, lease
from lfgibbs_ray.store.backend import Address, Backend
from lfgibbs_ray.store.codec import jsonable
from lfgibbs_ray.store.documents import group_document, is_shape
from lfgibbs_ray.store.records import Records, json_bytes, json_checksum
from lfgibbs_ray.store.text import printable

FORMAT_VERSION = 1
RECORD_GROUPS = tuple(keys.RECORDS)
_ROOT, _COPY, _STATUS = "zarr.json", "inputs/manifest.json", "writers/status.json"
_OURS = "lfgibbs_ray"
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")  # File browsers leave these in empty folders.


def _document(manifest: Json) -> bytes:
    manifest = jsonable(manifest)
    section = {"format": FORMAT_VERSION, "manifest": manifest, "checksum": json_checksum(manifest)}
    return json_bytes(group_document({_OURS: section}))


def generation_of(manifest: Json) -> int:
    return manifest.get("generation", 0)


def is_finished(store: "RunStore", manifest: Json) -> bool:
    records = Records(store.backend, generation_of(manifest))
    return records.verified_notes(keys.result(manifest["settings"]["draws"])) is not None


def _well_formed(manifest: Any) -> bool:
    """Anyone can compute a checksum, so the parts that keys and sizes come from are checked too."""
    try:
        sizes = [size for name, size in manifest["grid"].items() if name != "ensemble"]
        runs = [manifest, manifest.get("successor", manifest)]
        counts = [r["settings"][name] for r in runs for name in ("simulations", "rounds", "chains", "draws")]
        return (
            all(isinstance(manifest[part], dict) for part in ("model", "coords", "versions"))
            and all(isinstance(run["metadata"], dict) for run in runs)
            and is_shape([*sizes, manifest["shard_rows"]], 1)
            and is_shape([*counts, generation_of(manifest)])
            and all(isinstance(out["name"], str) and is_shape(out["shape"]) for out in manifest["outputs"])
        )
    except (TypeError, KeyError, AttributeError):
        return False


def _warn_if_temporary(address: Address) -> None:
    """Warn of a store in a Ray job's working folder, which Ray deletes some time after the job."""
    if address.local and not address.outer:
        parts = Path(address.url).resolve().parts
        if ("runtime_resources", "working_dir_files") in zip(parts, parts[1:], strict=False):
            logging.getLogger("lfgibbs_ray").warning(
                "Warning: The store %s is in this Ray job's temporary working folder. Ray deletes that "
                "after the job, and other nodes cannot see it. To keep the run, give an s3:// URL or an "
                "absolute path on a shared disk as `store` or --store.",
                address,
            )


class RunStore:
    def __init__(self, address: Address, writer: tuple[int, str] | None = None, generation: int = 0) -> None:
        self.address, self.writer = address, writer
        self.backend = Backend(address)
        self.records = Records(self.backend, generation)

    def _our_section(self, key: str) -> Any:
        try:
            return self.backend.get_json(key)["attributes"][_OURS]
        except (TypeError, KeyError):
            return None

    def manifest(self) -> Json | None:
        """Return the manifest, or None if the place is empty. Anything but our store is an error."""
        if self.address.local and os.path.isfile(self.address.url):
            raise Error(f"{self.address} is a file, not a store. Choose another path.")
        copies = [stored for key in (_ROOT, _COPY) if isinstance(stored := self._our_section(key), dict)]
        for stored in copies:
            if stored.get("format") != FORMAT_VERSION:
                raise Error(
                    f"The store {self.address} has format version {stored.get('format')!r}, but this release "
                    f"reads version {FORMAT_VERSION}. Upgrade lfgibbs_ray to open it."
                )
            if stored.get("checksum") == json_checksum(stored.get("manifest")) and _well_formed(
                stored.get("manifest")
            ):
                return stored["manifest"]
        if copies:
            raise Error(
                f"Both copies of the manifest of {self.address} are damaged. Start again in a new store."
            )
        if contents := [name for name in self.backend.children("", links=True) if name not in _LITTER]:
            raise Error(
                f"{self.address} holds {listed(printable(contents), 3)} and is not an lfgibbs_ray store, so "
                "it is left alone. Choose a new or empty folder."
            )
        return None

    def existing_manifest(self) -> Json:
        if (manifest := self.manifest()) is None:
            raise Error(f"There is no store at {self.address}. Check the path.")
        return manifest

    def claim(self, manifest: Json) -> None:
        """Make an empty place our store, unless another writer just has."""
        _warn_if_temporary(self.address)
        self.backend.put_new(_ROOT, _document(manifest))

    def save_manifest(self, manifest: Json) -> None:
        """Save the manifest. It cannot be recomputed, so it is kept twice and forced to disk."""
        self.check_writer()
        groups = [self.records.path(group) for group in (*RECORD_GROUPS, "checkpoints")]
        for group in sorted({*groups, *(path.split("/")[0] for path in groups)}):
            self.backend.ensure_group(group)
        document = _document(manifest)
        for key in (_ROOT, _COPY):
            self.backend.put_durably(key, document)

    def check_writer(self) -> None:
        """Raise an error unless this writer still holds the store. Call this before every commit."""
        assert self.writer is not None
        if (current := lease.current_number(self.backend)) > self.writer[0]:
            raise Error(f"Another writer has taken over the store {self.address}, so this one stops.")
        if current < self.writer[0]:
            raise Error(
                f"The store {self.address} has gone, or this node cannot see it. Check that it is mounted."
            )

    def status(self) -> Json:
        status = self.backend.get_json(_STATUS)
        whole = isinstance(status, dict) and is_shape([status.get("done"), status.get("total")])
        return printable(status) if whole and "stage" in status else {}

    def save_status(self, status: Json) -> None:
        # There is no retry, since the next status will do as well.
        Backend(self.address, patience=0).put_json(_STATUS, status)

"""One run's store: its manifest, and the right to write to it."""

import os
from typing import Any

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.errors import Error, listed
from lfgibbs_ray.store import lease
from lfgibbs_ray.store.backend import Address, Backend
from lfgibbs_ray.store.codec import jsonable
from lfgibbs_ray.store.records import Records, json_bytes, json_checksum

FORMAT_VERSION = 1
RECORD_GROUPS = (
    "inputs",
    "simulations",
    "boxes",
    "plans",
    "fits",
    "surveys",
    "summaries",
    "results",
    "checks",
)
_ROOT, _COPY, _STATUS = "zarr.json", "inputs/manifest.json", "writers/status.json"
_OURS = "lfgibbs_ray"


def _document(manifest: Json) -> bytes:
    manifest = jsonable(manifest)
    own = {"format": FORMAT_VERSION, "manifest": manifest, "checksum": json_checksum(manifest)}
    return json_bytes({"zarr_format": 3, "node_type": "group", "attributes": {_OURS: own}})


class RunStore:
    def __init__(self, address: Address, writer: tuple[int, str] | None = None) -> None:
        self.address, self.writer = address, writer
        self.backend = Backend(address)
        self.records = Records(self.backend)

    def _own_part(self, key: str) -> Any:
        try:
            return self.backend.get_json(key)["attributes"][_OURS]
        except (TypeError, KeyError):
            return None

    def manifest(self) -> Json | None:
        """None where nothing is there yet. Anything else that is not our store is an error."""
        if self.address.local and os.path.isfile(self.address.url):
            raise Error(f"{self.address} is a file, not a store. Choose another path.")
        found = [own for key in (_ROOT, _COPY) if isinstance(own := self._own_part(key), dict)]
        for own in found:
            if own.get("format") != FORMAT_VERSION:
                raise Error(
                    f"The store {self.address} has format version {own.get('format')}, but this release "
                    f"reads version {FORMAT_VERSION}. Upgrade lfgibbs_ray to open it."
                )
            if own.get("checksum") == json_checksum(own.get("manifest")):
                return own["manifest"]
        if found:
            raise Error(
                f"Both copies of the manifest of {self.address} are damaged. Start again in a new store."
            )
        if contents := self.backend.children(""):
            raise Error(
                f"{self.address} holds {listed(contents, 3)} and is not an lfgibbs_ray store, so it is left "
                "alone. Choose a new or empty folder."
            )
        return None

    def existing_manifest(self) -> Json:
        if (manifest := self.manifest()) is None:
            raise Error(f"There is no store at {self.address}. Check the path.")
        return manifest

    def claim(self, manifest: Json) -> None:
        """Make an empty place our store, unless another writer just has."""
        self.backend.put_new(_ROOT, _document(manifest))

    def save_manifest(self, manifest: Json) -> None:
        """The one thing that cannot be recomputed, so it is kept twice and forced to disk."""
        self.check_writer()
        for group in (*RECORD_GROUPS, "checkpoints"):
            self.backend.ensure_group(group)
        document = _document(manifest)
        for key in (_ROOT, _COPY):
            if self.backend.get(key) != document:
                self.backend.put(key, document)
            self.backend.flush(key)

    def check_writer(self) -> None:
        """Call before every commit."""
        assert self.writer is not None
        if (current := lease.current_number(self.backend)) > self.writer[0]:
            raise Error(f"Another writer has taken over the store {self.address}, so this one stops.")
        if current < self.writer[0]:
            raise Error(
                f"The store {self.address} has gone, or this node cannot see it. Check that it is mounted."
            )

    def status(self) -> Json:
        return self.backend.get_json(_STATUS) or {}

    def save_status(self, status: Json) -> None:
        self.backend.put_json(_STATUS, status)

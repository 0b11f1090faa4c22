"""A run commits its work as records, so that an interruption leaves nothing half done.

A record is a Zarr array of one chunk. Its metadata is written last, and is the commit mark.
"""

import json
import math
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

from lfgibbs_ray.arrays import Array, Arrays, Json, checksum
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Backend, Damaged
from lfgibbs_ray.store.codec import jsonable
from lfgibbs_ray.store.documents import MARK, array_document, is_shape
from lfgibbs_ray.store.text import printable

_PLAIN_TYPE = re.compile(r"[<>|][biufcSUVMm][0-9]+(\[\w+\])?")  # These types hold no pointers.
_FOR_PEOPLE = ("results/", "checks/")  # These records' notes are printed, so their text is made safe.


def json_bytes(value: Any) -> bytes:
    return json.dumps(value, indent=1).encode()


def json_checksum(value: Any) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def _checksum(array: Array, notes: Json) -> int:
    return checksum([array]) ^ json_checksum([notes, array.shape, array.dtype.str])


def _unpacked(data: Array, index: Any) -> Arrays:
    """Return views of a bundle's arrays."""
    arrays, offset = {}, 0
    for name, dtype, shape in index:
        if not (_PLAIN_TYPE.fullmatch(dtype) and is_shape(shape)):
            raise ValueError("not a plain array")
        arrays[name] = np.frombuffer(data.data, dtype, math.prod(shape), offset).reshape(shape)
        offset += arrays[name].nbytes
    return arrays


class Records:
    def __init__(self, backend: Backend, generation: int = 0) -> None:
        self.backend, self.generation = backend, generation

    def path(self, key: str) -> str:
        return keys.in_generation(key, self.generation)

    def names(self, group: str) -> list[str]:
        """Name the records begun in a group. A record that was never finished has no notes."""
        return [name for name in self.backend.children(self.path(group)) if keys.is_named(group, name)]

    def keys_in(self, group: str) -> list[str]:
        held = [f"{group}/{name}" for name in self.names(group)]
        return [key for block in held for key in self.keys_in(block)] if group == "checkpoints" else held

    def is_marked(self, key: str) -> bool:
        """Return whether the record was committed, though it may have been damaged since."""
        return self.backend.get(f"{self.path(key)}/{MARK}") is not None

    def write(self, key: str, array: Array, notes: Json) -> Json:
        """Commit a record, unless another attempt at the same work already has. Return the stored notes."""
        if (existing := self.notes(key)) is not None:
            return existing
        notes, parts = jsonable(notes), {}  # type: ignore[var-annotated]
        zarr.create_array(
            MemoryStore(parts),
            data=array,
            chunks=tuple(max(length, 1) for length in array.shape),
            compressors=None,
            fill_value=np.nan if array.dtype.kind == "f" else 0,
            chunk_key_encoding={"name": "default", "separator": "."},
            attributes={"notes": notes, "checksum": _checksum(array, notes)},
            config={"write_empty_chunks": True},
        )
        for name in sorted(parts, key=lambda name: name == MARK):
            self.backend.put(f"{self.path(key)}/{name}", parts[name].to_bytes())
        return notes

    def notes(self, key: str) -> Json | None:
        """Return the record's notes, unverified, or None if nothing is committed."""
        try:
            return self.backend.get_json(f"{self.path(key)}/{MARK}")["attributes"]["notes"]
        except (TypeError, KeyError):
            return None

    def read(self, key: str) -> tuple[Array, Json]:
        """Return the verified array and its notes. The chunk is taken as plain bytes, so no codec runs."""
        path = self.path(key)
        document = array_document(self.backend.get(f"{path}/{MARK}"), of_draws=False)
        if document is None:
            raise Damaged.at(self.backend.address, path)
        chunk = self.backend.get(".".join([f"{path}/c", *"0" * len(document["shape"])]))
        try:
            array = np.frombuffer(chunk or b"", document["data_type"]).reshape(document["shape"]).copy()
            notes = document["attributes"]["notes"]
            if document["attributes"]["checksum"] != _checksum(array, notes):
                raise ValueError("the checksum differs")
            _unpacked(array, notes.get("arrays", []))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError) as error:
            raise Damaged.at(self.backend.address, path) from error
        return array, printable(notes) if key.startswith(_FOR_PEOPLE) else notes

    def write_bundle(self, key: str, arrays: Mapping[str, Array], notes: Json) -> Json:
        """Write several arrays as one record of bytes, so that they commit together."""
        index = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
        if any(array.dtype.hasobject for array in arrays.values()):
            raise TypeError("only plain numeric arrays can be stored")
        data = np.frombuffer(b"".join(array.tobytes() for array in arrays.values()), np.uint8)
        return self.write(key, data, {**notes, "arrays": [[name, *entry] for name, entry in index.items()]})

    def read_bundle(self, key: str) -> tuple[Arrays, Json]:
        data, notes = self.read(key)
        if "arrays" not in notes:
            raise Damaged.at(self.backend.address, self.path(key))
        return {name: array.copy() for name, array in _unpacked(data, notes["arrays"]).items()}, notes

    def verified_notes(self, key: str) -> Json | None:
        try:
            return self.read(key)[1]
        except Damaged:
            return None

    def delete(self, key: str) -> None:
        """Delete a record, starting with its commit mark. Other files in the record's folder stay."""
        path = self.path(key)
        files = filter(keys.RECORD_FILE.fullmatch, self.backend.children(path, unfinished=True))
        for name in (MARK, *files):
            self.backend.delete(f"{path}/{name}")
        # The path is a folder, not someone's file.
        if self.backend.address.local and self.backend.get(path) is None:
            self.backend.delete(path)

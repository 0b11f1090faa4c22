"""Records: Zarr arrays of one chunk, whose metadata is written last and is the commit mark."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from lfgibbs_ray.arrays import Array, Arrays, Json, checksum
from lfgibbs_ray.store.backend import Backend, Damaged
from lfgibbs_ray.store.codec import jsonable

_MARK = "zarr.json"


def json_bytes(value: Any) -> bytes:
    return json.dumps(value, indent=1).encode()


def json_checksum(value: Any) -> int:
    return zlib.crc32(json.dumps(value, sort_keys=True).encode())


def _checksum(array: Array, notes: Json) -> int:
    return checksum([array]) ^ json_checksum([notes, array.shape, array.dtype.str])


class Records:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def names(self, group: str) -> list[str]:
        """Of the records begun in a group. One that was never finished has no notes."""
        return [name for name in self.backend.children(group) if name != _MARK]

    def write(self, key: str, array: Array, notes: Json) -> Json:
        """Commit, unless another attempt at the same work already has. Returns the notes that count."""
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
        for name in sorted(parts, key=lambda name: name == _MARK):
            self.backend.put(f"{key}/{name}", parts[name].to_bytes())
        return notes

    def notes(self, key: str) -> Json | None:
        """Unverified, and None where nothing is committed."""
        try:
            return self.backend.get_json(f"{key}/{_MARK}")["attributes"]["notes"]
        except (TypeError, KeyError):
            return None

    def read(self, key: str) -> tuple[Array, Json]:
        # Fetching first keeps a failing connection apart from failing data.
        mark = self.backend.get(f"{key}/{_MARK}")
        try:
            chunk = ".".join(["c", *"0" * len(json.loads(mark or b"")["shape"])])
        except (ValueError, KeyError, TypeError) as error:
            raise Damaged.at(self.backend.address, key) from error
        fetched = {_MARK: mark, chunk: self.backend.get(f"{key}/{chunk}")}
        buffer = default_buffer_prototype().buffer
        try:
            parts = {name: buffer.from_bytes(data) for name, data in fetched.items() if data is not None}
            stored = zarr.open_array(MemoryStore(parts), mode="r", zarr_format=3)
            array, notes = np.asarray(stored[...]), stored.attrs["notes"]
            intact = stored.attrs["checksum"] == _checksum(array, notes)  # type: ignore[arg-type]
        except Exception as error:
            raise Damaged.at(self.backend.address, key) from error
        if not intact:
            raise Damaged.at(self.backend.address, key)
        return array, notes  # type: ignore[return-value]

    def write_bundle(self, key: str, arrays: Mapping[str, Array], notes: Json) -> Json:
        """Several arrays as one record of bytes, so that they commit together."""
        index = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
        if any(array.dtype.hasobject for array in arrays.values()):
            raise TypeError("only plain numeric arrays can be stored")
        data = np.frombuffer(b"".join(array.tobytes() for array in arrays.values()), np.uint8)
        return self.write(key, data, {**notes, "arrays": [[name, *entry] for name, entry in index.items()]})

    def read_bundle(self, key: str) -> tuple[Arrays, Json]:
        data, notes = self.read(key)
        arrays, offset = {}, 0
        for name, dtype, shape in notes["arrays"]:
            arrays[name] = np.frombuffer(data.data, dtype, int(np.prod(shape)), offset).reshape(shape).copy()
            offset += arrays[name].nbytes
        return arrays, notes

    def verified_notes(self, key: str) -> Json | None:
        try:
            return self.read(key)[1]
        except Damaged:
            return None

    def delete(self, key: str) -> None:
        self.backend.delete(f"{key}/{_MARK}")
        self.backend.delete_tree(key)

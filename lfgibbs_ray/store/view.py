"""Zarr and xarray read a store through this view, which shows only checked documents and their chunks."""

import json
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

import google_crc32c
from zarr.abc.store import Store

from lfgibbs_ray.arrays import Json
from lfgibbs_ray.store import keys
from lfgibbs_ray.store.backend import Backend, Damaged
from lfgibbs_ray.store.documents import MARK, group_document


class GroupView(Store):
    """Where Zarr would read a missing chunk as the fill value, a read-only view raises an error."""

    supports_writes, supports_deletes, supports_listing = True, False, True

    def __init__(
        self, backend: Backend, path: str, arrays: Mapping[str, Json], attributes: Json, *, read_only: bool
    ) -> None:
        super().__init__(read_only=read_only)
        self.backend, self.path, self.arrays = backend, path, arrays
        self.documents = {f"{name}/{MARK}": document for name, document in arrays.items()}
        self.documents[MARK] = group_document(attributes)

    def __eq__(self, other: object) -> bool:
        return self is other

    def _intact(self, array: str, data: bytes) -> bool:
        if len(data) < 4 or google_crc32c.value(data[:-4]) != int.from_bytes(data[-4:], "little"):
            return False
        # A chunk of text begins with a count of labels, for which memory is reserved without a check.
        is_text = self.arrays[array]["data_type"] == "string"
        return not is_text or 4 * int.from_bytes(data[:4], "little") < len(data)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key in self.documents:
            return prototype.buffer.from_bytes(json.dumps(self.documents[key]).encode())
        array, _, name = key.partition("/")
        if array not in self.arrays or not keys.CHUNK.fullmatch(name):
            return None
        data = await self.backend.fetch(f"{self.path}/{key}")
        if data is not None and self._intact(array, data):
            return prototype.buffer.from_bytes(data)
        if self.read_only:
            raise Damaged.at(self.backend.address, f"{self.path}/{key}")
        return None

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[tuple[str, Any]]) -> Any:
        raise NotImplementedError("chunks are read whole")

    async def exists(self, key: str) -> bool:
        return key in self.documents

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await self.backend.send(f"{self.path}/{key}", value.to_bytes())

    async def delete(self, key: str) -> None:
        raise NotImplementedError("draws are only ever replaced")

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in self.documents:
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in () if prefix.strip("/") else self.arrays:
            yield name

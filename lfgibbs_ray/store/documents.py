"""Zarr runs whatever codec a document names, so this module admits only the documents that we write."""

import json
from typing import Any

from lfgibbs_ray.arrays import Json

MARK = "zarr.json"
USERS_NAME = "long_name"  # This attribute keeps the user's name for an array that is stored under another.
_NUMBERS = (
    "bool",
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    *(f"float{bits}" for bits in (16, 32, 64)),
)
_FIXED = {"zarr_format": 3, "node_type": "array"}
_CHECKED = ("shape", "data_type", "chunk_grid", "chunk_key_encoding", "codecs", "fill_value", "attributes")
# Zarr has two ways to name a chunk: `c.0.1` and `0.1`. Only draws use the second.
CHUNK_NAMINGS = tuple({"name": name, "configuration": {"separator": "."}} for name in ("default", "v2"))
_BYTES = ({"name": "bytes"}, {"name": "bytes", "configuration": {"endian": "little"}})
_TEXT = ({"name": "vlen-utf8"}, {"name": "vlen-utf8", "configuration": {}})


def parsed(data: bytes | None) -> Any:
    """Return the parsed value, or None if the data is not JSON."""
    try:
        return json.loads(data or b"")
    except (ValueError, RecursionError):
        return None


def group_document(attributes: Json) -> Json:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def is_shape(value: Any, least: int = 0) -> bool:
    return isinstance(value, list) and all(type(length) is int and length >= least for length in value)


def array_document(data: bytes | None, *, of_draws: bool) -> Json | None:
    """Return only the fields that were checked, or None if the array is not of a kind that we write."""
    document = parsed(data)
    try:
        text = of_draws and document["data_type"] == "string"
        serializer, *others = document["codecs"]
        shape, chunk = document["shape"], document["chunk_grid"]["configuration"]["chunk_shape"]
        ours = (
            all(document[name] == value for name, value in _FIXED.items())
            and document["chunk_key_encoding"] in CHUNK_NAMINGS[: 1 + of_draws]
            and (text or document["data_type"] in _NUMBERS)
            and serializer in (_TEXT if text else _BYTES)
            and others == ([{"name": "crc32c"}] if of_draws else [])
            and not document.get("storage_transformers")
            and document["chunk_grid"] == {"name": "regular", "configuration": {"chunk_shape": chunk}}
            and is_shape(shape)
            and is_shape(chunk, 1)
            and len(shape) == len(chunk)
            and set(document["attributes"].keys()) <= ({USERS_NAME} if of_draws else {"notes", "checksum"})
        )
        names = (*_FIXED, *_CHECKED, *(["dimension_names"] if of_draws else []))
        return {name: document[name] for name in names} if ours else None
    except (TypeError, KeyError, ValueError, AttributeError):
        return None

"""Keys and bytes, in a folder or on object storage, through Zarr's own back ends."""

import errno
import json
import os
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from lfgibbs_ray.errors import Error


class Damaged(Error):
    """Committed data that is missing, cut short or corrupt."""

    @classmethod
    def at(cls, address: "Address", key: str) -> "Damaged":
        return cls(
            f"{key} in the store {address} is missing or damaged. Run the same call again, or "
            "`lfgibbs resume`, to recompute it."
        )


@dataclass(frozen=True)
class Address:
    """Means the same store on every node: an absolute path, or a URL with its endpoint."""

    url: str
    endpoint: str | None = None

    @classmethod
    def of(cls, store: Any) -> "Address":
        if not isinstance(store, str | os.PathLike) or not str(store):
            raise Error(f"store must be a folder's path or an s3:// URL, not {store!r}.")
        text = str(store).removeprefix("file://")
        if text.startswith("s3://"):
            return cls(
                text.rstrip("/"), os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
            )
        if "://" in text or text.startswith("s3:/"):
            raise Error(f"The store {text!r} is neither a folder's path nor an s3:// URL given as text.")
        return cls(os.path.abspath(os.path.expanduser(text)))

    @property
    def local(self) -> bool:
        return not self.url.startswith("s3://")

    def inside(self, name: str) -> "Address":
        return Address(f"{self.url}/{name}", self.endpoint)

    def __str__(self) -> str:
        return self.url


async def _collect(keys: AsyncIterator[str]) -> list[str]:
    return [key async for key in keys]


class Backend:
    def __init__(self, address: Address) -> None:
        self.address = address
        self.store: Store
        if address.local:
            self.store = LocalStore(address.url)
            self.store._is_open = True  # opening would create the folder, which reading must not do
            return
        # Without the cache, a listing shows what other writers have done since.
        options = {
            "use_listings_cache": False,
            **({"endpoint_url": address.endpoint} if address.endpoint else {}),
        }
        try:
            self.store = FsspecStore.from_url(address.url, storage_options=options)
        except ImportError as error:
            raise Error("An s3:// store needs s3fs. Install this package with its `s3` extra.") from error

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn failures that trying again cannot cure into errors with a remedy."""
        try:
            yield
        except Exception as error:
            code = getattr(error, "errno", None)
            if code in (errno.ENOSPC, errno.EDQUOT):
                raise Error(
                    f"The disk that holds {self.address} is full. Nothing committed is lost: free some "
                    "space, then run the same call again."
                ) from error
            refused = isinstance(error, PermissionError | NotADirectoryError) or code == errno.EROFS
            unreachable = type(error).__name__ in ("NoCredentialsError", "EndpointConnectionError")
            if refused or unreachable or "bucket does not exist" in str(error):
                raise Error(
                    f"The store {self.address} cannot be used: {error}. Check its address and your access."
                ) from error
            raise

    def get(self, key: str) -> bytes | None:
        with self.explained():
            buffer = sync(self.store.get(key, default_buffer_prototype()))
        return None if buffer is None else buffer.to_bytes()

    def put(self, key: str, data: bytes) -> None:
        """Atomic: a reader sees the old value or the new one."""
        with self.explained():
            sync(self.store.set(key, default_buffer_prototype().buffer.from_bytes(data)))

    def put_new(self, key: str, data: bytes) -> bool:
        """Write only if the key is free. Of several callers with different data, one gets True."""
        with self.explained():
            if isinstance(self.store, FsspecStore):
                # Zarr's own method looks and then writes. This is one conditional request.
                try:
                    sync(self.store.fs._pipe_file(f"{self.store.path}/{key}", data, mode="create"))
                except FileExistsError:
                    return False
                except OSError:
                    if self.get(key) is None:
                        raise
            else:
                sync(self.store.set_if_not_exists(key, default_buffer_prototype().buffer.from_bytes(data)))
        return self.get(key) == data

    def get_json(self, key: str) -> Any:
        """None where the key is missing or holds no JSON."""
        try:
            return json.loads(self.get(key) or b"")
        except ValueError:
            return None

    def put_json(self, key: str, value: Any) -> None:
        self.put(key, json.dumps(value).encode())

    def flush(self, key: str) -> None:
        """Force a key onto the disk, which Zarr never does."""
        if self.address.local:
            with self.explained(), open(Path(self.address.url, key), "rb") as file:
                os.fsync(file.fileno())

    def children(self, prefix: str) -> list[str]:
        with self.explained():
            names = sync(_collect(self.store.list_dir(prefix)))
        return sorted(name for name in names if name and not name.endswith(".partial"))

    def delete(self, key: str) -> None:
        with self.explained():
            sync(self.store.delete(key))

    def delete_tree(self, prefix: str) -> None:
        with self.explained():
            try:
                sync(self.store.delete_dir(prefix))
            except FileNotFoundError:
                return

    def ensure_group(self, path: str) -> None:
        if self.get_json(f"{path}/zarr.json") is None:
            self.put_json(f"{path}/zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": {}})

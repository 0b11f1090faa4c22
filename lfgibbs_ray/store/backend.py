"""Every read, write and delete passes through this module, so that a folder and S3 look the same."""

import errno
import json
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from zarr.core.sync import sync

from lfgibbs_ray.errors import Error
from lfgibbs_ray.store.documents import MARK, group_document, parsed
from lfgibbs_ray.store.folder import UNFINISHED, Folder
from lfgibbs_ray.store.text import printable

if TYPE_CHECKING:
    from lfgibbs_ray.store.bucket import Bucket

PATIENCE_SECONDS = 600.0  # An outage of S3 is waited out for this long.
# These stores have answered, at each endpoint.
_reached: defaultdict[str | None, set[str]] = defaultdict(set)


class Damaged(Error):
    """Committed data is missing, cut short or corrupt."""

    @classmethod
    def at(cls, address: "Address", key: str) -> "Damaged":
        return cls(
            f"{printable(key)} in the store {address} is missing or damaged. Run the same call again, or "
            "`lfgibbs resume`, to recompute it."
        )


class DiskFull(Error):
    """There is no room for a write."""


@dataclass(frozen=True)
class Address:
    """An address means the same store on every node: it is an absolute path, or a URL with its endpoint."""

    url: str
    endpoint: str | None = None
    # This is the user's store, if this one lies inside it.
    outer: str | None = field(default=None, compare=False)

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
        return Address(f"{self.url}/{name}", self.endpoint, self.root)

    @property
    def root(self) -> str:
        return self.outer or self.url

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker that starts during an outage must know that the address is good."""
        return _received, (self.url, self.endpoint, self.outer, self.root in _reached[self.endpoint])

    def __str__(self) -> str:
        return self.url


def _received(url: str, endpoint: str | None, outer: str | None, reached: bool) -> Address:
    address = Address(url, endpoint, outer)
    if reached:
        _reached[endpoint].add(address.root)
    return address


class Backend:
    def __init__(self, address: Address, patience: float | None = None) -> None:
        self.address = address
        self._medium: Folder | Bucket
        if address.local:
            self._medium = Folder(address.root)
            return
        try:
            from lfgibbs_ray.store import bucket
        except ImportError as error:
            raise Error("An s3:// store needs s3fs. Install this package with its `s3` extra.") from error
        patience = PATIENCE_SECONDS if patience is None else patience
        self._medium = bucket.Bucket(address.root, address.endpoint, patience, _reached[address.endpoint])

    def __reduce__(self) -> tuple[Any, ...]:
        return Backend, (self.address,)

    def _from_root(self, key: str) -> str:
        """Keys are built from stored text, which must not lead out of the store."""
        names = key.split("/") if key else []
        if any(name in ("", "..") or "\0" in name or PurePath(name).name != name for name in names):
            raise Error(f"The store {self.address} names {key!r}, which is not inside it. Use a new store.")
        return f"{self.address.url.removeprefix(self.address.root)}/{key}".strip("/")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn failures that trying again cannot cure into errors with a remedy."""
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise DiskFull(
                    f"The disk that holds {self.address} is full. Nothing committed is lost: free some "
                    "space, then run the same call again."
                ) from error
            misplaced = isinstance(error, NotADirectoryError | IsADirectoryError | FileExistsError)
            refused = isinstance(error, PermissionError) or error.errno in (errno.EROFS, errno.ENAMETOOLONG)
            if misplaced or refused or "bucket does not exist" in str(error):
                raise Error(
                    f"The store {self.address} cannot be used: {error}. Check its address and your access."
                ) from error
            raise

    async def fetch(self, key: str) -> bytes | None:
        with self._explained():
            return await self._medium.get(self._from_root(key))

    async def send(self, key: str, data: bytes, *, durable: bool = False) -> None:
        with self._explained():
            await self._medium.put(self._from_root(key), data, durable=durable)

    def get(self, key: str) -> bytes | None:
        return sync(self.fetch(key))

    def put(self, key: str, data: bytes) -> None:
        """Write atomically: a reader sees the old value or the new one."""
        sync(self.send(key, data))

    def put_durably(self, key: str, data: bytes) -> None:
        """Write atomically, and force the data onto the disk."""
        sync(self.send(key, data, durable=True))

    def put_new(self, key: str, data: bytes) -> bool:
        """Write only if the key is free. Of several callers with different data, one gets True."""
        with self._explained():
            sync(self._medium.create(self._from_root(key), data))
        return self.get(key) == data

    def get_json(self, key: str) -> Any:
        """Return the parsed value, or None if the key is missing or holds no JSON."""
        return parsed(self.get(key))

    def put_json(self, key: str, value: Any) -> None:
        self.put(key, json.dumps(value).encode())

    def children(self, prefix: str, *, links: bool = False, unfinished: bool = False) -> list[str]:
        with self._explained():
            names = sync(self._medium.children(self._from_root(prefix), links=links))
        return sorted({name for name in names if name and (unfinished or not UNFINISHED.fullmatch(name))})

    def delete(self, key: str) -> None:
        """Delete one key, and never what lies under it."""
        with self._explained():
            sync(self._medium.delete(self._from_root(key)))

    def ensure_group(self, path: str) -> None:
        if self.get_json(f"{path}/{MARK}") is None:
            self.put_json(f"{path}/{MARK}", group_document({}))

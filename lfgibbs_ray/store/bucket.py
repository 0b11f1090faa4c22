"""Keys as objects on S3. Once a store has answered, an outage or a lapse of credentials is waited out."""

import asyncio
import atexit
import logging
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import aiohttp
import s3fs
from botocore import exceptions as boto
from zarr.core.sync import sync

from lfgibbs_ray.errors import Error

T = TypeVar("T")
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 15.0
_JITTER = random.SystemRandom()  # leaves the seeded global generator alone
_LOST_CONNECTION = (
    *s3fs.core.S3_RETRYABLE_ERRORS,
    boto.ConnectionError,
    boto.IncompleteReadError,
    aiohttp.ClientError,
    ConnectionError,
    TimeoutError,
)
_NO_CREDENTIALS = (
    boto.NoCredentialsError,
    boto.PartialCredentialsError,
    boto.CredentialRetrievalError,
    boto.MetadataRetrievalError,
    boto.TokenRetrievalError,
    boto.SSOError,
)
_STALE_CODES = (
    "ExpiredToken",
    "ExpiredTokenException",
    "InvalidAccessKeyId",
    "InvalidToken",
    "RequestExpired",
    "TokenRefreshRequired",
)
_BUSY_CODES = ("ConditionalRequestConflict", "OperationAborted", "RequestTimeout", "RequestTimeTooSkewed")
_clients: set[Any] = set()  # also those with old credentials, which other requests may still be using


@atexit.register
def _close_clients() -> None:
    """s3fs leaves that to the caller, and aiohttp complains of each."""
    with suppress(Exception):
        for client in list(_clients):
            sync(client.close(), timeout=1)


def _answer(error: BaseException) -> tuple[int, str]:
    """S3's status and code. s3fs keeps them in the cause of the OSError that it raises."""
    for candidate in (error, error.__cause__):
        if isinstance(candidate, boto.ClientError):
            status = candidate.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            return status, candidate.response.get("Error", {}).get("Code", "")
    return 0, ""


def _lacks_credentials(error: Exception) -> bool:
    expired = isinstance(error, RuntimeError) and "credentials are still expired" in str(error)
    return expired or isinstance(error, _NO_CREDENTIALS) or _answer(error)[1] in _STALE_CODES


def _may_pass(error: Exception) -> bool:
    status, code = _answer(error)
    busy = status in (408, 429) or (status >= 500 and status != 501) or code in _BUSY_CODES
    return busy or isinstance(error, _LOST_CONNECTION) or _lacks_credentials(error)


class Bucket:
    def __init__(self, url: str, endpoint: str | None, patience: float, reached: set[str]) -> None:
        """`reached` holds the stores that have answered. Any other fails at once: it may be mistyped."""
        self.url, self.root = url, url.removeprefix("s3://")
        self.patience, self.reached = patience, reached
        self.fs = s3fs.S3FileSystem(
            asynchronous=True,
            endpoint_url=endpoint,
            use_listings_cache=False,  # so that a listing shows what other writers have done since
            max_concurrency=1,  # otherwise a read starts with a HEAD, whose failure carries no code
        )

    async def _patiently(self, request: Callable[[], Awaitable[T]]) -> T:
        deadline, pause, renew = time.monotonic() + self.patience, _FIRST_PAUSE, False
        while True:
            try:
                _clients.add(await self.fs.set_session(refresh=renew))  # it looks for credentials only once
                result = await request()
            except FileNotFoundError:
                self.reached.add(self.url)
                raise
            except Exception as error:
                if not _may_pass(error):
                    raise
                if self.url not in self.reached:
                    raise Error(
                        f"The store {self.url} cannot be used: {error}. Check its address and your access."
                    ) from error
                if time.monotonic() >= deadline:
                    raise Error(
                        f"The store {self.url} has been out of reach for {self.patience:.0f} s: {error}. "
                        "Nothing committed is lost: check the connection and your credentials, then run "
                        "the same call again."
                    ) from error
                if pause == _FIRST_PAUSE:
                    logging.getLogger("lfgibbs_ray").warning("Waiting for the store %s: %s", self.url, error)
                await asyncio.sleep(pause * _JITTER.uniform(0.5, 1))
                pause, renew = min(2 * pause, _LONGEST_PAUSE), _lacks_credentials(error)
            else:
                self.reached.add(self.url)
                return result

    async def get(self, key: str) -> bytes | None:
        try:
            return await self._patiently(lambda: self.fs._cat_file(f"{self.root}/{key}"))
        except FileNotFoundError:
            return None

    async def put(self, key: str, data: bytes, *, durable: bool = False) -> None:
        await self._patiently(lambda: self.fs._pipe_file(f"{self.root}/{key}", data))

    async def create(self, key: str, data: bytes) -> None:
        """One conditional request. Services differ in how they say that the key is taken."""
        try:
            await self._patiently(lambda: self.fs._pipe_file(f"{self.root}/{key}", data, mode="create"))
        except OSError:
            if await self.get(key) is None:
                raise

    async def children(self, prefix: str, *, links: bool) -> list[str]:
        start = f"{self.root}/{prefix}".rstrip("/") + "/"
        try:
            paths = await self._patiently(lambda: self.fs._ls(start))
        except FileNotFoundError:
            return []
        return [path.removeprefix(start).rstrip("/") for path in paths if path.startswith(start)]

    async def delete(self, key: str) -> None:
        """Not `_rm`, which deletes in bulk and drops S3's refusals."""
        try:
            with suppress(FileNotFoundError):
                await self._patiently(lambda: self.fs._rm_file(f"{self.root}/{key}"))
        except PermissionError as error:
            raise Error(
                f"S3 denied deleting {key} from the store {self.url}: {error}. A run needs s3:DeleteObject "
                "there. Grant it, then run the same call again."
            ) from error

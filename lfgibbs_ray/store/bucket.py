"""This module keeps a store's keys as objects on S3.

Once a store has answered, an outage or a lapse of credentials is waited out.
"""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import aiohttp
import s3fs
from botocore import exceptions as boto

from lfgibbs_ray.errors import Error
from lfgibbs_ray.store import s3_clients

T = TypeVar("T")
# The pauses between retries double, in seconds. The cap lets a run go on soon after an outage.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 15.0
_JITTER = random.SystemRandom()  # This leaves the seeded global generator alone.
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
_BAD_SETTINGS = (
    boto.ProfileNotFound,
    boto.ConfigParseError,
    boto.InvalidConfigError,
    boto.EndpointResolutionError,
    boto.ParamValidationError,
    ValueError,  # A malformed endpoint or region raises this.
)
_STALE_CODES = (
    "ExpiredToken",
    "ExpiredTokenException",
    "InvalidAccessKeyId",
    "InvalidToken",
    "RequestExpired",
    "TokenRefreshRequired",
)
_REFUSED_STATUSES = (400, 401, 403)  # A wrong region or a malformed token gives 400.
_BUSY_CODES = ("ConditionalRequestConflict", "OperationAborted", "RequestTimeout", "RequestTimeTooSkewed")


def _answer(error: BaseException) -> tuple[int, str]:
    """Return S3's status and code. s3fs keeps them in the cause of the OSError that it raises."""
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
        """`reached` holds the stores that have answered. Any other may be mistyped, so it fails at once."""
        self.url, self.root = url, url.removeprefix("s3://")
        self.patience, self.reached = patience, reached
        self.endpoint = endpoint
        # The client is kept for as long as S3 accepts it, since another store may need other settings.
        self.fs: Any = None

    async def _attempt(self, request: Callable[[Any], Awaitable[T]]) -> T:
        """Make the request. If the client's settings fail, try a new client: they may have been corrected."""
        fs = self.fs = self.fs or s3_clients.current(self.endpoint)
        try:
            return await request(await s3_clients.connected(fs))
        except Exception as error:
            refused = _lacks_credentials(error) or _answer(error)[0] in _REFUSED_STATUSES
            if not refused and not isinstance(error, _BAD_SETTINGS):
                raise
        s3_clients.forget(fs)
        fs = self.fs = s3_clients.current(self.endpoint)
        return await request(await s3_clients.connected(fs))

    async def _patiently(self, request: Callable[[Any], Awaitable[T]]) -> T:
        deadline, pause = time.monotonic() + self.patience, _FIRST_PAUSE
        while True:
            try:
                result = await self._attempt(request)
            except FileNotFoundError:
                self.reached.add(self.url)
                raise
            except Exception as error:
                if not _may_pass(error) and not isinstance(error, _BAD_SETTINGS):
                    raise
                if not _may_pass(error) or self.url not in self.reached:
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
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                self.reached.add(self.url)
                return result

    async def get(self, key: str) -> bytes | None:
        try:
            return await self._patiently(lambda fs: fs._cat_file(f"{self.root}/{key}"))
        except FileNotFoundError:
            return None

    async def put(self, key: str, data: bytes, *, durable: bool = False) -> None:
        await self._patiently(lambda fs: fs._pipe_file(f"{self.root}/{key}", data))

    async def create(self, key: str, data: bytes) -> None:
        """Write only if the key is free, in one request. Services differ in how they say that it is taken."""
        try:
            await self._patiently(lambda fs: fs._pipe_file(f"{self.root}/{key}", data, mode="create"))
        except OSError:
            if await self.get(key) is None:
                raise

    async def children(self, prefix: str, *, links: bool) -> list[str]:
        start = f"{self.root}/{prefix}".rstrip("/") + "/"
        try:
            paths = await self._patiently(lambda fs: fs._ls(start))
        except FileNotFoundError:
            return []
        return [path.removeprefix(start).rstrip("/") for path in paths if path.startswith(start)]

    async def delete(self, key: str) -> None:
        """Delete one object. This avoids `_rm`, which deletes in bulk and drops S3's refusals."""
        try:
            with suppress(FileNotFoundError):
                await self._patiently(lambda fs: fs._rm_file(f"{self.root}/{key}"))
        except PermissionError as error:
            raise Error(
                f"S3 denied deleting {key} from the store {self.url}: {error}. A run needs s3:DeleteObject "
                "there. Grant it, then run the same call again."
            ) from error

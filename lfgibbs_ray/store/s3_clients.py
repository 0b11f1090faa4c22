"""An S3 client is slow to make and reads its settings once, so one is kept for each set of AWS settings."""

import asyncio
import atexit
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec
import s3fs
from zarr.core.sync import sync

_FILES = {"AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials", "AWS_CONFIG_FILE": "~/.aws/config"}
_by_settings: dict[tuple[Any, ...], Any] = {}
# This includes clients with old credentials, which other requests may still be using.
_connected: set[Any] = set()


@atexit.register
def _close() -> None:
    """Close the clients. s3fs leaves that to the caller, and aiohttp complains of each one left open."""
    with suppress(Exception):
        for client in list(_connected):
            sync(client.close(), timeout=1)


def _contents(path: str) -> bytes | None:
    with suppress(OSError):
        if os.path.isfile(path := os.path.expanduser(os.path.expandvars(path))):
            return Path(path).read_bytes()
    return None


def _settings() -> tuple[Any, ...]:
    """Return the settings from which a client takes its credentials, profile, region, endpoint and proxy."""
    names = sorted(name for name in os.environ if name.startswith("AWS_") or name.upper().endswith("_PROXY"))
    return (
        *((name, os.environ.get(name)) for name in names),
        *(_contents(os.environ.get(name, default)) for name, default in _FILES.items()),
        repr([fsspec.config.conf.get(protocol) for protocol in s3fs.S3FileSystem.protocol]),
    )


def forget(fs: Any) -> None:
    """Drop a client from the cache, since a new login changes the credentials but none of the settings."""
    for key in [key for key, known in list(_by_settings.items()) if known is fs]:
        _by_settings.pop(key, None)


def current(endpoint: str | None) -> Any:
    """Return the file system for the settings as they are now."""
    key = (asyncio.get_running_loop(), endpoint, *_settings())  # A forked process has another loop.
    if key not in _by_settings:
        _by_settings[key] = s3fs.S3FileSystem(
            asynchronous=True,
            endpoint_url=endpoint,
            skip_instance_cache=True,  # That cache knows nothing of the settings.
            use_listings_cache=False,  # A listing must show what other writers have done since.
            max_concurrency=1,  # Otherwise a read starts with a HEAD, whose failure carries no code.
        )
    return _by_settings[key]


async def connected(fs: Any) -> Any:
    _connected.add(await fs.set_session())
    return fs

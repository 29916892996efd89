"""Try again, after ever longer waits, when a server or the network fails for a moment."""

import asyncio
import logging
import os
import random
import re
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeVar

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore

from bspod_dask.errors import StoreError

T = TypeVar("T")
log = logging.getLogger(__name__)

WAITS = (0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8)
# A file system's package may retry too, so that one try takes long. None begins after this many seconds.
MOST_SECONDS = 45.0
# By name, since aiohttp and botocore are optional.
_PASSING = {
    *("ConnectionError", "TimeoutError", "IncompleteRead", "IncompleteReadError"),
    *("ClientConnectionError", "ClientPayloadError", "HTTPClientError", "ResponseParserError"),
}
# This process's latest retries, which a worker hands to its client to log.
RECENT: deque[tuple[int, str]] = deque(maxlen=20)


class Unreachable(StoreError):
    """A server refused a request, or failed every try."""


def without_secrets(text: object) -> str:
    """The text without the passwords and signatures of any URLs in it."""
    text = re.sub(r"://[^/\s]*@", "://", str(text))
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def passing_cause(error: BaseException | None, earlier: BaseException | None = None) -> str | None:
    """What went wrong, if it may well go right the next time. Libraries wrap such errors in their own.

    `earlier` was being handled already, and is no cause of this one.
    """
    for _ in range(10):
        if error is None or error is earlier or isinstance(error, Unreachable):
            break
        status = getattr(error, "status", None)
        if isinstance(response := getattr(error, "response", None), dict):
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if status in (408, 429, 500, 502, 503, 504):
            return f"status {status}"
        if _PASSING & {kind.__name__ for kind in type(error).__mro__}:
            return type(error).__name__
        error = error.__cause__ or error.__context__
    return None


class _Tries:
    def __init__(self, what: object) -> None:
        self.what, self.end = without_secrets(what), time.monotonic() + MOST_SECONDS
        self.waits: Iterator[float] = iter(WAITS)

    def wait_after(self, cause: str) -> float:
        wait = next(self.waits, None)
        if wait is None or time.monotonic() > self.end:
            raise Unreachable(
                f"{self.what} failed again and again ({cause}). Check the address and the connection, and "
                "run the same job again: it continues from its finished tasks."
            ) from None
        wait *= 0.75 + random.SystemRandom().random() / 2  # so that workers do not all return at once
        RECENT.append((os.getpid(), message := f"{self.what} failed ({cause}); retrying in {wait:.1f} s"))
        log.warning(message)
        return wait


def retried(action: Callable[[], T], what: object) -> T:
    """The value of `action`. Errors that will not pass are raised as they are."""
    tries, earlier = _Tries(what), sys.exception()
    while True:
        try:
            return action()
        except Exception as error:
            if (cause := passing_cause(error, earlier)) is None:
                raise
            time.sleep(tries.wait_after(cause))


def refusal(what: object, error: Exception) -> Unreachable:
    return Unreachable(
        without_secrets(f"{what} failed ({type(error).__name__}: {error}). ")
        + "Check the URL, and its storage options and credentials."
    )


class RetryingStore(FsspecStore):
    """For Zarr to read through."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        tries = _Tries(f"Reading {without_secrets(self.path)}/{key}")
        while True:
            try:
                return await super().get(key, prototype, byte_range)
            except Exception as error:
                if (cause := passing_cause(error)) is None:
                    raise refusal(tries.what, error) from None
                await asyncio.sleep(tries.wait_after(cause))

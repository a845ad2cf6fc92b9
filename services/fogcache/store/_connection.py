"""Connecting to a store, and checking its format version."""

import asyncio
import logging
from typing import Any
from urllib.parse import urlsplit

from redis import RedisError
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from fogcache._errors import FogError, FormatError

log = logging.getLogger(__name__)

# What any call to a store may raise.
STORE_ERRORS = (RedisError, OSError)

_TIMEOUT = 3.0
_START_PATIENCE = 60


class Connection:
    """A pool of connections to one store. `kind` and `version` name the format of what it holds."""

    def __init__(self, url: str, kind: str, version: int) -> None:
        pool = BlockingConnectionPool.from_url(
            url,
            max_connections=64,
            timeout=_TIMEOUT,
            socket_timeout=_TIMEOUT,
            socket_connect_timeout=_TIMEOUT,
            retry=Retry(NoBackoff(), 1),  # a pooled connection may predate a restart
            protocol=2,
        )
        # The client's own annotations mix its blocking and asynchronous forms.
        self.redis: Any = Redis.from_pool(pool)
        parts = urlsplit(url)
        self._label = f"the {kind} store at {parts.netloc.rpartition('@')[2] or parts.path}"
        self._format_key = f"fog:format:{kind}"
        self._version = version
        self.found_empty = False

    async def open(self) -> None:
        """Wait for the store, which may be starting too."""
        for waited in range(_START_PATIENCE * 4):
            try:
                await self.stamp()
            except STORE_ERRORS as error:
                problem = f"cannot use {self._label}: {error}"
                if waited % 20 == 4:
                    log.warning("%s; still trying", problem)
                await asyncio.sleep(0.25)
            else:
                return
        raise FogError(problem)

    async def stamp(self) -> None:
        """Check the format version, or set it in an empty store."""
        found = await self.redis.get(self._format_key)
        if found is None:
            self.found_empty = True
            await self.redis.set(self._format_key, self._version, nx=True)
        elif found != b"%d" % self._version:
            raise FormatError(
                f"{self._label} has format {found.decode(errors='replace')}, and this release "
                f"reads format {self._version}; use the release that wrote it, or a later one"
            )

    async def answers(self) -> bool:
        try:
            await self.stamp()
        except STORE_ERRORS:
            return False
        return True

    async def aclose(self) -> None:
        await self.redis.aclose()


def region_connection(url: str) -> Connection:
    return Connection(url, "region", 1)

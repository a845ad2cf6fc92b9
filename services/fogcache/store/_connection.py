"""Connecting to a store, and checking its format version."""

import asyncio
import logging
import time
from typing import Any
from urllib.parse import urlsplit

from redis import AuthenticationError, RedisError, ResponseError
from redis.asyncio import RedisCluster
from redis.exceptions import RedisClusterException

from fogcache._errors import FogError, FormatError
from fogcache.store._clients import make_client

log = logging.getLogger(__name__)

# What any call to a store may raise.
STORE_ERRORS = (RedisError, RedisClusterException, OSError)
# Of those, what a store raises that answers, but is out of memory or disk.
REFUSALS = (ResponseError,)

_REPLICATION_MS = 1000


class Connection:
    """A pool of connections to one store. `kind` and `version` name the format of what it holds."""

    def __init__(self, url: str, kind: str, version: int) -> None:
        self.redis: Any = make_client(url)
        self.found_empty = self.checked = False
        parts = urlsplit(url)
        self._label = f"the {kind} store at {parts.netloc.rpartition('@')[2] or parts.path}"
        self._is_replicated = "+" in parts.scheme
        self._format_key = f"fog:format:{kind}"
        self._version = version

    async def open(self, patience: float = 60.0, *, needed: bool = True) -> None:
        """Wait for the store, which may be starting too. A wrong password or format is final."""
        started = warned_at = time.monotonic()
        while True:
            try:
                return await self.stamp()
            except STORE_ERRORS as error:
                problem = f"cannot use {self._label}: {error}"
                is_final = isinstance(error.__cause__ or error, AuthenticationError)
                is_final |= isinstance(error, AuthenticationError) or "CERTIFICATE" in problem
                now = time.monotonic()
                if is_final or (needed and now - started > patience):
                    raise FogError(problem) from error
                if now - started > patience or now - warned_at > 5:
                    warned_at = now
                    log.warning("%s; still trying", problem)
                if now - started > patience:
                    return None
            await asyncio.sleep(0.25)

    async def stamp(self) -> None:
        """Check the format version, or set it in an empty store."""
        found = await self.redis.get(self._format_key)
        if found is None:
            self.found_empty = True
            await self.redis.set(self._format_key, self._version, nx=True)
        elif found != b"%d" % self._version:
            self.checked = False
            raise FormatError(
                f"{self._label} has format {found.decode(errors='replace')}, and this release "
                f"reads format {self._version}; use the release that wrote it, or a later one"
            )
        self.checked = True

    async def answers(self) -> bool:
        try:
            await self.stamp()
        except (FormatError, *STORE_ERRORS):
            return False
        return True

    async def takes_writes(self) -> bool:
        try:
            await self.redis.set(self._format_key, self._version)
        except STORE_ERRORS:
            return False
        return True

    async def replicate(self, key: str, seconds: int) -> None:
        """Renew a key's expiry, and wait until a replica has it, if there is one."""
        if not self._is_replicated:
            return
        if isinstance(self.redis, RedisCluster):
            node = self.redis.get_node_from_key(key)
            to = {"target_nodes": node}
        else:
            to = {}
        if not (await self.redis.info("replication", **to))["connected_slaves"]:
            return
        pipeline = self.redis.pipeline(transaction=False)  # WAIT is for its own connection
        pipeline.execute_command("EXPIRE", key, seconds, **to)
        pipeline.execute_command("WAIT", 1, _REPLICATION_MS, **to)
        if not (await pipeline.execute())[-1]:
            raise TimeoutError("no replica confirmed the write")

    async def rewrite_log(self) -> bool:
        """Rewrite the append-only file, which still has what was erased. False means try later."""
        everywhere = {"target_nodes": "all"} if isinstance(self.redis, RedisCluster) else {}
        try:
            await self.redis.bgrewriteaof(**everywhere)
        except ResponseError as error:  # or else it is a managed server, which has its own schedule
            return "in progress" not in str(error)
        return True

    async def aclose(self) -> None:
        await self.redis.aclose()


def region_connection(url: str) -> Connection:
    return Connection(url, "region", 1)

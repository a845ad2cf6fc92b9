"""The public port's listener."""

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator
from typing import cast

from fogcache._service import Chore
from fogcache.fap._connection import Connection, Handler
from fogcache.fap._metrics import REFUSED_CONNECTIONS

_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\n"
    b"cache-status: fogcache; detail=refused\r\ncontent-length: 22\r\n\r\nToo many connections.\n"
)


class _Refusal(asyncio.Protocol):
    """It closes a moment later, since closing on an unread request would lose the answer."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        REFUSED_CONNECTIONS.value += 1
        cast(asyncio.Transport, transport).write(_BUSY)
        asyncio.get_running_loop().call_later(0.25, transport.close)


@contextlib.asynccontextmanager
async def serving_clients(
    handler: Handler, listener: socket.socket, most: int, drain_seconds: float
) -> AsyncIterator[None]:
    """Serve for the length of the block, then give open responses time to end."""
    connections: set[Connection] = set()

    async def watch() -> None:
        now = time.monotonic()
        for connection in list(connections):
            connection.watch(now)

    server = await asyncio.get_running_loop().create_server(
        lambda: Connection(handler, connections) if len(connections) < most else _Refusal(),
        sock=listener,
        backlog=2048,
    )
    try:
        async with Chore("watching connections", watch, 1.0):
            yield
    finally:
        server.close()
        for connection in list(connections):
            connection.finish()
        deadline = time.monotonic() + drain_seconds
        while connections and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        for connection in list(connections):
            connection.abort()
        await asyncio.sleep(0)

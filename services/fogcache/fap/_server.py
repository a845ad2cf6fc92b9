"""The public port's listener."""

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator

from fogcache._service import DRAIN_SECONDS, Chore
from fogcache.fap._connection import Connection, Handler


@contextlib.asynccontextmanager
async def serving_clients(handler: Handler, listener: socket.socket) -> AsyncIterator[None]:
    """Serve for the length of the block, then give open responses a few seconds to end."""
    connections: set[Connection] = set()

    async def watch() -> None:
        now = time.monotonic()
        for connection in list(connections):
            connection.watch(now)

    server = await asyncio.get_running_loop().create_server(
        lambda: Connection(handler, connections), sock=listener, backlog=2048
    )
    try:
        async with Chore("watching connections", watch, 1.0):
            yield
    finally:
        server.close()
        for connection in list(connections):
            connection.finish()
        deadline = time.monotonic() + DRAIN_SECONDS
        while connections and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        for connection in list(connections):
            connection.abort()
        await asyncio.sleep(0)

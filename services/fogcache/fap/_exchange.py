"""One client's request and its response, over ASGI."""

import asyncio
import time
from collections.abc import AsyncIterator
from email.utils import formatdate

from starlette.types import Message, Receive, Scope, Send

from fogcache.fap._metrics import Outcome
from fogcache.rules import _headers
from fogcache.rules._headers import Headers, combined

_STALLED_CLIENT = 60.0


class ClientGoneError(Exception):
    """The client left, or stopped reading."""


class Exchange:
    """The cache key is the path and query as sent, so it is the same at every F-AP."""

    def __init__(self, scope: Scope, receive: Receive, send: Send, cache_name: str) -> None:
        self.method: str = scope["method"]
        self.version: str = scope["http_version"]
        query = scope["query_string"]
        self.key: str = (scope["raw_path"] + (b"?" + query if query else b"")).decode("latin-1")
        self.headers = _headers.decode(scope["headers"])
        self.address: str = scope["client"][0] if scope.get("client") else ""
        self.has_body = self.header("transfer-encoding") is not None or self.header(
            "content-length"
        ) not in (None, "0")
        self.user = ""
        self.time = time.time()
        self.lockstep = False
        self.outcome = Outcome.ERROR
        self.sent = 0
        self.first_byte: float | None = None
        self._receive = receive
        self._send = send
        self._cache_name = cache_name
        self._arrived = time.perf_counter()
        self._uploading = self.has_body
        self._departure: asyncio.Task[None] | None = None

    def header(self, name: str) -> str | None:
        return combined(self.headers, name)

    def elapsed(self) -> float:
        return time.perf_counter() - self._arrived

    async def upload(self) -> AsyncIterator[bytes]:
        while self._uploading:
            message = await self._receive()
            if message["type"] == "http.disconnect":
                raise ClientGoneError
            self._uploading = message["more_body"]
            if message["body"]:
                yield message["body"]

    async def start(self, status: int, headers: Headers, cache_status: str) -> None:
        """`cache_status` holds this cache's parameters for the RFC 9211 field."""
        self.first_byte = self.elapsed()
        fields = [*headers, ("cache-status", f"{self._cache_name}; {cache_status}")]
        await self._send(
            {"type": "http.response.start", "status": status, "headers": _headers.encode(fields)}
        )

    async def write(self, data: bytes, *, last: bool = False) -> None:
        """A response that never gets its `last` write is cut off, so it cannot look complete."""
        # The server drops writes to a closed connection in silence; only `receive` tells.
        if self._departure is None:
            if not last and not self._uploading:
                self._departure = asyncio.create_task(self._wait_for_departure())
        elif self._departure.done():
            raise ClientGoneError
        message: Message = {"type": "http.response.body", "body": data, "more_body": not last}
        try:
            async with asyncio.timeout(_STALLED_CLIENT):
                await self._send(message)
        except TimeoutError as error:
            raise ClientGoneError from error
        self.sent += len(data)

    async def refuse(self, status: int, text: str, cache_status: str) -> None:
        self.outcome = Outcome.ERROR
        body = f"{text}\n".encode()
        headers = [
            ("date", formatdate(usegmt=True)),
            ("content-type", "text/plain; charset=utf-8"),
            ("content-length", str(len(body))),
            ("cache-control", "no-store"),
        ]
        await self.start(status, headers, cache_status)
        await self.write(body, last=True)

    def close(self) -> None:
        if self._departure:
            self._departure.cancel()

    async def _wait_for_departure(self) -> None:
        while (await self._receive())["type"] != "http.disconnect":
            pass

"""A test origin. Any path is an object; `?bytes=N` fixes its size."""

import asyncio
import contextlib
import json
import re
import time
import zlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from email.utils import formatdate

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Counter, generate_latest
from starlette.types import Receive, Scope, Send

from fogcache._errors import InputError
from fogcache._ports import listen
from fogcache._service import serving
from fogcache._units import parse_size
from fogcache.rules._headers import Headers, combine, decode, encode
from fogcache.rules._selection import select
from fogload import _bodies

STATS_PATH = "/_fogload/stats"
_SIZE = re.compile(r"[?&]bytes=([0-9]{1,13})(?:&|$)")
_REQUESTS = Counter("fogload_origin_requests_total", "Requests for objects.")
_BYTES = Counter("fogload_origin_response_bytes_total", "Body bytes of objects sent.")


@dataclass(frozen=True, slots=True)
class Sizes:
    """One size, or a range over which URLs are spread evenly on a log scale."""

    low: int
    high: int

    @classmethod
    def parse(cls, text: str) -> "Sizes":
        low, _, high = text.partition("-")
        sizes = cls(parse_size(low), parse_size(high or low))
        if sizes.low > sizes.high:
            raise InputError(f"{text!r} must give the smaller size first")
        return sizes

    def of(self, url: str) -> int:
        if match := _SIZE.search(url):
            return int(match[1])
        share = zlib.crc32(url.encode()) / 2**32
        return round(float((self.low + 1) * ((self.high + 1) / (self.low + 1)) ** share)) - 1


class Origin:
    """All responses share `bandwidth`, in bytes a second, as on a backhaul; 0 is no limit."""

    def __init__(self, sizes: Sizes, latency: float, bandwidth: int, max_age: int) -> None:
        self._sizes = sizes
        self._latency = latency
        self._bandwidth = bandwidth
        self._max_age = max_age
        self._link_free_at = 0.0
        self._stats = {"requests": 0, "bytes": 0}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        query = scope["query_string"]
        url = (scope["raw_path"] + (b"?" + query if query else b"")).decode("latin-1")
        if scope["method"] not in ("GET", "HEAD"):
            await _reply(send, 405, "text/plain", b"only GET and HEAD\n", [("allow", "GET, HEAD")])
        elif url == STATS_PATH:
            await _reply(send, 200, "application/json", json.dumps(self._stats).encode())
        elif url == "/metrics":
            await _reply(send, 200, CONTENT_TYPE_PLAIN_0_0_4, generate_latest())
        elif url == "/healthz":
            await _reply(send, 200, "text/plain", b"ok\n")
        else:
            await self._serve(url, scope, receive, send)

    async def _serve(self, url: str, scope: Scope, receive: Receive, send: Send) -> None:
        self._stats["requests"] += 1
        _REQUESTS.inc()
        if self._latency:
            await asyncio.sleep(self._latency)
        size = self._sizes.of(url)
        headers = [
            ("content-type", _bodies.CONTENT_TYPE),
            ("cache-control", f"public, max-age={self._max_age}"),
            ("etag", _bodies.etag(url, size)),
            ("accept-ranges", "bytes"),
        ]
        fields = combine(decode(scope["headers"]))
        if "," in fields.get("range", ""):  # several ranges get the whole object
            del fields["range"]
        headers.append(("date", formatdate(usegmt=True)))
        selection = select(scope["method"], fields, 200, headers, dict(headers), size, 0.0, "")
        await _start(send, selection.status, selection.headers)
        start, stop = selection.parts[0] if selection.parts else (0, 0)
        departure = asyncio.create_task(_wait_for_departure(receive))
        try:
            for index, block in enumerate(_bodies.blocks(url, start, stop)):
                if index or self._bandwidth:
                    await asyncio.sleep(self._reserve_link(len(block)))
                if departure.done():
                    return
                self._stats["bytes"] += len(block)
                _BYTES.inc(len(block))
                await send({"type": "http.response.body", "body": block, "more_body": True})
            await send({"type": "http.response.body"})
        finally:
            departure.cancel()

    def _reserve_link(self, size: int) -> float:
        """How long until `size` more bytes will have crossed the link."""
        if not self._bandwidth:
            return 0.0
        now = time.monotonic()
        self._link_free_at = max(self._link_free_at, now) + size / self._bandwidth
        return self._link_free_at - now


@contextlib.asynccontextmanager
async def service(origin: Origin, host: str, port: int) -> AsyncIterator[None]:
    listener = listen(host, port)
    async with serving(origin, listener):
        print(f"The origin is at http://{host}:{listener.getsockname()[1]}", flush=True)
        yield


async def _wait_for_departure(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


async def _start(send: Send, status: int, headers: Headers) -> None:
    await send({"type": "http.response.start", "status": status, "headers": encode(headers)})


async def _reply(
    send: Send, status: int, content_type: str, body: bytes, extra: Headers | None = None
) -> None:
    headers = [
        ("content-type", content_type),
        ("content-length", str(len(body))),
        ("cache-control", "no-store"),
    ]
    await _start(send, status, headers + (extra or []))
    await send({"type": "http.response.body", "body": body})

"""A client's request, and the response to it, apart from how either travels."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable
from dataclasses import dataclass
from email.utils import formatdate
from functools import lru_cache
from time import time

from fogcache.fap._metrics import Outcome
from fogcache.rules._headers import Headers, combine
from fogcache.rules._routing import Route


class Exchange:
    """The server fills in what `__init__` takes, and the gate the rest.

    `url` is what the cache knows the target as. `fap` names the F-AP that relayed the request, if
    one did; it is never passed to a third.
    """

    __slots__ = (
        "address", "arrived", "authority", "fap", "fields", "headers", "lockstep", "method",
        "route", "target", "time", "upload", "url", "user", "version",
    )  # fmt: skip

    route: Route
    url: str
    user: str

    def __init__(
        self, method: str, target: str, version: str, headers: Headers, address: str
    ) -> None:
        self.method = method
        self.target = target
        self.version = version
        self.headers = headers
        self.fields = combine(headers)
        self.authority = self.fields.get("host", "")
        self.address = address
        self.arrived = self.time = time()
        self.upload: AsyncIterator[bytes] | None = None
        self.lockstep = False
        self.fap = ""


@dataclass(slots=True)
class Response:
    """The body is `body`, then `stream`. Whoever takes a response must `aclose` it.

    `cache_status` holds this cache's parameters for the RFC 9211 field.
    """

    status: int
    headers: Headers
    outcome: Outcome
    cache_status: str
    body: bytes = b""
    stream: AsyncGenerator[bytes] | None = None
    release: Callable[[], None] | None = None

    async def aclose(self) -> None:
        try:
            if self.stream:
                await self.stream.aclose()
        finally:
            if self.release:
                self.release()


def refusal(status: int, text: str, cache_status: str = "detail=refused") -> Response:
    body = f"{text}\n".encode()
    headers = [
        ("date", http_date(int(time()))),
        ("content-type", "text/plain; charset=utf-8"),
        ("content-length", str(len(body))),
        ("cache-control", "no-store"),
    ]
    return Response(status, headers, Outcome.ERROR, cache_status, body)


@lru_cache(maxsize=2)
def http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)

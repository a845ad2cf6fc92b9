"""The one configured upstream. Nothing in a request can choose another."""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import dataclass
from email.utils import formatdate

import aiohttp
from yarl import URL

from fogcache._errors import FogError
from fogcache._wire import TIME_HEADER, TOKEN_HEADER, USER_TOKEN_HEADER, Entry
from fogcache.fap._exchange import Exchange
from fogcache.fap._metrics import ORIGIN_BYTES, ORIGIN_REQUESTS
from fogcache.rules._headers import Headers, combined, decode, end_to_end, without

# An origin builds links from the forwarding fields. They are not in the key, so a client that could
# set them could poison what everyone else is served.
_NOT_FORWARDED = frozenset(
    {"host", "expect", "forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-port"}
    | {"x-forwarded-prefix", "x-forwarded-proto", TIME_HEADER, TOKEN_HEADER, USER_TOKEN_HEADER}
)
_CONDITIONS = frozenset(
    {"range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"}
)
_MAX_FIELD = 64 * 1024


class OriginError(FogError):
    """`status` is what the client should be told."""

    def __init__(self, message: str, status: int = 502) -> None:
        super().__init__(message)
        self.status = status


@dataclass(slots=True)
class Reply:
    status: int
    headers: Headers
    length: int | None
    _content: aiohttp.StreamReader

    async def chunks(self) -> AsyncIterator[tuple[bytes, bool]]:
        """The body as it arrives, each chunk with whether it is the last. That one may be empty."""
        last = False
        while not last:
            chunk = await self._content.readany()
            ORIGIN_BYTES.inc(len(chunk))
            last = self._content.at_eof()
            yield chunk, last


class Origin:
    def __init__(self, url: str, timeout: float, via: str) -> None:
        self._url = url
        self._via = via
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(connect=timeout, sock_read=timeout),
            auto_decompress=False,
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
            max_field_size=_MAX_FIELD,
        )

    @contextlib.asynccontextmanager
    async def fetch(self, exchange: Exchange, headers: Headers) -> AsyncIterator[Reply]:
        chain = combined(headers, "x-forwarded-for")
        fields = [
            *without(end_to_end(headers), _NOT_FORWARDED),
            ("via", f"{exchange.version} {self._via}"),
            ("x-forwarded-for", f"{chain}, {exchange.address}" if chain else exchange.address),
        ]
        ORIGIN_REQUESTS.inc()
        try:
            async with self._session.request(
                exchange.method,
                URL(self._url + exchange.key, encoded=True),
                headers=[(name, _as_text(value)) for name, value in fields],
                data=exchange.upload() if exchange.has_body else None,
                allow_redirects=False,
            ) as response:
                received = end_to_end(decode(response.raw_headers))
                if combined(received, "date") is None:  # RFC 9110 section 6.6.1
                    received.append(("date", formatdate(usegmt=True)))
                yield Reply(response.status, received, response.content_length, response.content)
        except TimeoutError as error:
            raise OriginError("the origin timed out", 504) from error
        except aiohttp.ClientError as error:
            raise OriginError(f"the origin failed: {error}") from error

    async def resume(
        self, exchange: Exchange, entry: Entry, start: int, stop: int
    ) -> AsyncGenerator[bytes]:
        """Bytes of the very version that `entry` describes, or an error: versions never mix."""
        name = "etag" if combined(entry.headers, "etag") else "last-modified"
        validator = combined(entry.headers, name)
        if not validator or validator.startswith("W/"):
            raise OriginError("the object has no strong validator to resume it by")
        wanted = [("range", f"bytes={start}-{stop - 1}"), ("if-range", validator)]
        async with self.fetch(exchange, without(exchange.headers, _CONDITIONS) + wanted) as reply:
            ranged = reply.status == 206 and (
                combined(reply.headers, "content-range") == f"bytes {start}-{stop - 1}/{entry.size}"
            )
            whole = reply.status == 200 and reply.length in (None, entry.size)
            same = all(
                combined(reply.headers, field) == combined(entry.headers, field)
                for field in (name, "content-encoding")
            )
            if not (same and (ranged or whole)):
                raise OriginError("the origin no longer has this version")
            offset = start if ranged else 0
            async for chunk, _ in reply.chunks():
                yield chunk[max(start - offset, 0) : stop - offset]
                offset += len(chunk)
                if offset >= stop:
                    return
            raise OriginError("the origin's copy is shorter than the stored one")

    async def aclose(self) -> None:
        await self._session.close()


def _as_text(value: str) -> str:
    """aiohttp sends UTF-8, so that is the only form in which bytes past ASCII can be kept."""
    return value if value.isascii() else value.encode("latin-1").decode(errors="replace")

"""Requests to the configured origins. Nothing in a request can choose any other upstream."""

import ssl
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

import aiohttp
from yarl import URL

from fogcache._errors import FogError, InputError
from fogcache._settings import FapSettings
from fogcache._wire import NEIGHBOUR_HEADER, TIME_HEADER, TOKEN_HEADER, USER_TOKEN_HEADER
from fogcache.fap._exchange import Exchange, http_date
from fogcache.fap._metrics import ORIGIN_BYTES, ORIGIN_REQUESTS, Tally
from fogcache.rules._headers import Fields, Headers, combine, decode, end_to_end, without
from fogcache.rules._validation import CLIENT_CONDITIONS, strong_validators

# An origin builds links from the forwarding fields. They are not part of the cached URL, so a
# client that could set them could poison what everyone else is served.
_NOT_FORWARDED = frozenset(
    {"host", "expect", "forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-port"}
    | {"x-forwarded-prefix", "x-forwarded-proto", "x-forwarded-scheme"}
    | {NEIGHBOUR_HEADER, TIME_HEADER, TOKEN_HEADER, USER_TOKEN_HEADER}
)
_MAX_FIELD = 64 * 1024
_READ_BUFFER = 128 * 1024


class OriginError(FogError):
    """`status` is what the client should be told."""

    def __init__(self, message: str, status: int = 502) -> None:
        super().__init__(message)
        self.status = status


@dataclass(slots=True)
class Reply:
    """An upstream's response, with its body still to come. Whoever takes it must `close` it."""

    status: int
    headers: Headers
    fields: dict[str, str]
    length: int | None
    sent: float
    received: float
    _response: aiohttp.ClientResponse
    _tally: Tally

    async def chunks(self) -> AsyncGenerator[bytes]:
        try:
            while chunk := await self._response.content.readany():
                self._tally.value += len(chunk)
                yield chunk
        except (aiohttp.ClientError, TimeoutError) as error:
            raise _explain(error) from error

    def close(self) -> None:
        self._response.release()


class Origin:
    def __init__(self, settings: FapSettings) -> None:
        self._settings = settings
        try:
            context = ssl.create_default_context(cafile=settings.origin_ca)
        except OSError as error:
            raise InputError(f"FOGCACHE_ORIGIN_CA holds no certificates: {error}") from error
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=context),
            timeout=aiohttp.ClientTimeout(
                connect=settings.connect_timeout, sock_read=settings.origin_timeout
            ),
            auto_decompress=False,
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
            max_field_size=_MAX_FIELD,
            read_bufsize=_READ_BUFFER,
        )

    async def fetch(self, exchange: Exchange, method: str, headers: Headers) -> Reply:
        ORIGIN_REQUESTS.value += 1
        headers = self._forwarded(exchange, method, headers)
        reply = await self.request(exchange, method, exchange.route.origin, headers, ORIGIN_BYTES)
        # The origin was asked under its own name, which the client may be unable to reach.
        own, location = exchange.route.origin + "/", reply.fields.get("location", "")
        if location.startswith(own) and not location.startswith((own + "/", own + "\\")):
            reply.fields["location"] = location[len(own) - 1 :]
            reply.headers = [
                *without(reply.headers, ("location",)),
                ("location", reply.fields["location"]),
            ]
        return reply

    async def request(
        self, exchange: Exchange, method: str, base: str, headers: Headers, tally: Tally
    ) -> Reply:
        sent = time.time()
        try:
            response = await self._session.request(
                method,
                URL(base + exchange.target, encoded=True),
                headers=[(name, _as_text(value)) for name, value in headers],
                data=exchange.upload,
                allow_redirects=False,
                middlewares=(_never_retry,) if exchange.upload else (),
            )
        except (aiohttp.ClientError, TimeoutError) as error:
            raise _explain(error) from error
        received, lines = time.time(), end_to_end(decode(response.raw_headers))
        if all(name != "date" for name, _ in lines):  # RFC 9110 section 6.6.1
            lines.append(("date", http_date(int(received))))
        if response.status == 204:
            lines = without(lines, ("content-length",))
        fields = combine(lines)
        length = response.content_length if "content-length" in fields else None
        return Reply(response.status, lines, fields, length, sent, received, response, tally)

    async def resuming(
        self,
        body: AsyncGenerator[bytes],
        exchange: Exchange,
        known: Fields,
        start: int,
        stop: int,
    ) -> AsyncGenerator[bytes]:
        """`body`, and if that fails, the rest of the very same version from the origin."""
        try:
            async with aclosing(body):
                async for chunk in body:
                    start += len(chunk)
                    yield chunk
        except FogError:
            async with aclosing(self.rest(exchange, known, start, stop)) as rest:
                async for chunk in rest:
                    yield chunk

    async def rest(
        self, exchange: Exchange, known: Fields, start: int, stop: int
    ) -> AsyncGenerator[bytes]:
        """A range of the version whose fields are `known`."""
        if start >= stop:
            return
        reply = await self.open_range(exchange, known, start, stop)
        try:
            offset = start if reply.status == 206 else 0
            async with aclosing(sliced(reply, offset, start, stop)) as chunks:
                async for chunk in chunks:
                    yield chunk
        finally:
            reply.close()

    async def open_range(self, exchange: Exchange, known: Fields, start: int, stop: int) -> Reply:
        """A 206 with that range, or a 200 from an origin that has no ranges."""
        if not (validators := strong_validators(known, time.time())):
            raise OriginError(
                "a part is missing, and there is no strong validator to ask for it by"
            )
        wanted = [("range", f"bytes={start}-{stop - 1}"), ("if-range", validators[0])]
        reply = await self.fetch(
            exchange, "GET", without(exchange.headers, CLIENT_CONDITIONS) + wanted
        )
        fields = reply.fields
        ranged = reply.status == 206 and (
            fields.get("content-range", "").startswith(f"bytes {start}-{stop - 1}/")
        )
        same = all(fields.get(name) == known.get(name) for name in ("etag", "content-encoding"))
        same &= validators[0] in (fields.get("etag"), fields.get("last-modified"))
        if not (same and (ranged or reply.status == 200)):
            reply.close()
            raise OriginError("the origin no longer has the version that was being sent")
        return reply

    async def aclose(self) -> None:
        await self._session.close()

    def _forwarded(self, exchange: Exchange, method: str, headers: Headers) -> Headers:
        address, scheme = exchange.address, self._settings.scheme
        chain = exchange.fields.get("x-forwarded-for")
        node = f'"[{address}]"' if ":" in address else address
        added = [
            ("via", f"{exchange.version} {self._settings.name}"),
            ("forwarded", f"for={node};proto={scheme}"),
            ("x-forwarded-for", f"{chain}, {address}" if chain else address),
            ("x-forwarded-proto", scheme),
        ]
        # The client's Host is passed on only where it cannot end up in a shared response.
        if host := exchange.route.host or (method not in ("GET", "HEAD") and exchange.authority):
            added.append(("x-forwarded-host", host))
        return without(end_to_end(headers), _NOT_FORWARDED) + added


async def sliced(reply: Reply, offset: int, start: int, stop: int) -> AsyncGenerator[bytes]:
    """The object's bytes from `start` to `stop`, out of a reply whose body begins at `offset`."""
    async with aclosing(reply.chunks()) as chunks:
        async for chunk in chunks:
            yield chunk[max(start - offset, 0) : stop - offset]
            offset += len(chunk)
            if offset >= stop:
                return
    raise OriginError("the origin's body ended early")


async def _never_retry(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp would repeat a PUT on a broken connection, with only what is left of its body."""
    try:
        return await send(request)
    except aiohttp.ClientError as error:
        raise _explain(error) from error


def _explain(error: Exception) -> OriginError:
    if isinstance(error, TimeoutError):
        return OriginError("the upstream timed out", 504)
    return OriginError(f"the upstream failed: {error}")


def _as_text(value: str) -> str:
    """aiohttp sends UTF-8, so that is the only form in which bytes past ASCII can be kept."""
    return value if value.isascii() else value.encode("latin-1").decode(errors="replace")

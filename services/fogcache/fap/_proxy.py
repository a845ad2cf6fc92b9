"""The public port: bare ASGI, no reserved path, and no response that waits for a decision."""

import contextlib
import json
import logging
import math
import time
from dataclasses import dataclass
from hashlib import blake2b

from starlette.types import Receive, Scope, Send

from fogcache._service import is_token
from fogcache._settings import FapSettings
from fogcache._wire import (
    FEATURES_HEADER,
    TIME_HEADER,
    TOKEN_HEADER,
    USER_TOKEN_HEADER,
    Entry,
    Event,
)
from fogcache.fap._exchange import ClientGoneError, Exchange
from fogcache.fap._metrics import Outcome, count_response
from fogcache.fap._origin import Origin, OriginError, Reply
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._reader import Reader
from fogcache.fap._replica import Replica
from fogcache.fap._reporter import Reporter
from fogcache.fap._staging import Staging
from fogcache.fap._users import Users
from fogcache.policy._questions import Request
from fogcache.rules._freshness import Freshness, Refusal, judge, may_reuse, selectors
from fogcache.rules._headers import Headers, combined, without
from fogcache.rules._selection import Selection, select

log = logging.getLogger(__name__)

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE")
_NOT_STORED = ("age", "content-length")


@dataclass(slots=True)
class Proxy:
    settings: FapSettings
    origin: Origin
    peers: Peers
    replica: Replica
    staging: Staging
    reporter: Reporter
    users: Users

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = Exchange(scope, receive, send, self.settings.name)
        try:
            if await self._accept(exchange):
                await self._answer(exchange)
        except ClientGoneError:
            pass
        except OriginError as error:
            log.warning("%s %r: %s", exchange.method, exchange.key, error)
            exchange.outcome = Outcome.ERROR
            if exchange.first_byte is None:
                await exchange.refuse(
                    error.status, "The origin did not answer.", "fwd=miss; detail=origin-error"
                )
        finally:
            exchange.close()
            first_byte = exchange.first_byte or exchange.elapsed()
            count_response(exchange.outcome, exchange.sent, first_byte)

    async def _accept(self, exchange: Exchange) -> bool:
        """Check the request, and settle whose it is and when it counts as made."""
        if not exchange.key.startswith("/") or exchange.method == "CONNECT":
            await exchange.refuse(400, "The request target must be a path.", "detail=refused")
            return False
        if (claimed := exchange.header(TIME_HEADER)) is not None:
            token = self.settings.token.get_secret_value()
            if not is_token(exchange.header(TOKEN_HEADER) or "", token):
                await exchange.refuse(403, "X-Fog-Time needs X-Fog-Token.", "detail=refused")
                return False
            exchange.time, exchange.lockstep = math.nan, True
            with contextlib.suppress(ValueError):
                exchange.time = float(claimed)
            if not math.isfinite(exchange.time):
                await exchange.refuse(400, "X-Fog-Time must be Unix time.", "detail=refused")
                return False
        if (user_token := exchange.header(USER_TOKEN_HEADER)) is None:
            name = exchange.header(self.settings.user_header.lower()) or exchange.address
            exchange.user = self.users.identify(name.encode("latin-1"))
        elif user := self.users.bearer_of(user_token):
            exchange.user = user
        else:
            await exchange.refuse(403, "X-Fog-User-Token is not this region's.", "detail=refused")
            return False
        if not exchange.lockstep:
            self.users.sight(exchange.user, exchange.time)
        return True

    async def _answer(self, exchange: Exchange) -> None:
        """The second argument of `_forward` is the `fwd` parameter of RFC 9211."""
        if exchange.method not in ("GET", "HEAD") or exchange.has_body:
            return await self._forward(exchange, "method")
        entry = self.replica.get(exchange.key)
        now = time.time()
        if entry is None:
            return await self._forward(exchange, "uri-miss")
        if not entry.freshness.is_fresh(now):
            return await self._forward(exchange, "stale", entry)
        if entry.variant != _variant(exchange.headers, entry.headers):
            return await self._forward(exchange, "vary-miss")
        if not may_reuse(exchange.headers, entry.headers, entry.freshness.age(now)):
            return await self._forward(exchange, "request", entry, keep=True)

        selection = select(exchange.method, exchange.headers, entry.headers, entry.size)
        stop = selection.start if exchange.method == "HEAD" else selection.stop
        reader = Reader(self.peers, entry, selection.start, stop)
        try:
            first = await reader.read()
        except PeerError as error:
            log.debug("%r cannot be read back: %s", entry.key, error)
            return await self._forward(exchange, "miss", entry)
        return await self._serve(exchange, entry, selection, reader, first)

    async def _serve(
        self, exchange: Exchange, entry: Entry, selection: Selection, reader: Reader, first: bytes
    ) -> None:
        exchange.outcome = Outcome.HIT
        if exchange.method == "GET":
            self._report(exchange, entry.headers, entry.size)
        age = entry.freshness.age(time.time())
        headers = [
            *(entry.headers if selection.status != 416 else ()),
            ("age", str(int(age))),
            *selection.framing(entry.size),
        ]
        ttl = int(entry.freshness.lifetime - age)
        await exchange.start(selection.status, headers, f"hit; ttl={ttl}")
        await exchange.write(first, last=reader.finished)
        try:
            while not reader.finished:
                await exchange.write(await reader.read(), last=reader.finished)
        except PeerError:  # most often, it was evicted under a slow client
            self.reporter.add(Event(entry.key, obsolete=entry.version))
            start = selection.start + exchange.sent
            rest = self.origin.resume(exchange, entry, start, selection.stop)
            async with contextlib.aclosing(rest):
                async for chunk in rest:
                    await exchange.write(chunk)
            await exchange.write(b"", last=True)

    async def _forward(
        self, exchange: Exchange, reason: str, found: Entry | None = None, *, keep: bool = False
    ) -> None:
        """A cacheable reply replaces `found`. Any other removes it, unless it is to `keep`."""
        sent = time.time()
        async with self.origin.fetch(exchange, exchange.headers) as reply:
            status = f"fwd={reason}; fwd-status={reply.status}"
            if reason != "method" and exchange.method == "GET":
                verdict = self._judge(exchange, reply, sent)
                if isinstance(verdict, Freshness):
                    exchange.outcome = Outcome.MISS
                    await exchange.start(reply.status, reply.headers, status)
                    return await self._fill(exchange, reply, verdict, found)
                status += f"; detail={verdict}"
            if exchange.method not in _SAFE_METHODS and reply.status < 400:  # RFC 9111 section 4.4
                self.reporter.add(Event(exchange.key, invalidate=True))
            elif found and not keep:
                self.reporter.add(Event(exchange.key, obsolete=found.version))
            exchange.outcome = Outcome.PASS
            await exchange.start(reply.status, reply.headers, status)
            async for chunk, last in reply.chunks():
                await exchange.write(chunk, last=last)
        return None

    def _judge(self, exchange: Exchange, reply: Reply, sent: float) -> Freshness | Refusal:
        verdict = judge(
            exchange.headers,
            reply.status,
            reply.headers,
            sent=sent,
            received=time.time(),
            default_lifetime=self.settings.default_ttl,
        )
        too_large = (reply.length or 0) > self.settings.max_object
        return Refusal.TOO_LARGE if too_large and isinstance(verdict, Freshness) else verdict

    async def _fill(
        self, exchange: Exchange, reply: Reply, freshness: Freshness, found: Entry | None
    ) -> None:
        """Stream the body to the client, keep a copy, and offer it to the head once it is whole."""
        version, size, offer = self.staging.open(), 0, None
        try:
            async for chunk, last in reply.chunks():
                self.staging.append(version, chunk)
                size += len(chunk)
                # Before the last write, so that a client who has the body can wait for its effect.
                if last:
                    headers = without(reply.headers, _NOT_STORED)
                    if version in self.staging:
                        variant = _variant(exchange.headers, headers)
                        offer = Entry(exchange.key, version, size, headers, freshness, variant)
                    self._report(exchange, headers, size, offer, found)
                await exchange.write(chunk, last=last)
        finally:
            if offer is None:
                self.staging.release(version)

    def _report(
        self,
        exchange: Exchange,
        headers: Headers,
        size: int,
        offer: Entry | None = None,
        found: Entry | None = None,
    ) -> None:
        request = Request(
            exchange.time,
            exchange.user,
            exchange.key,
            size,
            combined(headers, "content-type") or "",
            combined(headers, FEATURES_HEADER) or "",
        )
        event = Event(exchange.key, request, offer, found.version if found else None)
        self.reporter.add(event, settle=exchange.lockstep)


def _variant(request: Headers, response: Headers) -> str:
    chosen = selectors(request, response)
    return blake2b(json.dumps(chosen).encode(), digest_size=16).hexdigest() if chosen else ""

"""Requests and replies that only pass through, and the invalidation that unsafe ones cause."""

import asyncio
import logging
from dataclasses import dataclass, field

from fogcache._tasks import Tasks
from fogcache.fap._exchange import Exchange, Response, refusal
from fogcache.fap._metrics import Outcome
from fogcache.fap._origin import Origin, OriginError, Reply, sliced
from fogcache.fap._purger import Purger
from fogcache.rules._dates import parse_seconds
from fogcache.rules._headers import without
from fogcache.rules._routing import Router
from fogcache.rules._selection import select

log = logging.getLogger(__name__)

_SAFE_METHODS = ("GET", "HEAD", "OPTIONS", "TRACE")


def passed(reply: Reply, cache_status: str) -> Response:
    return Response(
        reply.status, reply.headers, Outcome.PASS, cache_status, b"", reply.chunks(), reply.close
    )


def origin_failure(status: int, reason: str) -> Response:
    return refusal(status, "The origin did not answer.", f"fwd={reason}; detail=origin-error")


@dataclass(slots=True)
class Passage:
    origin: Origin
    router: Router
    purger: Purger
    _orphans: Tasks = field(default_factory=Tasks)

    async def forward(self, exchange: Exchange, reason: str) -> Response:
        method, headers = exchange.method, exchange.headers
        hops = parse_seconds(exchange.fields.get("max-forwards"))
        if method in ("OPTIONS", "TRACE") and hops is not None:  # RFC 9110 section 7.6.2
            if not hops:
                return refusal(405, "Max-Forwards is 0, and the cache has nothing to add.")
            headers = [*without(headers, ("max-forwards",)), ("max-forwards", str(hops - 1))]
        try:
            reply = await self.origin.fetch(exchange, method, headers)
        except (OriginError, asyncio.CancelledError) as error:
            if method not in _SAFE_METHODS:  # the origin may have acted all the same
                self._orphans.spawn(self.purger.invalidate([exchange.url]))
            if not isinstance(error, OriginError):
                raise
            log.warning("%s %r: %s", method, exchange.url, error)
            return origin_failure(error.status, reason)
        if method not in _SAFE_METHODS and reply.status < 400:
            try:
                await self._invalidate(exchange, reply)
            except BaseException:
                reply.close()
                raise
        return passed(reply, f"fwd={reason}; fwd-status={reply.status}")

    async def cut(
        self, exchange: Exchange, reply: Reply, cache_status: str, reach: int
    ) -> Response:
        """Answer a range or a condition from a whole reply that turned out not to be storable."""
        selection = select(
            "GET",
            exchange.fields,
            reply.status,
            without(reply.headers, ("content-length",)),
            reply.fields,
            reply.length,
            reply.received,
            boundary="-",
        )
        if selection.status == reply.status:
            return passed(reply, cache_status)
        response = Response(selection.status, selection.headers, Outcome.PASS, cache_status)
        match selection.parts:
            case [(int(start), int(stop))] if start <= reach:
                response.stream, response.release = sliced(reply, 0, start, stop), reply.close
                return response
        reply.close()
        return await self.forward(exchange, "partial") if selection.parts else response

    async def _invalidate(self, exchange: Exchange, reply: Reply) -> None:
        """RFC 9111 section 4.4, before the response, so that the client reads its own write."""
        others = [
            self.router.affected(exchange.route, exchange.authority, exchange.target, reference)
            for name in ("location", "content-location")
            if (reference := reply.fields.get(name))
        ]
        await self.purger.invalidate([exchange.url, *filter(None, others)])

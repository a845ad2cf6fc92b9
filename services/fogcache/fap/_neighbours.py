"""Neighbouring regions, which a miss tries before the origin."""

import asyncio
import logging
import re
import time
from hashlib import blake2b

from fogcache._settings import FapSettings
from fogcache._wire import NEIGHBOUR_HEADER
from fogcache.fap._exchange import Exchange
from fogcache.fap._metrics import NEIGHBOUR_BYTES
from fogcache.fap._origin import Origin, OriginError, Reply
from fogcache.rules._bans import Bans
from fogcache.rules._dates import parse_seconds
from fogcache.rules._headers import Headers, combine, end_to_end, without
from fogcache.rules._storing import tags_of
from fogcache.rules._validation import CLIENT_CONDITIONS

log = logging.getLogger(__name__)

_TIMEOUT = 1.0
_REST = 5.0
_OWN_FIELDS = re.compile(r"x-fog-.*|host|cache-control|pragma")


def site_of(exchange: Exchange) -> str:
    """Regions lend to one another only what they fetch from the same origin."""
    return blake2b(exchange.route.origin.lower().encode(), digest_size=8).hexdigest()


class Neighbours:
    """They are asked with only-if-cached, so they never pass a request on, and nothing can loop."""

    def __init__(self, settings: FapSettings, origin: Origin, bans: Bans) -> None:
        self._origin = origin
        self._bans = bans
        self._private = CLIENT_CONDITIONS | {settings.user_header.lower()}
        self._resting_until = dict.fromkeys(settings.neighbours, 0.0)

    async def borrow(self, exchange: Exchange) -> Reply | None:
        """A fresh copy from the first neighbour that has one."""
        for url, until in self._resting_until.items():
            if time.monotonic() < until:
                continue
            try:
                async with asyncio.timeout(_TIMEOUT):
                    reply = await self._origin.request(
                        exchange, "GET", url, self._question(exchange), NEIGHBOUR_BYTES
                    )
            except (OriginError, TimeoutError) as error:
                self._rest(url, str(error) or "it timed out")
                continue
            if self._accept(exchange, reply):
                return reply
            reply.close()
            if reply.status == 421:
                self._rest(url, f"its origin is not {exchange.route.origin}")
        return None

    def _question(self, exchange: Exchange) -> Headers:
        headers = without(end_to_end(exchange.headers), self._private)
        headers = [line for line in headers if not _OWN_FIELDS.fullmatch(line[0])]
        headers += [("cache-control", "only-if-cached, min-fresh=1")]
        headers += [(NEIGHBOUR_HEADER, site_of(exchange))]
        return headers + ([("host", exchange.route.host)] if exchange.route.host else [])

    def _accept(self, exchange: Exchange, reply: Reply) -> bool:
        statuses = [line for line in reply.headers if line[0] == "cache-status"]
        if not statuses or "; hit" not in statuses[-1][1]:
            return False
        # Its hit is not one of ours. And what was purged here may live on there.
        reply.headers.remove(statuses[-1])
        reply.fields = combine(reply.headers)
        born = reply.sent - (parse_seconds(reply.fields.get("age")) or 0) - 1
        return self._bans.admits(exchange.url, tags_of(reply.fields), born)

    def _rest(self, url: str, cause: str) -> None:
        if time.monotonic() >= self._resting_until[url]:
            log.warning("leaving the neighbour %s alone for %g s: %s", url, _REST, cause)
        self._resting_until[url] = time.monotonic() + _REST

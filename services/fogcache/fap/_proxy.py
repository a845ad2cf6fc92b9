"""What the public port does with a request. It reserves no path."""

import time
from dataclasses import dataclass

from fogcache._wire import NEIGHBOUR_HEADER, TIME_HEADER
from fogcache.fap._access_log import AccessLog
from fogcache.fap._cache import Cache
from fogcache.fap._connection import serialise
from fogcache.fap._exchange import Exchange, Response
from fogcache.fap._gate import Gate
from fogcache.fap._metrics import LENT_BYTES, RESPONSES, Outcome
from fogcache.rules._headers import Headers
from fogcache.rules._validation import CLIENT_CONDITIONS

# Only the origin can judge these (RFC 9111 section 4.3.2).
_ORIGIN_CONDITIONS = frozenset({"if-match", "if-unmodified-since"})
# A request with none of these can be answered from a fresh copy with no further thought.
_NOT_PLAIN = (
    CLIENT_CONDITIONS
    | _ORIGIN_CONDITIONS
    | {"authorization", "cache-control", "pragma", "content-length", "transfer-encoding"}
    | {NEIGHBOUR_HEADER, TIME_HEADER}
)
_HITS = RESPONSES[Outcome.HIT]


@dataclass(slots=True)
class Proxy:
    name: str
    gate: Gate
    cache: Cache
    access_log: AccessLog | None

    def answer_at_once(self, exchange: Exchange) -> tuple[bytes, bytes] | None:
        """The head and body of a hot hit. None means that `answer` must decide."""
        if exchange.method != "GET" or exchange.version != "1.1":
            return None
        cache = self.cache
        if not _NOT_PLAIN.isdisjoint(exchange.fields) or self.gate.check(exchange):
            return None
        entry = cache.replica.find(exchange.url, exchange.fields)
        if not entry or exchange.url in cache.fills.by_url or time.monotonic() >= cache.vigil.until:
            return None
        age = exchange.arrived - entry.freshness.born
        left = entry.freshness.lifetime - age
        if left <= 0 or age < 0 or not (hot := cache.replica.hot.get(entry.version)):
            return None
        if hot.entry is not entry:
            length = [("content-length", str(entry.size))]
            response = Response(entry.status, entry.headers + length, Outcome.HIT, "hit; ttl=")
            hot.entry, hot.head = entry, serialise(entry.status, self.sign(response))[:-2]
        cache.reporter.hit(exchange, entry)
        _HITS.count(entry.size, time.time() - exchange.arrived)
        if self.access_log:
            self.access_log.add(exchange, entry.status, Outcome.HIT, entry.size, entry.size)
        if cache.reach:
            cache.reach.count(place := cache.reach.describe(exchange, entry))
            return b"%b%d%b\r\nage: %d\r\n\r\n" % (hot.head, left, place.encode(), age), hot.body
        return b"%b%d\r\nage: %d\r\n\r\n" % (hot.head, left, age), hot.body

    async def answer(self, exchange: Exchange) -> Response:
        if not hasattr(exchange, "user") and (refused := self.gate.check(exchange)):
            return refused
        if exchange.method not in ("GET", "HEAD"):
            return await self.cache.passage.forward(exchange, "method")
        if exchange.upload or not _ORIGIN_CONDITIONS.isdisjoint(exchange.fields):
            return await self.cache.passage.forward(exchange, "request")
        return await self.cache.answer(exchange)

    def sign(self, response: Response) -> Headers:
        return [
            *response.headers,
            ("via", f"1.1 {self.name}"),
            ("cache-status", f"{self.name}; {response.cache_status}"),
        ]

    def account(self, exchange: Exchange, response: Response, sent: int, wait: float) -> None:
        if NEIGHBOUR_HEADER in exchange.fields:  # no user of this region asked
            if response.outcome is Outcome.HIT:
                LENT_BYTES.value += sent
            return
        RESPONSES[response.outcome].count(sent, wait)
        if self.cache.reach and response.outcome not in (Outcome.PASS, Outcome.ERROR):
            self.cache.reach.count(response.cache_status)
        if self.access_log:
            self.access_log.add(
                exchange, response.status, response.outcome, sent, _size(response, sent)
            )


def _size(response: Response, sent: int) -> int:
    """The whole object's size, where the response tells it."""
    fields = dict(response.headers)
    size = fields.get("content-range", "").rpartition("/")[2] or fields.get("content-length", "")
    return int(size) if size.isdecimal() and len(size) < 20 else sent

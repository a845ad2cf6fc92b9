"""Answers a GET or a HEAD, by RFC 9111 section 4: from a copy, another's fetch, or its own."""

import time
from dataclasses import dataclass

from fogcache._errors import FogError
from fogcache._wire import NEIGHBOUR_HEADER, Event
from fogcache.fap._exchange import Exchange, Response, refusal
from fogcache.fap._fetcher import Fetcher, Shared, Unshared
from fogcache.fap._fills import Fill, Fills
from fogcache.fap._metrics import Outcome
from fogcache.fap._neighbours import site_of
from fogcache.fap._origin import OriginError
from fogcache.fap._passage import Passage, origin_failure, passed
from fogcache.fap._peers import PeerError
from fogcache.fap._reach import Reach
from fogcache.fap._reader import Copy, Reader
from fogcache.fap._relay import Relay
from fogcache.fap._replica import Replica
from fogcache.fap._reporter import Reporter
from fogcache.fap._vigil import Vigil
from fogcache.rules._directives import Directives, request_directives
from fogcache.rules._reuse import ERROR_STATUSES, Reuse, may_replace_error, reuse
from fogcache.rules._validation import CLIENT_CONDITIONS, head_confirms
from fogcache.rules._variants import variant

_MAX_WAITS = 4
_MAX_FOLLOWERS_REPORTED = 256
# A range that starts further than this past what has arrived is asked of the origin itself.
_FAR_AHEAD = 8 * 2**20


@dataclass(slots=True)
class _Lookup:
    """`reason` is RFC 9211's `fwd`. `stale` is a copy that could be revalidated."""

    exchange: Exchange
    wants: Directives
    reason: str = "uri-miss"
    stale: Copy | None = None


@dataclass(slots=True)
class Cache:
    replica: Replica
    fills: Fills
    reader: Reader
    fetcher: Fetcher
    relay: Relay
    passage: Passage
    reporter: Reporter
    vigil: Vigil
    reach: Reach | None

    async def answer(self, exchange: Exchange) -> Response:
        lookup = _Lookup(exchange, request_directives(exchange.fields))
        site = exchange.fields.get(NEIGHBOUR_HEADER)
        if site is not None and site != site_of(exchange):
            return refusal(421, "This region caches another origin.")
        allowed = await self.vigil.allows_hits()
        if allowed and (response := await self._from_copy(lookup)):
            return response
        if "only-if-cached" in lookup.wants or site is not None:  # section 5.2.1.7
            response = refusal(504, "No suitable response is cached.", "detail=only-if-cached")
            response.outcome = Outcome.PASS
            return response
        if not allowed:
            return await self.passage.forward(exchange, "bypass")
        # What has Authorization, or could not be shared last time, is nobody else's business.
        alone = "authorization" in exchange.fields or self.fills.is_unshared(exchange.url)
        if not alone and (response := await self._from_owner(exchange)):
            return response
        try:
            if exchange.method == "HEAD":
                return await self._head(lookup)
            if not alone and (response := await self._follow(lookup)):
                return response
            # Section 4.3.2: with nothing stored, the client's validators are the origin's to judge.
            validates = "if-none-match" in exchange.fields or "if-modified-since" in exchange.fields
            return await self._lead(lookup, whole=not (alone or validates))
        except OriginError as error:
            # Section 5.2.2.2 asks for 504 where a stale response may not stand in.
            barred = lookup.stale and lookup.stale.entry.freshness.strict
            return await self._despite_error(lookup, None) or origin_failure(
                504 if barred else error.status, lookup.reason
            )

    async def _from_copy(self, lookup: _Lookup) -> Response | None:
        exchange = lookup.exchange
        copy, fill = self._find(exchange)
        if copy is None:
            lookup.reason = "vary-miss" if self.replica.variants(exchange.url) else "uri-miss"
            return None
        freshness, now = copy.entry.freshness, time.time()
        if "authorization" in exchange.fields and not freshness.shared:
            lookup.reason = "request"  # the origin may answer a signed-in user differently
            return None
        verdict = reuse(lookup.wants, freshness, now)
        ttl = int((freshness.lifetime - freshness.age(now)) // 1)
        if verdict is Reuse.VALIDATE:
            lookup.reason = "request" if freshness.age(now) < freshness.lifetime else "stale"
            lookup.stale = copy if not copy.body or copy.body.complete else None
            return None
        if verdict is Reuse.STALE_WHILE_REVALIDATING:
            if response := await self._from_owner(exchange):  # so that the region refreshes once
                return response
            self.fetcher.refresh(exchange, copy)
        if fill and copy.body and not copy.body.complete:
            return await self._join(lookup, fill)
        outcome = Outcome.HIT if verdict is Reuse.FRESH else Outcome.STALE
        status = f"hit; ttl={ttl}{self.reach.describe(exchange, copy.entry) if self.reach else ''}"
        if not (response := await self._serve(exchange, copy, outcome, status)):
            lookup.reason = "miss"
        return response

    def _find(self, exchange: Exchange) -> tuple[Copy | None, Fill | None]:
        """The newest matching copy. This F-AP's own fills may be ahead of the directory."""
        entry = self.replica.find(exchange.url, exchange.fields)
        for fill in reversed(self.fills.by_url.get(exchange.url, ())):
            if (
                fill.copy
                and (not entry or fill.stamp > entry.stamp)
                and self._suits(fill, exchange)
            ):
                return fill.copy, fill
        return Copy(entry) if entry else None, None

    def _suits(self, fill: Fill, exchange: Exchange) -> bool:
        assert fill.copy
        entry, body = fill.copy.entry, fill.copy.body
        return (
            entry.variant == variant(entry.vary, exchange.fields)
            and self.replica.bans.admits(entry.url, entry.tags, entry.stamp)
            and (body is None or body.kept or self.replica.holds(entry.version))
        )

    async def _serve(
        self, exchange: Exchange, copy: Copy, outcome: Outcome, cache_status: str
    ) -> Response | None:
        try:
            response = await self.reader.respond(exchange, copy, outcome, cache_status)
        except FogError:
            return None
        if exchange.method == "GET" and NEIGHBOUR_HEADER not in exchange.fields:
            self.reporter.hit(exchange, copy.entry)
        return response

    async def _from_owner(self, exchange: Exchange) -> Response | None:
        if exchange.fap or not (owner := self.relay.owner(exchange.url)):
            return None
        try:
            return await self.relay.ask(owner, exchange)
        except PeerError:
            return None

    async def _follow(self, lookup: _Lookup) -> Response | None:
        """Wait for a fetch under way, if its answer could be reused (section 4, on collapsing)."""
        exchange = lookup.exchange
        if "no-cache" in lookup.wants or (lookup.stale and _is_never_reused(lookup.stale)):
            return None
        vary = next((entry.vary for entry in self.replica.variants(exchange.url)), [])
        for _ in range(_MAX_WAITS):
            fill = self.fills.unanswered(exchange, vary)
            if fill is None or not self.replica.bans.admits(exchange.url, (), fill.stamp):
                return None
            await fill.answered.wait()
            if fill.error:
                raise OriginError(str(fill.error), fill.error.status)
            if fill.copy is None:
                failed = fill.status in ERROR_STATUSES
                return await self._despite_error(lookup, fill.status) if failed else None
            vary = fill.copy.entry.vary
            if self._suits(fill, exchange):
                verdict = reuse(lookup.wants, fill.copy.entry.freshness, time.time())
                return None if verdict is Reuse.VALIDATE else await self._join(lookup, fill)
            if response := await self._from_copy(lookup):  # its variant may have come meanwhile
                return response
        return None

    async def _join(self, lookup: _Lookup, fill: Fill) -> Response | None:
        exchange, copy = lookup.exchange, fill.copy
        assert copy
        status = f"fwd={lookup.reason}; fwd-status={fill.status}; collapsed"
        if not copy.body or copy.body.complete:
            return await self._serve(exchange, copy, Outcome.COLLAPSED, status)
        if "only-if-cached" in lookup.wants:
            return None
        fill.wanted |= "range" in exchange.fields
        if _is_far_ahead(exchange, copy):
            return await self.passage.forward(exchange, "partial")
        if len(fill.followers) < _MAX_FOLLOWERS_REPORTED and exchange.method == "GET":
            fill.followers.append(exchange)
        try:
            return await self.reader.respond(exchange, copy, Outcome.COLLAPSED, status)
        except FogError:
            return None

    async def _lead(self, lookup: _Lookup, *, whole: bool) -> Response:
        """With `whole`, the whole object is fetched, whatever range was asked for."""
        exchange = lookup.exchange
        result = await self.fetcher.fetch(exchange, lookup.stale, whole)
        if isinstance(result, Unshared):
            return await self._unshared(lookup, result)
        if _is_far_ahead(exchange, result.copy):
            return await self.passage.forward(exchange, "partial")
        try:
            return await self.reader.respond(
                exchange, result.copy, result.outcome, _describe(lookup, result), result.headers
            )
        except FogError:
            if not lookup.stale:
                return await self.passage.forward(exchange, lookup.reason)
            lookup.stale = None  # the origin confirmed a copy that has since been lost
            return await self._lead(lookup, whole=whole)

    async def _unshared(self, lookup: _Lookup, result: Unshared) -> Response:
        exchange, reply = lookup.exchange, result.reply
        if reply.status in ERROR_STATUSES:
            try:
                if response := await self._despite_error(lookup, reply.status):
                    reply.close()
                    return response
            except BaseException:
                reply.close()
                raise
        status = f"fwd={lookup.reason}; fwd-status={reply.status}; detail={result.refusal}"
        if result.whole and not CLIENT_CONDITIONS.isdisjoint(exchange.fields):
            return await self.passage.cut(exchange, reply, status, _FAR_AHEAD)
        return passed(reply, status)

    async def _despite_error(self, lookup: _Lookup, status: int | None) -> Response | None:
        stale = lookup.stale
        if not (stale and may_replace_error(lookup.wants, stale.entry.freshness, time.time())):
            return None
        if self.replica.bans.covers(stale.entry.url, stale.entry.tags, stale.entry.stamp):
            return None
        forwarded = f"fwd={lookup.reason}" + (f"; fwd-status={status}" if status else "")
        return await self._serve(
            lookup.exchange, stale, Outcome.STALE, f"{forwarded}; detail=stale-if-error"
        )

    async def _head(self, lookup: _Lookup) -> Response:
        """Section 4.3.5: the reply to a HEAD freshens the stored response, or outdates it."""
        exchange, stale, stamp = lookup.exchange, lookup.stale, self.fetcher.purger.stamp()
        reply = await self.fetcher.origin.fetch(exchange, "HEAD", exchange.headers)
        reply.close()
        if reply.status in ERROR_STATUSES and (
            response := await self._despite_error(lookup, reply.status)
        ):
            return response
        if stale and reply.status == 200:
            entry = stale.entry
            if entry.status == 200 and head_confirms(entry.fields, entry.size, reply.fields):
                self.fetcher.update(exchange, stale, reply, stamp)
            else:
                self.reporter.add(Event(obsolete=[entry.version]))
        status = f"fwd={lookup.reason}; fwd-status={reply.status}"
        return Response(reply.status, reply.headers, Outcome.PASS, status)


def _is_never_reused(copy: Copy) -> bool:
    return not (copy.entry.freshness.lifetime or copy.entry.freshness.while_revalidate)


def _is_far_ahead(exchange: Exchange, copy: Copy) -> bool:
    if "range" not in exchange.fields or not copy.body:
        return False
    starts = [part[0] for part in copy.select(exchange).parts if isinstance(part, tuple)]
    return max(starts, default=0) > copy.body.size + _FAR_AHEAD


def _describe(lookup: _Lookup, result: Shared) -> str:
    detail = "; detail=neighbour" if result.outcome is Outcome.NEIGHBOUR else ""
    return f"fwd={lookup.reason}; fwd-status={result.status}{detail}"

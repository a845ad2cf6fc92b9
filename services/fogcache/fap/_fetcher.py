"""Runs a fill: asks upstream, judges the reply, stages the body and offers it to the head."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, field, replace
from functools import partial

from fogcache._errors import FogError
from fogcache._settings import FapSettings
from fogcache._tasks import Tasks
from fogcache._wire import Entry, Event
from fogcache.fap._exchange import Exchange
from fogcache.fap._fills import Fill, Fills
from fogcache.fap._metrics import PREFETCHED_BYTES, PREFETCHES, Outcome
from fogcache.fap._neighbours import Neighbours
from fogcache.fap._origin import Origin, OriginError, Reply
from fogcache.fap._purger import Purger
from fogcache.fap._reader import Copy
from fogcache.fap._reporter import Reporter, event_of
from fogcache.fap._staging import Body, Staging
from fogcache.rules._directives import request_directives
from fogcache.rules._headers import Headers, combine, without
from fogcache.rules._reuse import ERROR_STATUSES
from fogcache.rules._storing import Freshness, Refusal, judge, stored_headers, tags_of
from fogcache.rules._validation import CLIENT_CONDITIONS, conditions, confirms, updated
from fogcache.rules._variants import variant, varies_on

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Shared:
    """The leader reads the same copy as its followers, but under the origin's own headers."""

    copy: Copy
    headers: Headers
    outcome: Outcome
    status: int


@dataclass(slots=True)
class Unshared:
    """The reply is the leader's alone. If `whole`, the client's conditions were left out."""

    reply: Reply
    refusal: Refusal
    whole: bool


@dataclass(slots=True)
class Fetcher:
    settings: FapSettings
    origin: Origin
    neighbours: Neighbours
    staging: Staging
    reporter: Reporter
    purger: Purger
    fills: Fills
    _tasks: Tasks = field(default_factory=Tasks)

    async def fetch(self, exchange: Exchange, stale: Copy | None, whole: bool) -> Shared | Unshared:
        """It runs in a task of its own, since followers need it even if the leader leaves."""
        task = self._start(exchange, stale, whole)
        try:
            return await asyncio.shield(task)
        except asyncio.CancelledError:
            task.add_done_callback(_close_unclaimed)
            raise

    def refresh(self, exchange: Exchange, stale: Copy) -> None:
        """Revalidate in the background, unless that is under way."""
        if not self.fills.unanswered(exchange, stale.entry.vary):
            self._start(exchange, stale, True, quiet=True).add_done_callback(_close_unclaimed)

    def prefetch(self, exchange: Exchange) -> Fill | None:
        """Fetch for no client, unless a fetch that would do as well is under way."""
        encoding = exchange.fields.get("accept-encoding")
        if self.fills.is_unshared(exchange.url) or any(
            not encoding or fill.leader.fields.get("accept-encoding") == encoding
            for fill in self.fills.by_url.get(exchange.url, ())
        ):
            return None
        PREFETCHES.value += 1
        self._start(exchange, None, True, quiet=True).add_done_callback(_close_unclaimed)
        return self.fills.by_url[exchange.url][-1]

    def update(self, exchange: Exchange, stale: Copy, reply: Reply, stamp: float) -> None:
        """Take the fields of a HEAD's reply into the stored response."""
        fill = Fill(exchange, stamp)
        self.fills.add(fill)
        self._confirm(fill, stale, reply, quiet=True)

    async def aclose(self) -> None:
        await self._tasks.aclose()

    def _start(
        self, exchange: Exchange, stale: Copy | None, whole: bool, *, quiet: bool = False
    ) -> asyncio.Task[Shared | Unshared]:
        """A `quiet` fetch answers no client, so it does not count as a request."""
        fill = Fill(exchange, self.purger.stamp())
        whole = whole or bool(stale and conditions(stale.entry.fields))
        is_partial = not CLIENT_CONDITIONS.isdisjoint(exchange.fields)
        fill.wanted, fill.joinable = quiet or is_partial, whole or not is_partial
        fill.prefetch = quiet and stale is None
        self.fills.add(fill)
        return self._tasks.spawn(self._run(fill, stale, whole, quiet))

    async def _run(
        self, fill: Fill, stale: Copy | None, whole: bool, quiet: bool
    ) -> Shared | Unshared:
        exchange = fill.leader
        try:
            validators = conditions(stale.entry.fields) if stale else []
            headers = without(exchange.headers, CLIENT_CONDITIONS) if whole else exchange.headers
            wants = request_directives(exchange.fields)
            may_borrow = whole and not wants and "authorization" not in exchange.fields
            if may_borrow and (reply := await self.neighbours.borrow(exchange)):
                return self._take(fill, stale, reply, Outcome.NEIGHBOUR, whole, quiet)
            reply = await self.origin.fetch(exchange, "GET", headers + validators)
            if stale and validators and reply.status == 304:
                reply.close()
                if confirms(stale.entry.fields, reply.fields):
                    return self._confirm(fill, stale, reply, quiet=quiet)
                reply = await self.origin.fetch(exchange, "GET", headers)
            return self._take(fill, stale, reply, Outcome.MISS, whole, quiet)
        except OriginError as error:
            log.warning("GET %r: %s", exchange.url, error)
            fill.error = error
            raise
        finally:
            fill.answered.set()
            if fill.copy is None:
                self.fills.remove(fill)

    def _confirm(self, fill: Fill, stale: Copy, reply: Reply, *, quiet: bool) -> Shared:
        """RFC 9111 section 4.3.4: the stored bytes go on under updated headers."""
        exchange, old = fill.leader, stale.entry
        headers = updated(old.headers, reply.headers)
        fields = combine(headers)
        # A cookie in a 304 is for this client alone. It does not make the stored body private.
        common = without(headers, ("set-cookie",))
        verdict = self._judge(exchange, old.status, combine(common), reply)
        fill.status = reply.status
        if isinstance(verdict, Freshness) and varies_on(fields) == old.vary:
            entry = replace(
                old,
                headers=stored_headers(common, fields),
                freshness=verdict,
                tags=tags_of(fields),
                stamp=fill.stamp,
            )
            fill.copy = Copy(entry, stale.body)
            event = replace(Event() if quiet else event_of(exchange, entry), refresh=entry)
            self.reporter.add(event, partial(self.fills.remove, fill), settle=exchange.lockstep)
        else:
            self.fills.remove(fill)
            if "no-store" not in request_directives(exchange.fields):
                self._outdate(stale)
        return Shared(fill.copy or stale, headers, Outcome.REVALIDATED, reply.status)

    def _take(
        self,
        fill: Fill,
        stale: Copy | None,
        reply: Reply,
        outcome: Outcome,
        whole: bool,
        quiet: bool,
    ) -> Shared | Unshared:
        exchange, fill.status = fill.leader, reply.status
        failed = reply.status in ERROR_STATUSES
        verdict = self._judge(exchange, reply.status, reply.fields, reply)
        if stale and failed:  # an error never displaces what might be served in its place
            verdict = Refusal.STATUS
        elif isinstance(verdict, Freshness) and (reply.length or 0) > self.settings.max_object:
            verdict = Refusal.TOO_LARGE
        wants = request_directives(exchange.fields)
        if not (failed or "authorization" in exchange.fields or "no-store" in wants):
            refused = isinstance(verdict, Refusal)
            self.fills.note_unshared(exchange.url, refused and not self._is_part(exchange, reply))
            if stale and refused and reply.status not in (206, 304):
                self._outdate(stale)
        if isinstance(verdict, Refusal):
            return Unshared(reply, verdict, whole)
        if not (body := self.staging.open(reply.length)):
            if stale:
                self._outdate(stale)
            return Unshared(reply, Refusal.NO_ROOM, whole)

        vary = varies_on(reply.fields)
        entry = Entry(
            url=exchange.url,
            version=body.version,
            status=reply.status,
            size=0 if reply.status == 204 else -1 if reply.length is None else reply.length,
            headers=stored_headers(reply.headers, reply.fields),
            freshness=verdict,
            stamp=fill.stamp,
            vary=vary,
            variant=variant(vary, exchange.fields),
            tags=tags_of(reply.fields),
        )
        fill.copy = Copy(entry, body)
        chunks = reply.chunks()
        if outcome is Outcome.NEIGHBOUR:
            chunks = self.origin.resuming(chunks, exchange, reply.fields, 0, entry.size)
        replaced = [stale.entry.version] if stale else []
        pump = self._tasks.spawn(self._pump(fill, reply, chunks, body, replaced, quiet))
        body.deserted = lambda: fill.wanted or pump.cancel()
        return Shared(fill.copy, without(reply.headers, ("content-length",)), outcome, reply.status)

    async def _pump(
        self,
        fill: Fill,
        reply: Reply,
        chunks: AsyncGenerator[bytes],
        body: Body,
        replaced: list[str],
        quiet: bool,
    ) -> None:
        """Read at the upstream's speed, however slow the clients are."""

        def finish() -> None:
            self.fills.remove(fill)
            body.let_go()

        try:
            async with aclosing(chunks):
                async for chunk in chunks:
                    await body.append(chunk)
        except BaseException as error:
            body.end(error if isinstance(error, FogError) else OriginError("the fetch was stopped"))
            finish()
            if not isinstance(error, FogError):
                raise
            return
        finally:
            reply.close()
        body.end()
        assert fill.copy
        entry, leader = fill.copy.entry, fill.leader
        entry.size = body.size
        event = Event(prefetched=fill.prefetch) if quiet else event_of(leader, entry)
        event.offer, event.obsolete = entry if body.kept else None, replaced
        if fill.prefetch:
            PREFETCHED_BYTES.value += body.size
        self.reporter.add(event, finish, settle=leader.lockstep)
        for follower in fill.followers:
            self.reporter.hit(follower, entry)

    def _judge(
        self, exchange: Exchange, status: int, fields: dict[str, str], reply: Reply
    ) -> Freshness | Refusal:
        defaults = self.settings.defaults
        return judge(exchange.fields, status, fields, reply.sent, reply.received, defaults)

    def _is_part(self, exchange: Exchange, reply: Reply) -> bool:
        """Whether it is a 206 or a 304 for an object that could be stored whole."""
        if reply.status not in (206, 304):
            return False
        size = reply.fields.get("content-range", "/0").rpartition("/")[2]
        fits = size.isdecimal() and len(size) < 20 and int(size) <= self.settings.max_object
        return fits and isinstance(self._judge(exchange, 200, reply.fields, reply), Freshness)

    def _outdate(self, stale: Copy) -> None:
        self.reporter.add(Event(obsolete=[stale.entry.version]))


def _close_unclaimed(task: asyncio.Task[Shared | Unshared]) -> None:
    if not task.cancelled() and not task.exception() and isinstance(task.result(), Unshared):
        task.result().reply.close()  # type: ignore[union-attr]

"""Takes events to the head in batches. Queueing one never waits."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable

from fogcache._wire import FEATURES_HEADER, Entry, Event, Report
from fogcache.fap._cluster import Cluster
from fogcache.fap._exchange import Exchange
from fogcache.fap._metrics import DROPPED_EVENTS, FOLDED_EVENTS
from fogcache.fap._peers import PeerError, Peers
from fogcache.policy._questions import Request

_MAX_QUEUED = 2048
_MAX_BATCH = 512
_MAX_FOLDED_KEYS = 4096
# A batch costs about ten HTTP calls, whatever it holds, so a busy F-AP spaces them out.
_MIN_INTERVAL = 0.05
_HITS_INTERVAL = 0.25
_FOLDED_INTERVAL = 1.0
_SAMPLED_SHARE = 0.1
_TIMEOUT = 90.0

Done = Callable[[], None] | None


def event_of(exchange: Exchange, entry: Entry) -> Event:
    fields = entry.fields
    request = Request(
        exchange.time,
        exchange.user,
        entry.key,
        entry.size,
        fields.get("content-type", ""),
        fields.get(FEATURES_HEADER, ""),
    )
    asked = exchange.fields
    recipe = None if "authorization" in asked else entry.recipe(asked.get("accept-encoding", ""))
    return Event(request, recipe=recipe, fap=exchange.fap)


class Reporter:
    """Learning from a hit costs far more than serving it. Past `rate` a second, hits are folded:
    the head still hears how often each object was asked for, but not by whom. While that lasts,
    only a tenth of the rate is reported in full, which leaves the processor to the clients.
    """

    def __init__(self, cluster: Cluster, peers: Peers, rate: float) -> None:
        self._cluster = cluster
        self._peers = peers
        self._rate = self._allowance = rate
        self._queue: deque[tuple[Event, Done]] = deque()
        self._folded: dict[str, int] = {}
        self._damaged: set[str] = set()
        self._settle = False
        self._sent_at = self._folded_at = 0.0
        self._queued = self._handled = self._folded_before = 0
        self._waiting = asyncio.Event()
        self._urgent = asyncio.Event()
        self._progress = asyncio.Condition()

    def hit(self, exchange: Exchange, entry: Entry) -> None:
        if exchange.lockstep or (self._allowance >= 1 and len(self._queue) < _MAX_BATCH):
            self._allowance -= not exchange.lockstep
            self.add(event_of(exchange, entry), settle=exchange.lockstep)
            return
        count = self._folded.get(entry.key, 0)
        if count or len(self._folded) < _MAX_FOLDED_KEYS:
            self._folded[entry.key] = count + 1
            FOLDED_EVENTS.value += 1
            if not count:
                self._waiting.set()
        else:
            DROPPED_EVENTS.value += 1

    def add(self, event: Event, done: Done = None, *, settle: bool = False) -> None:
        """`done` is called once the head is done with the event, or will never hear of it."""
        if len(self._queue) >= _MAX_QUEUED:
            DROPPED_EVENTS.value += 1
            if done:  # not at once: the clients that wait for a staged body have yet to open it
                asyncio.get_running_loop().call_later(_MIN_INTERVAL, done)
            return
        self._queue.append((event, done))
        self._queued += 1
        self._settle |= settle
        self._waiting.set()
        if settle or done or event.obsolete or len(self._queue) >= _MAX_BATCH // 2:
            self._urgent.set()

    def damaged(self, version: str) -> None:
        """Said once a batch, however many clients find it so."""
        if version not in self._damaged and len(self._damaged) < _MAX_BATCH:
            self._damaged.add(version)
            self.add(Event(damaged=[version]))

    async def settled(self, _: None = None) -> None:
        """Wait until the events queued so far have been dealt with."""
        target = self._queued
        if self._queue:
            self._urgent.set()
        async with self._progress:
            await self._progress.wait_for(lambda: self._handled >= target)

    async def send(self) -> None:
        await self._waiting.wait()
        if not self._urgent.is_set():  # hits alone can wait
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._urgent.wait(), _HITS_INTERVAL)
        if not self._settle and len(self._queue) < _MAX_BATCH:
            await asyncio.sleep(self._sent_at + _MIN_INTERVAL - time.monotonic())
        now = time.monotonic()
        elapsed, folded = now - self._sent_at, FOLDED_EVENTS.value - self._folded_before
        self._folded_before = FOLDED_EVENTS.value
        rate = self._rate * (_SAMPLED_SHARE if folded > self._rate * elapsed else 1)
        self._allowance = min(self._allowance + rate * elapsed, rate)
        self._sent_at = now
        batch = [self._queue.popleft() for _ in range(min(len(self._queue), _MAX_BATCH))]
        report = Report(self._peers.me.name, [event for event, _ in batch], self._settle)
        report.sent, self._damaged = time.time(), set()
        if self._folded and now - self._folded_at >= _FOLDED_INTERVAL:
            report.folded, self._folded, self._folded_at = self._folded, {}, now
        if not self._queue:
            self._settle = False
            self._urgent.clear()
        if not (self._queue or self._folded):
            self._waiting.clear()
        try:
            if not (lease := self._cluster.lease):
                raise PeerError("the region has no head")
            if report.events or report.folded:
                await self._peers.call_while(
                    lambda: self._cluster.lease == lease, lease.name, "report", report, _TIMEOUT
                )
        except PeerError:  # the head may have acted on some of it, so it is not sent again
            DROPPED_EVENTS.value += len(batch) + sum(report.folded.values())
            raise
        finally:
            for _, done in batch:
                if done:
                    done()
            self._handled += len(batch)
            async with self._progress:
                self._progress.notify_all()

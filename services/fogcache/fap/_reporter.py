"""Takes events to the head in batches. Queueing one never waits."""

import asyncio
import time
from collections import deque

from fogcache._wire import Event, Report
from fogcache.fap._cluster import Cluster
from fogcache.fap._metrics import DROPPED_EVENTS
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._staging import Staging

_MAX_QUEUED = 4096
_MAX_BATCH = 512
# A batch costs about ten HTTP calls, whatever it holds, so a busy F-AP spaces them out.
_MIN_INTERVAL = 0.05
_TIMEOUT = 90.0


class Reporter:
    def __init__(self, cluster: Cluster, peers: Peers, staging: Staging) -> None:
        self._cluster = cluster
        self._peers = peers
        self._staging = staging
        self._queue: deque[Event] = deque()
        self._settle = False
        self._sent_at = 0.0
        self._queued = self._handled = 0
        self._waiting = asyncio.Event()
        self._progress = asyncio.Condition()

    def add(self, event: Event, *, settle: bool = False) -> None:
        """The event's staged body is released here, once the head is done with it."""
        # Losing a request costs a little accuracy. Losing an invalidation serves outdated bytes.
        if len(self._queue) >= _MAX_QUEUED * (4 if event.invalidate else 1):
            DROPPED_EVENTS.inc()
            self._release(event)
            return
        self._queue.append(event)
        self._queued += 1
        self._settle |= settle
        self._waiting.set()

    async def settled(self) -> None:
        """Wait until the events queued so far have been dealt with."""
        target = self._queued
        async with self._progress:
            await self._progress.wait_for(lambda: self._handled >= target)

    async def send(self) -> None:
        await self._waiting.wait()
        if not self._settle and len(self._queue) < _MAX_BATCH:
            await asyncio.sleep(self._sent_at + _MIN_INTERVAL - time.monotonic())
        self._sent_at = time.monotonic()
        batch = [self._queue.popleft() for _ in range(min(len(self._queue), _MAX_BATCH))]
        report = Report(self._peers.me.name, batch, self._settle)
        if not self._queue:
            self._waiting.clear()
            self._settle = False
        try:
            if not (lease := self._cluster.lease):
                raise PeerError("the region has no head")
            await self._peers.call(lease.name, "report", report, bytes, _TIMEOUT)
        except PeerError:
            # The head may have acted on some of it. Only an invalidation is safe to repeat.
            for event in batch:
                if event.invalidate:
                    self.add(event)
                else:
                    DROPPED_EVENTS.inc()
            raise
        finally:
            for event in batch:
                self._release(event)
            self._handled += len(batch)
            async with self._progress:
                self._progress.notify_all()

    def _release(self, event: Event) -> None:
        if event.offer:
            self._staging.release(event.offer.version)

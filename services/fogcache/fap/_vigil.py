"""Keeps an F-AP from serving what was purged while it was frozen, cut off or down."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections import OrderedDict, deque
from itertools import islice

from fogcache._logs import event
from fogcache._tasks import Tasks
from fogcache._wire import Recall, Recollection
from fogcache.fap._cluster import Cluster
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._replica import Replica
from fogcache.rules._bans import Ban
from fogcache.store._connection import STORE_ERRORS
from fogcache.store._purges import MAX_PURGES, PurgeLog

log = logging.getLogger(__name__)

TRUST_SECONDS = 2.0

_STORE_PATIENCE = 0.3
_PEER_PATIENCE = 1.0


class Vigil:
    """The F-AP may use its cache `until` a moment, which each check for missed purges moves on.

    A check reads the log in the region store or, failing that, asks a majority of the F-APs. It
    counts from when it began, so one that a freeze interrupted is worth nothing.
    """

    def __init__(self, peers: Peers, replica: Replica, cluster: Cluster, store: PurgeLog) -> None:
        self.until = 0.0
        self.cut_off = False
        self._peers = peers
        self._replica = replica
        self._cluster = cluster
        self._store = store
        self._name, self._count = secrets.token_hex(8), 0
        self._known: OrderedDict[str, Ban] = OrderedDict()  # the last of `_count`, by id
        self._unlogged: deque[Ban] = deque(maxlen=MAX_PURGES)
        self._recalled: dict[str, Recall] = {}
        self._check: asyncio.Task[None] | None = None
        self._reading: asyncio.Task[float] | None = None
        self._logging = asyncio.Lock()
        self._tasks = Tasks()

    async def allows_hits(self) -> bool:
        """After a pause, a request waits for a check. Once one has failed, it does not."""
        for _ in range(2):
            if time.monotonic() >= self.until and not self.cut_off:
                await self.check()
        return time.monotonic() < self.until

    async def check(self) -> None:
        if not self._check or self._check.done():
            self._check = self._tasks.spawn(self._catch_up())
        await asyncio.shield(self._check)

    def note(self, ban: Ban) -> bool:
        """Apply a purge, unless it is known already."""
        if ban.id in self._known:
            return False
        self._replica.ban(ban)
        self._known[ban.id], self._count = ban, self._count + 1
        if len(self._known) > MAX_PURGES:
            self._known.popitem(last=False)
        return True

    async def publish(self, ban: Ban, *, wait: bool) -> None:
        self._unlogged.append(ban)
        if wait:
            await self._try_to_write_log()

    async def write_log(self) -> None:
        async with self._logging:
            while self._unlogged:
                await self._store.append(self._unlogged[0])
                self._unlogged.popleft()

    async def recall(self, recall: Recall) -> Recollection:
        missed = self._count - (recall.count if recall.name == self._name else 0)
        bans = list(islice(reversed(self._known.values()), max(missed, 0)))
        return Recollection(Recall(self._name, self._count), bans[::-1])

    async def aclose(self) -> None:
        await self._tasks.aclose()
        await self._try_to_write_log()

    async def _try_to_write_log(self) -> None:
        with contextlib.suppress(*STORE_ERRORS):
            await asyncio.wait_for(self.write_log(), _PEER_PATIENCE)

    async def _catch_up(self) -> None:
        began = time.monotonic()
        if not self._reading or self._reading.done():
            self._reading = self._tasks.spawn(self._read_log())
        reading = self._reading
        await asyncio.wait([reading], timeout=_STORE_PATIENCE)
        confirmed = reading.result() if reading.done() else 0.0
        # A purge made while the store was down may not be in the log yet.
        if confirmed < began or began >= self.until:
            asked, others = time.monotonic(), self._peers.members.keys() - {self._peers.me.name}
            answers = sum(await asyncio.gather(*map(self._ask, others)))
            if 2 * (answers + 1) > len(others) + 1:
                confirmed = asked
            else:
                await asyncio.wait([reading], timeout=_PEER_PATIENCE)
                confirmed = reading.result() if reading.done() else 0.0
        self.until = max(self.until, confirmed + TRUST_SECONDS)
        cut_off = not confirmed and time.monotonic() >= self.until
        if cut_off and not self.cut_off:
            log.warning(
                "passing all requests on, for lack of news of purges", extra=event("cut_off")
            )
        self.cut_off = cut_off

    async def _read_log(self) -> float:
        """Return when it began, or 0 if it failed."""
        began = time.monotonic()
        try:
            bans, lost = await self._store.news()
        except STORE_ERRORS:
            return 0.0
        if lost:
            self._replica.distrust()
        self._learn(bans)
        return began

    async def _ask(self, fap: str) -> bool:
        recall = self._recalled.get(fap, Recall("", 0))
        try:
            reply = await self._peers.call(fap, "recall", recall, Recollection, _PEER_PATIENCE)
        except PeerError:
            return False
        self._recalled[fap] = reply.next
        self._learn(reply.bans)
        return True

    def _learn(self, bans: list[Ban]) -> None:
        if (missed := list(filter(self.note, bans))) and (head := self._cluster.head):
            for ban in missed:
                self._tasks.spawn(head.sweep(ban, wait=False))

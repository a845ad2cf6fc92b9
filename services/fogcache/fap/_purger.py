"""Purges and invalidations: when one returns, no F-AP that it reached serves what it covers."""

import asyncio
import secrets
import time
from typing import TypeVar

from fogcache._wire import Purged, Sweep
from fogcache.fap._cluster import Cluster
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._vigil import TRUST_SECONDS, Vigil
from fogcache.rules._bans import Ban, Bans

N = TypeVar("N", int, float)

_TIMEOUT = 2.0
_SWEEP_TIMEOUT = 120.0
_TICK = 1e-6
_MAX_BATCH_BYTES = 32 * 1024


class Purger:
    """Every fetch is stamped when it starts, and a ban covers the stamps up to a moment.

    That moment is the latest of all the F-APs' clocks, and each then moves its own clock past it.
    So the ban covers every fetch begun before the purge, fills in flight included, and none begun
    after it, even if the clocks disagree. Neither the head nor the predictor is waited for.
    """

    def __init__(self, peers: Peers, bans: Bans, cluster: Cluster, vigil: Vigil) -> None:
        self._vigil = vigil
        self._peers = peers
        self._bans = bans
        self._cluster = cluster
        self._last = 0.0
        self._batch: tuple[set[str], asyncio.Task[None]] | None = None
        self._invalidating = asyncio.Lock()

    def stamp(self) -> float:
        self._last = max(time.time(), self._last + _TICK, self._bans.latest + _TICK)
        return self._last

    async def purge(self, ban: Ban, *, wait_for_eviction: bool) -> Purged:
        # An F-AP that has only just dropped out of the region may still be serving clients.
        faps = self._peers.recent_members() if wait_for_eviction else list(self._peers.members)
        clocks = await asyncio.gather(
            *(self._ask(fap, "clock", None, float, _TIMEOUT) for fap in faps)
        )
        ban.id, ban.before = secrets.token_hex(8), max([self.stamp(), *filter(None, clocks)])
        reached = [fap for fap, clock in zip(faps, clocks, strict=True) if clock]
        patience = _SWEEP_TIMEOUT if wait_for_eviction else _TIMEOUT
        sweep = Sweep(ban, wait_for_eviction)
        counts = await asyncio.gather(
            *(self._ask(fap, "ban", sweep, int, patience) for fap in reached)
        )
        done = {fap for fap, count in zip(reached, counts, strict=True) if count is not None}
        unreached = sorted(set(faps) - done)
        await self._vigil.publish(ban, wait=wait_for_eviction or bool(unreached))
        if unreached and wait_for_eviction:  # until they have either heard, or stopped serving
            await asyncio.sleep(TRUST_SECONDS)
        return Purged(sum(filter(None, counts)), unreached)

    async def invalidate(self, urls: list[str]) -> None:
        """Invalidations that arrive while one is under way share the next."""
        if self._batch is None or sum(map(len, self._batch[0])) > _MAX_BATCH_BYTES:
            batch: set[str] = set()
            self._batch = batch, asyncio.create_task(self._invalidate_batch(batch))
        self._batch[0].update(urls)
        await asyncio.shield(self._batch[1])

    async def tell_time(self, _: None) -> float:
        return self.stamp()

    async def obey(self, sweep: Sweep) -> int:
        """Return how many objects this F-AP evicted, which only the head does."""
        self._vigil.note(sweep.ban)
        head = self._cluster.head
        return await head.sweep(sweep.ban, sweep.wait) if head else 0

    async def _invalidate_batch(self, urls: set[str]) -> None:
        async with self._invalidating:
            if self._batch and self._batch[0] is urls:
                self._batch = None
            await self.purge(Ban(urls=list(urls)), wait_for_eviction=False)

    async def _ask(
        self, fap: str, route: str, message: object, reply: type[N], timeout: float
    ) -> N | None:
        try:
            return await self._peers.call(fap, route, message, reply, timeout)
        except PeerError:
            return None

"""An F-AP's membership of the region, and its turns as head."""

import asyncio
import contextlib
import logging
import secrets
import time
from dataclasses import dataclass

from fogcache._errors import UnavailableError
from fogcache._logs import event
from fogcache._overview import Insight
from fogcache._settings import FapSettings
from fogcache._wire import Decisions, Entry, Member, Position, Report, Snapshot
from fogcache.fap._head import Head
from fogcache.fap._office import Office
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._replica import Replica
from fogcache.store._cluster import Candidacy, ClusterStore, Lease
from fogcache.store._connection import STORE_ERRORS, Connection
from fogcache.store._models import HazardStore

log = logging.getLogger(__name__)

BEAT_SECONDS = 0.5

_PROBE_TIMEOUT = 0.7
_OUTAGE = 2.0  # between beats
_REGATHERING = 2.0  # after one, for the others to beat again
_COLD_START = 5.0  # for an F-AP with a later directory to start too
_LONELY = 2.5
_RETIREMENT = 15.0


@dataclass(frozen=True, slots=True)
class Roll:
    """What the region store last told an F-AP."""

    lease: Lease
    members: dict[str, Member]


class Cluster:
    """While the region store is away, everyone keeps the role and the members last heard of.

    That is safe even if the store is away only for the head: F-APs refuse an older epoch. One
    for which alone it is away hears from the others that they have gone on without it.
    """

    def __init__(
        self, settings: FapSettings, region: Connection, peers: Peers, replica: Replica
    ) -> None:
        self.lease: Lease | None = None
        self.stopping = False
        self._beaten_at = self._started_at = time.monotonic()
        self._office: Office | None = None
        self._settings = settings
        self._region = region
        self._store = ClusterStore(region)
        self._peers = peers
        self._replica = replica
        self._candidate = secrets.token_hex(8)
        self._fence = 0
        self._regathered_at = self._retired_until = 0.0
        self._stirred = asyncio.Event()

    @property
    def head(self) -> Head | None:
        return self._office.head if self._office else None

    def hears_store(self) -> bool:
        return time.monotonic() - self._beaten_at <= _OUTAGE

    async def beat(self) -> None:
        if not self._region.checked:
            await self._region.stamp()
        now = time.monotonic()
        if not self.hears_store():
            self._regathered_at = now + _REGATHERING
        lease, members = await self._store.beat(self._peers.me, self._candidacy(now))
        if not self.hears_store():
            self._regathered_at = time.monotonic() + _REGATHERING
        self._beaten_at = time.monotonic()
        if self._beaten_at < self._regathered_at:  # the store took everyone for dead
            members = self._peers.members | members
            if not lease and self.lease and self.lease.holder != self._candidate:
                lease = self.lease  # its holder will take it again
        self._follow(lease, members)

    async def ask_around(self) -> None:
        """Without the store, take the word of an F-AP that still hears it."""
        if self.hears_store():
            return
        peers = self._peers
        calls = (peers.call(fap, "roll", None, Roll, _PROBE_TIMEOUT) for fap in peers.members)
        replies = await asyncio.gather(*calls, return_exceptions=True)
        rolls = [reply for reply in replies if isinstance(reply, Roll)]
        if rolls and not self.hears_store():
            roll = max(rolls, key=lambda each: each.lease.epoch)
            self._follow(roll.lease, roll.members)
            if peers.left_out:  # no head keeps its directory current
                self._replica.distrust()

    async def roll(self, _: None) -> Roll:
        if not (self.lease and self.hears_store()) or self._beaten_at < self._regathered_at:
            raise UnavailableError(f"{self._peers.me.name} has no news of the region")
        return Roll(self.lease, self._peers.members)

    async def govern(self) -> None:
        """Act on the latest beat. It runs apart, so that a slow takeover cannot cost the lease."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._stirred.wait(), BEAT_SECONDS)
        self._stirred.clear()
        lease, self._fence = self.lease, self._highest_epoch()
        is_own = lease and lease.holder == self._candidate and lease.epoch >= self._fence
        epoch = lease.epoch if lease and is_own and not self._is_retired() else None
        if self.head and self.head.epoch != epoch:
            await self._resign()
        if epoch and not self.head:
            await self._take_office(epoch)
        if self.head:
            await self.head.lead(list(self._peers.members))
            await self._retire_if_alone()

    async def report(self, report: Report) -> None:
        await self._own_office().report(report)

    async def insight(self, _: None) -> Insight:
        return self._own_office().head.ledger.insight()

    async def save(self, _: None) -> None:
        await self._own_office().save()

    async def planned(self, _: None) -> None:
        """Return when the planner has heard all the demand so far, and its plan is carried out."""
        if planning := self._own_office().planning:
            try:
                await planning.settled()
            except PeerError as error:
                raise UnavailableError(str(error)) from error

    async def aclose(self) -> None:
        if self._office:
            await self._office.save()
        await self._resign()
        with contextlib.suppress(*STORE_ERRORS):
            await self._store.leave(self._peers.me.name, self._candidate)

    def _follow(self, lease: Lease | None, members: dict[str, Member]) -> None:
        self.lease = lease
        self._peers.meet(members)
        self._stirred.set()

    def _candidacy(self, now: float) -> Candidacy:
        """An F-AP that could bring an old or empty directory lets the others go first."""
        head, replica = self.head, self._replica
        may_stand = (replica.loaded or replica.synced) and now >= self._regathered_at
        return Candidacy(
            self._candidate,
            self._highest_epoch(),
            head.epoch if head else 0,
            stands=not self._is_retired() and (bool(head) or (may_stand and not self.stopping)),
            even_if_behind=now - self._started_at > _COLD_START,
        )

    def _highest_epoch(self) -> int:
        return max(self._fence, self._replica.fence, self.head.fence if self.head else 0)

    def _is_retired(self) -> bool:
        return time.monotonic() < self._retired_until and len(self._peers.members) > 1

    async def _retire_if_alone(self) -> None:
        """A head that reaches the store, but none of several F-APs, would keep its lease."""
        peers = self._peers
        others = peers.members.keys() - {peers.me.name}
        if len(others) < 2 or not self.hears_store():
            peers.heard_at = time.monotonic()
        elif time.monotonic() - peers.heard_at > _LONELY - _PROBE_TIMEOUT:
            probes = (peers.call(fap, "clock", None, float, _PROBE_TIMEOUT) for fap in others)
            await asyncio.gather(*probes, return_exceptions=True)
            if time.monotonic() - peers.heard_at > _LONELY:
                log.warning("giving up the lease: no other F-AP answers")
                self._retired_until = time.monotonic() + _RETIREMENT
                await self._resign()
                await self._store.release(self._candidate)

    async def _take_office(self, epoch: int) -> None:
        bans, entries = self._replica.bans, await self._latest_directory(epoch)
        head, last_purge = Head(epoch, self._settings, self._peers, bans), bans.latest
        await head.inherit(entries)
        await head.lead(list(self._peers.members))
        self._office = Office(head, self._settings, self._peers, HazardStore(self._region))
        if bans.latest != last_purge:  # it came meanwhile, and found no head to evict for it
            self._office.sweep_all()
        self._peers.heard_at = time.monotonic()
        extra = event("took_office", epoch=epoch, objects=len(entries))
        log.info("head in epoch %d, with %d objects", epoch, len(entries), extra=extra)

    def _own_office(self) -> Office:
        if not self._office:
            raise UnavailableError(f"{self._peers.me.name} is not the head")
        return self._office

    async def _resign(self) -> None:
        office, self._office = self._office, None
        if office:
            await office.aclose()
            log.info("no longer head", extra=event("left_office", epoch=office.head.epoch))

    async def _latest_directory(self, epoch: int) -> list[Entry]:
        """Fence the old head off, and take the directory of the F-AP that had heard most."""

        async def progress(fap: str) -> tuple[int, int, bool, str]:
            try:
                position = await self._peers.call(
                    fap, "decisions", Decisions(epoch, -1, []), Position, _PROBE_TIMEOUT
                )
            except PeerError:
                return -1, -1, False, fap
            return position.epoch, position.number, fap == self._peers.me.name, fap

        *_, furthest = max(await asyncio.gather(*map(progress, self._peers.members)))
        if furthest == self._peers.me.name:
            return (await self._replica.directory()).entries
        entries: list[Entry] = []
        while True:
            page = await self._peers.call(furthest, "directory", len(entries), Snapshot)
            entries += page.entries
            if len(entries) >= page.total:
                return entries

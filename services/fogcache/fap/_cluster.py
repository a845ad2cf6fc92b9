"""An F-AP's membership of the region, and its turns as head."""

import asyncio
import contextlib
import logging
import secrets

from fogcache._service import UnavailableError
from fogcache._settings import FapSettings
from fogcache._wire import Decisions, Insight, Position, Report, Snapshot
from fogcache.fap._head import Head
from fogcache.fap._office import Office
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._replica import Replica
from fogcache.store._cluster import ClusterStore, Lease
from fogcache.store._connection import STORE_ERRORS, Connection
from fogcache.store._models import HazardStore

log = logging.getLogger(__name__)

BEAT_SECONDS = 0.5
_DIRECTORY_TIMEOUT = 30.0


class Cluster:
    """While the region store is away, everyone keeps the role and the members last heard of.

    That is safe even if the store is away only for the head: F-APs refuse an older epoch.
    """

    def __init__(
        self, settings: FapSettings, region: Connection, peers: Peers, replica: Replica
    ) -> None:
        self.lease: Lease | None = None
        self._office: Office | None = None
        self._settings = settings
        self._region = region
        self._store = ClusterStore(region)
        self._peers = peers
        self._replica = replica
        self._candidate = secrets.token_hex(8)
        self._beaten = asyncio.Event()

    @property
    def head(self) -> Head | None:
        return self._office.head if self._office else None

    async def beat(self) -> None:
        seen = max(self._replica.fence, self.head.fence if self.head else 0)
        self.lease, members = await self._store.beat(self._peers.me, self._candidate, seen)
        self._peers.meet(members)
        self._beaten.set()

    async def govern(self) -> None:
        """Act on the latest beat. It runs apart, so that a slow takeover cannot cost the lease."""
        await self._beaten.wait()
        self._beaten.clear()
        lease = self.lease
        epoch = lease.epoch if lease and lease.holder == self._candidate else None
        if self.head and self.head.epoch != epoch:
            await self._resign()
        if epoch and not self.head:
            inherited = await self._latest_directory(epoch)
            models, bans = HazardStore(self._region), self._replica.bans
            self._office = Office(
                epoch, inherited.entries, self._settings, self._peers, bans, models
            )
            log.info("head in epoch %d, with %d objects", epoch, len(inherited.entries))
        if self.head:
            await self.head.lead(list(self._peers.members))

    async def report(self, report: Report) -> None:
        await self._own_office().report(report)

    async def insight(self, _: None) -> Insight:
        return self._own_office().head.ledger.insight()

    async def planned(self, _: None) -> None:
        """Return when the planner has heard all the demand so far, and its plan is carried out."""
        if planning := self._own_office().planning:
            try:
                await planning.settled()
            except PeerError as error:
                raise UnavailableError(str(error)) from error

    async def aclose(self) -> None:
        await self._resign(save=True)
        with contextlib.suppress(*STORE_ERRORS):
            await self._store.leave(self._peers.me.name, self._candidate)

    def _own_office(self) -> Office:
        if not self._office:
            raise UnavailableError(f"{self._peers.me.name} is not the head")
        return self._office

    async def _resign(self, *, save: bool = False) -> None:
        office, self._office = self._office, None
        if office:
            await office.aclose(save=save)
            log.info("no longer head")

    async def _latest_directory(self, epoch: int) -> Snapshot:
        """Fence the old head off, and take the directory of the F-AP that had heard most."""

        async def progress(fap: str) -> tuple[int, int, bool, str]:
            try:
                position = await self._peers.call(
                    fap, "decisions", Decisions(epoch, -1, []), Position, timeout=1.0
                )
            except PeerError:
                return -1, -1, False, fap
            return position.epoch, position.number, fap == self._peers.me.name, fap

        *_, furthest = max(await asyncio.gather(*map(progress, self._peers.members)))
        return await self._peers.call(furthest, "directory", None, Snapshot, _DIRECTORY_TIMEOUT)

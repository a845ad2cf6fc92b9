"""The cluster head: it asks the predictor, decides, and tells every F-AP, in numbered decisions."""

import asyncio
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import islice
from types import MappingProxyType

from fogcache._settings import FapSettings
from fogcache._wire import (
    Decision,
    Entry,
    Placement,
    Position,
    Report,
    Snapshot,
)
from fogcache.fap._adviser import Adviser
from fogcache.fap._directory import checksum, pages
from fogcache.fap._feed import Feed
from fogcache.fap._ledger import Ledger
from fogcache.fap._peers import Peers
from fogcache.policy._base import AdvisedPolicy
from fogcache.rules._bans import Ban, Bans

_SWEEP_STEP = 500

Receipts = dict[str, asyncio.Future[bool]]


class Head:
    """One term of office. `fence` rises above `epoch` when an F-AP has heard of a newer head."""

    def __init__(self, epoch: int, settings: FapSettings, peers: Peers, bans: Bans) -> None:
        self.epoch = self.fence = epoch
        self.ledger = Ledger(settings, bans)
        self.damaged: set[str] = set()
        self._peers = peers
        self._adviser = Adviser(settings, peers)
        self._bans = bans
        self._handover: Snapshot | None = None
        self._unwanted: list[str] = []
        # The directory as the decisions so far describe it, by version.
        self._published: dict[str, Entry] = {}
        self._pending: dict[str, Entry] = {}
        self._number = 0
        self._feeds: dict[str, Feed] = {}
        self._last_eviction: Receipts = {}
        self._deciding = asyncio.Lock()

    async def inherit(self, entries: Sequence[Entry]) -> None:
        """Start from the last head's directory. What does not fit goes in the first decisions."""
        digest = 0
        async for page in pages(entries):
            self._published.update((entry.version, entry) for entry in page)
            digest += sum(map(checksum, page))
            self._unwanted += self.ledger.inherit(page)
        self._unwanted += self.ledger.take_evictions()
        self._handover = Snapshot(self.epoch, 0, [], total=len(entries), digest=digest)

    async def lead(self, faps: Collection[str]) -> None:
        """Keep one feed for each member."""
        for fap in faps:
            if fap not in self._feeds:
                self._feeds[fap] = Feed(
                    fap, self._peers, self._snapshot, self._heard, self._handover
                )
        self._handover, unwanted, self._unwanted = None, self._unwanted, []
        for start in range(0, len(unwanted), _SWEEP_STEP):
            evict = dict.fromkeys(unwanted[start : start + _SWEEP_STEP], "")
            self._last_eviction = self._issue(evict=evict)
        for fap in [fap for fap in self._feeds if fap not in faps]:
            await self._feeds.pop(fap).stop()

    async def aclose(self) -> None:
        await self.lead(())
        await self._adviser.aclose()

    def readable(self) -> set[str]:
        return {fap for fap, feed in self._feeds.items() if feed.position}

    def catching_up(self) -> set[str]:
        return {fap for fap, feed in self._feeds.items() if feed.is_catching_up}

    def draining(self) -> set[str]:
        return {
            fap for fap, feed in self._feeds.items() if feed.position and feed.position.draining
        }

    def owners(self) -> list[str]:
        """The F-APs that take new pieces."""
        return [
            fap
            for fap, feed in self._feeds.items()
            if feed.position and not (feed.position.full or feed.position.draining)
        ]

    async def report(self, report: Report, prefetch: Callable[[str, str], None]) -> None:
        """Return when every F-AP has applied what follows from the events.

        It takes three rounds. Victims go first, so that capacity holds at every moment. Pieces are
        stored next. Only then is the entry published, so that no reader finds a piece missing.
        """
        async with self._deciding:
            policy = self.ledger.policy
            requests = [event.request for event in report.events if event.request]
            if (requests or report.folded) and isinstance(policy, AdvisedPolicy):
                question = policy.ask(requests, report.folded)
                policy.hear(await self._adviser.consult(question, report.settle))
            owners = self.owners()
            self.damaged.update(*(event.damaged for event in report.events))
            admitted = self.ledger.decide(report, owners)
            self._evict()
            for wish in self.ledger.take_wishes() if owners else ():
                prefetch(wish.key, wish.recipe)
            refreshed = [each for each in self.ledger.take_refreshed() if self._knows(each.version)]
            refreshing = self._issue(refresh=refreshed) if refreshed else {}
        # Also when this batch has no victims: it may be using room that an earlier one freed.
        await _applied_by(self._last_eviction)
        if entries := self.ledger.current(admitted):
            placements = [Placement(entry, report.fap) for entry in entries]
            stored_by = await _applied_by(self._issue(place=placements))
            self.ledger.drop(
                entry.version
                for entry in entries
                if any(piece.fap not in stored_by for piece in entry.pieces)
            )
            self._evict()
        if entries := self.ledger.current(admitted):
            await _applied_by(self._issue(publish=[entry.version for entry in entries]))
        await _applied_by(refreshing)

    async def sweep(self, ban: Ban, wait: bool) -> int:
        """Evict what a ban covers, a step at a time, so that serving goes on. Return the number."""
        suspects, count = self.ledger.suspects(ban), 0
        while step := list(islice(suspects, _SWEEP_STEP)):
            covered = {
                entry.version
                for entry in self.ledger.current(step)
                if self._bans.covers(entry.url, entry.tags, entry.stamp)
            }
            count += len(covered)
            self.ledger.drop(covered)
            self._evict()
            await (_applied_by(self._last_eviction) if wait and covered else asyncio.sleep(0))
        return count

    async def drop(self, versions: Sequence[str]) -> None:
        """Return when they are out of every Redis."""
        for start in range(0, len(versions), _SWEEP_STEP):
            self.ledger.drop(versions[start : start + _SWEEP_STEP])
            self._evict()
            await _applied_by(self._last_eviction)

    def _knows(self, version: str) -> bool:
        return version in self._published or version in self._pending

    def _evict(self) -> None:
        evictions = self.ledger.take_evictions()
        if known := {old: new for old, new in evictions.items() if self._knows(old)}:
            self._last_eviction = self._issue(evict=known)

    def _issue(
        self,
        *,
        evict: Mapping[str, str] = MappingProxyType({}),
        place: Sequence[Placement] = (),
        publish: Sequence[str] = (),
        refresh: Sequence[Entry] = (),
    ) -> Receipts:
        self._number += 1
        for version in evict:
            del (self._published if version in self._published else self._pending)[version]
        self._pending.update((each.entry.version, each.entry) for each in place)
        self._published.update((version, self._pending.pop(version)) for version in publish)
        for entry in refresh:
            (self._pending if entry.version in self._pending else self._published)[
                entry.version
            ] = entry
        decision = Decision(self._number, list(evict), list(place), list(publish), list(refresh))
        decision.moved = {old: new for old, new in evict.items() if new}
        return {fap: feed.send(decision) for fap, feed in self._feeds.items()}

    def _snapshot(self) -> Snapshot:
        entries, pending = list(self._published.values()), list(self._pending.values())
        return Snapshot(self.epoch, self._number, entries, pending, total=len(entries))

    def _heard(self, position: Position) -> None:
        self.fence = max(self.fence, position.fence)
        for entry in self.ledger.current(position.failed):
            if len(entry.pieces) > 1 and entry.version in self._published:
                self.damaged.add(entry.version)
            else:
                self.ledger.drop([entry.version])
        self._evict()


async def _applied_by(receipts: Receipts) -> set[str]:
    return {fap for fap, receipt in receipts.items() if await asyncio.shield(receipt)}

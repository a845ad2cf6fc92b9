"""The cluster head: it asks the predictor, decides, and tells every F-AP, in numbered decisions."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Collection, Sequence
from itertools import islice

from fogcache._settings import FapSettings
from fogcache._wire import (
    Consultation,
    Decision,
    Entry,
    Errand,
    Placement,
    Position,
    Report,
    Snapshot,
)
from fogcache.fap._feed import Feed
from fogcache.fap._ledger import Ledger
from fogcache.fap._metrics import PREDICTION_FAILURES
from fogcache.fap._peers import TIMEOUT, PeerError, Peers
from fogcache.policy._base import AdvisedPolicy
from fogcache.policy._layout import rank
from fogcache.policy._prefetch import Wish
from fogcache.policy._questions import Answer, Question, url_of
from fogcache.policy._registry import make_policy, make_shadows
from fogcache.rules._bans import Ban, Bans

log = logging.getLogger(__name__)

_SETTLE_TIMEOUT = 30.0
_PREDICTOR_REST = 1.0
_SWEEP_STEP = 500

Receipts = dict[str, asyncio.Future[bool]]


class Head:
    """One term of office. `fence` rises above `epoch` when an F-AP has heard of a newer head."""

    def __init__(
        self, epoch: int, inherited: list[Entry], settings: FapSettings, peers: Peers, bans: Bans
    ) -> None:
        self.epoch = self.fence = epoch
        self._settings = settings
        self._peers = peers
        policy = make_policy(settings.policy, settings.capacity, settings.aims())
        shadows = make_shadows(settings.policy, settings.capacity, settings.aims())
        self._ledger = Ledger(policy, settings.capacity, settings.stripe_from, bans, shadows)
        self._bans = bans
        self._ledger.inherit(inherited)
        self._ledger.take_evictions()
        # The directory as the decisions so far describe it, by version.
        self._published = {e.version: e for e in self._ledger.current(e.version for e in inherited)}
        self._pending: dict[str, Entry] = {}
        self._number = 0
        self._feeds: dict[str, Feed] = {}
        self._last_eviction: Receipts = {}
        self._errands: set[asyncio.Task[None]] = set()
        self._deciding = asyncio.Lock()
        self._predictor_failed_at: float | None = None

    async def lead(self, faps: Collection[str]) -> None:
        """Keep one feed for each member."""
        for fap in faps:
            if fap not in self._feeds:
                self._feeds[fap] = Feed(fap, self._peers, self._snapshot, self._heard)
        for fap in [fap for fap in self._feeds if fap not in faps]:
            await self._feeds.pop(fap).stop()

    async def report(self, report: Report) -> None:
        """Return when every F-AP has applied what follows from the events.

        It takes three rounds. Victims go first, so that capacity holds at every moment. Pieces are
        stored next. Only then is the entry published, so that no reader finds a piece missing.
        """
        async with self._deciding:
            policy = self._ledger.policy
            requests = [event.request for event in report.events if event.request]
            if (requests or report.folded) and isinstance(policy, AdvisedPolicy):
                question = policy.ask(requests, report.folded)
                policy.hear(await self._consult(question, report.settle))
            owners = [fap for fap, feed in self._feeds.items() if feed.storing]
            admitted = self._ledger.decide(report, owners)
            self._evict()
            for wish in self._ledger.take_wishes() if owners else ():
                self._errands.add(task := asyncio.create_task(self._prefetch(wish)))
                task.add_done_callback(self._errands.discard)
            refreshed = [
                each for each in self._ledger.take_refreshed() if self._knows(each.version)
            ]
            refreshing = self._issue(refresh=refreshed) if refreshed else {}
        # Also when this batch has no victims: it may be using room that an earlier one freed.
        await _applied_by(self._last_eviction)
        if entries := self._ledger.current(admitted):
            placements = [Placement(entry, report.fap) for entry in entries]
            stored_by = await _applied_by(self._issue(place=placements))
            self._ledger.drop(
                entry.version
                for entry in entries
                if any(piece.fap not in stored_by for piece in entry.pieces)
            )
            self._evict()
        if entries := self._ledger.current(admitted):
            await _applied_by(self._issue(publish=[entry.version for entry in entries]))
        await _applied_by(refreshing)

    async def sweep(self, ban: Ban, wait: bool) -> int:
        """Evict what a ban covers, a step at a time, so that serving goes on. Return the number."""
        suspects, count = self._ledger.suspects(ban), 0
        while step := list(islice(suspects, _SWEEP_STEP)):
            covered = {
                entry.version
                for entry in self._ledger.current(step)
                if self._bans.covers(entry.url, entry.tags, entry.stamp)
            }
            count += len(covered)
            self._ledger.drop(covered)
            self._evict()
            await (_applied_by(self._last_eviction) if wait and covered else asyncio.sleep(0))
        return count

    async def _prefetch(self, wish: Wish) -> None:
        url = url_of(wish.key)
        with contextlib.suppress(PeerError):
            owner = rank(url, self._peers.members)[0]
            await self._peers.call(owner, "prefetch", Errand(url, wish.recipe), bytes)

    async def _consult(self, question: Question, settle: bool) -> Answer | None:
        failed_at = self._predictor_failed_at
        if failed_at is None or time.monotonic() - failed_at > _PREDICTOR_REST:
            try:
                answer = await self._peers.post(
                    self._settings.predictor,
                    "predict",
                    Consultation(
                        self._settings.policy, self._settings.architecture, question, settle
                    ),
                    Answer,
                    _SETTLE_TIMEOUT if settle else TIMEOUT,
                )
            except PeerError as error:
                if failed_at is None:
                    log.warning("deciding without the predictor until it is back: %s", error)
                self._predictor_failed_at = time.monotonic()
            else:
                self._predictor_failed_at = None
                return answer
        PREDICTION_FAILURES.inc()
        return None

    def _knows(self, version: str) -> bool:
        return version in self._published or version in self._pending

    def _evict(self) -> None:
        if known := list(filter(self._knows, self._ledger.take_evictions())):
            self._last_eviction = self._issue(evict=known)

    def _issue(
        self,
        *,
        evict: Sequence[str] = (),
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
        return {fap: feed.send(decision) for fap, feed in self._feeds.items()}

    def _snapshot(self) -> Snapshot:
        return Snapshot(
            self.epoch, self._number, list(self._published.values()), list(self._pending.values())
        )

    def _heard(self, position: Position) -> None:
        self.fence = max(self.fence, position.fence)
        self._ledger.drop(position.failed)
        self._evict()


async def _applied_by(receipts: Receipts) -> set[str]:
    return {fap for fap, receipt in receipts.items() if await asyncio.shield(receipt)}

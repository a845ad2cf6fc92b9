"""An F-AP's copy of the directory and its share of the pieces, kept in step with the head."""

import asyncio
import contextlib
import logging
import time
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from fogcache._errors import UnavailableError
from fogcache._logs import event
from fogcache._wire import Decision, Decisions, Entry, Placement, Position, Snapshot, Span
from fogcache.fap._chunks import Chunks
from fogcache.fap._directory import PAGE, Directory, pages
from fogcache.fap._hot import HotTier
from fogcache.fap._peers import PeerError, Peers
from fogcache.rules._bans import Ban, Bans
from fogcache.rules._headers import Fields
from fogcache.rules._variants import variant
from fogcache.store._connection import REFUSALS, STORE_ERRORS
from fogcache.store._pieces import MissingPieceError, PieceStore, chunk_spans

log = logging.getLogger(__name__)

_SMALL_PIECE = 64 * 1024
_FULL_REST = _LEADERLESS = 3.0
_MAX_MOVES = 10_000


class Replica:
    """It serves nothing until a head has sent a snapshot: what it stored may be out of date."""

    def __init__(
        self, store: PieceStore, peers: Peers, origin: str, hot: HotTier, staged: Chunks
    ) -> None:
        self.stored = Chunks(peers, "chunk", self._read)
        self._staged = staged
        self.hot = hot
        self.bans = Bans()
        self.fence = 0
        self.loaded = self.synced = self.full = self.draining = False
        self.storing = True
        self.contents = Directory(peers.me.name)
        self.moves: OrderedDict[str, str] = OrderedDict()  # the latest, from version to version
        self._refused_at = self._led_at = 0.0
        self._store = store
        self._peers = peers
        self._origin = origin
        self._epoch = self._number = 0
        self._wants_snapshot = True
        self._missed_writes = False
        self._incoming = Snapshot(0, 0, [])
        self._lock = asyncio.Lock()
        self._small_copies, self._large_copies = asyncio.Semaphore(128), asyncio.Semaphore(8)

    def __len__(self) -> int:
        return len(self.contents.published)

    def urls(self) -> list[str]:
        return list(self.contents.by_url) if self.synced else []

    def holds(self, version: str) -> bool:
        return version in self.contents.published

    def entry(self, version: str) -> Entry | None:
        return self.contents.published.get(version)

    def variants(self, url: str) -> Sequence[Entry]:
        return self.contents.by_url.get(url, ()) if self.synced else ()

    def find(self, url: str, request: Fields) -> Entry | None:
        """The best entry that matches the request, unless it has been purged."""
        for entry in self.variants(url):
            if not entry.vary or entry.variant == variant(entry.vary, request):
                return None if self.bans.covers(url, entry.tags, entry.stamp) else entry
        return None

    def ban(self, ban: Ban) -> None:
        """An old ban is forgotten on the word that the head has evicted what it covers."""
        floor = self.bans.floor
        self.bans.add(ban)
        if self.bans.floor > floor and time.monotonic() - self._led_at > _LEADERLESS:
            self.distrust()

    def distrust(self) -> None:
        """Serve nothing until the head has sent the directory again."""
        self.synced, self._wants_snapshot = False, True

    async def directory(self, start: int | None = None) -> Snapshot:
        """All of it, or the page from `start`."""
        published = self.contents.published
        entries = islice(published.values(), start, None if start is None else start + PAGE)
        return Snapshot(self._epoch, self._number, list(entries), [], start or 0, len(published))

    async def _read(self, span: Span) -> bytes:
        if not self.storing:
            raise UnavailableError("this F-AP's Redis does not answer")
        try:
            return await self._store.read(span)
        except STORE_ERRORS as error:
            self.storing &= isinstance(error, MissingPieceError)
            raise UnavailableError(str(error)) from error

    async def check_store(self) -> None:
        """A Redis that was away or came back empty has missed changes; a snapshot mends that."""
        answers = await self._store.answers()
        if answers and (not self.storing or self._store.found_empty):
            self._wants_snapshot = self._missed_writes = True
        self.storing = answers
        if answers and not (self.loaded or self.synced):
            async with self._lock:
                with self._tolerating_store_errors():
                    if not self.synced:
                        await self._adopt(await self._store.load(self._origin))
                        self.fence, self.loaded = max(self.fence, self._epoch), True
        is_rested = time.monotonic() - self._refused_at > _FULL_REST
        if answers and self.full and is_rested and await self._store.takes_writes():
            self.full, self._wants_snapshot, self._missed_writes = False, True, True

    async def apply(self, message: Decisions) -> Position:
        """Refuse an old head, and ask for a snapshot at any gap."""
        async with self._lock:
            self.fence = max(self.fence, message.epoch)
            in_step = message.epoch == self._epoch == self.fence and message.after == self._number
            if self._wants_snapshot or not in_step:
                return self._position(accepted=False)
            failed, self._led_at = [], time.monotonic()
            for decision in message.decisions:
                failed += await self._apply(decision)
            return self._position(accepted=True, failed=failed)

    async def install(self, snapshot: Snapshot) -> Position:
        async with self._lock:
            if snapshot.epoch < self.fence:
                return self._position(accepted=False)
            self.fence, self._led_at = snapshot.epoch, time.monotonic()
            if snapshot.digest is not None:
                if snapshot.digest != self.contents.digest:
                    return self._position(accepted=False)
                await self._carry_over(snapshot)
            elif not self._gather(snapshot):
                return self._position(accepted=False)
            elif len(self._incoming.entries) < snapshot.total:
                return self._position(accepted=True)
            else:
                whole, self._incoming = self._incoming, Snapshot(0, 0, [])
                await self._adopt(replace(whole, pending=snapshot.pending))
                self._wants_snapshot = self._missed_writes = True
            self.synced = True
            return self._position(accepted=True, failed=await self._reconcile())

    def _gather(self, page: Snapshot) -> bool:
        """Whether it is the page that comes next."""
        if not page.start:
            self._incoming = Snapshot(page.epoch, page.number, [])
        so_far = self._incoming
        if (page.epoch, page.number, page.start) != (
            so_far.epoch,
            so_far.number,
            len(so_far.entries),
        ):
            return False
        so_far.entries += page.entries
        return True

    async def _carry_over(self, handover: Snapshot) -> None:
        """What the last head had placed but not published is dropped."""
        pending = list(self.contents.versions.keys() - self.contents.published.keys())
        self._epoch = handover.epoch
        await self._apply(Decision(handover.number, evict=pending))

    async def _adopt(self, snapshot: Snapshot) -> None:
        self.contents = await Directory.of(self._peers.me.name, snapshot.entries, snapshot.pending)
        self._epoch, self._number = snapshot.epoch, snapshot.number
        self.hot.keep_only(self.contents.published)

    async def _reconcile(self) -> list[str]:
        """Make Redis match the directory, where that is in doubt. Return the missing pieces."""
        verify, rewrite, failed = self._wants_snapshot, self._missed_writes, []
        self._wants_snapshot = self._missed_writes = self._store.found_empty = False
        if not self.storing:
            return []
        with self._tolerating_store_errors():
            if verify:
                chunk_counts = {
                    entry.version: len(chunk_spans(piece.start, piece.stop))
                    async for page in pages(list(self.contents.versions.values()))
                    for entry in page
                    if (piece := self.contents.own_piece(entry))
                }
                failed = await self._store.keep_only(chunk_counts)
            if rewrite:
                await self._store.replace(self._origin, await self.directory())
            await self._store.record(self._epoch, self._number, [], [])
        return failed

    async def _apply(self, decision: Decision) -> list[str]:
        self._number = decision.number
        self.moves.update(decision.moved)
        while len(self.moves) > _MAX_MOVES:
            self.moves.popitem(last=False)
        for version in decision.evict:
            self.contents.evict(version)
            self.hot.discard(version)
        for placement in decision.place:
            self.contents.place(placement.entry)
        published = [self.contents.versions[version] for version in decision.publish]
        for entry in decision.refresh:
            self.contents.versions[entry.version] = entry
            if self.holds(entry.version):
                published.append(entry)
        for entry in published:
            self.contents.publish(entry)
        if self.storing and (published or decision.evict):
            with self._tolerating_store_errors():
                await self._store.record(self._epoch, self._number, published, decision.evict)
        mine = [each for each in decision.place if self.contents.own_piece(each.entry)]
        copied = await asyncio.gather(*map(self._copy, mine))
        return [each.entry.version for each, done in zip(mine, copied, strict=True) if not done]

    async def _copy(self, placement: Placement) -> bool:
        version, piece = placement.entry.version, self.contents.own_piece(placement.entry)
        assert piece
        if not self.storing:
            return False
        async with (
            self._small_copies if piece.stop - piece.start <= _SMALL_PIECE else self._large_copies
        ):
            try:
                for start, stop in chunk_spans(piece.start, piece.stop):
                    span = Span(version, piece.start, start, stop)
                    data = await self._staged.get(placement.source, span)
                    await self._store.write(version, start, data)
            except REFUSALS as error:
                self._note_full(error)
                return False
            except (PeerError, *STORE_ERRORS) as error:
                log.warning("could not store a piece of version %s: %s", version, error)
                return False
        return True

    def _position(self, *, accepted: bool, failed: list[str] | None = None) -> Position:
        return Position(
            self._epoch,
            self._number,
            self.fence,
            accepted,
            self.storing,
            failed or [],
            self.full,
            self.draining,
        )

    def _note_full(self, error: Exception) -> None:
        """What it holds can still be read and deleted."""
        if not self.full:
            log.warning("this F-AP's Redis takes no writes: %s", error, extra=event("store_full"))
        self.full, self._refused_at = True, time.monotonic()

    @contextlib.contextmanager
    def _tolerating_store_errors(self) -> Iterator[None]:
        """Without its Redis an F-AP still follows the directory, and serves from its peers."""
        try:
            yield
        except REFUSALS as error:
            self._note_full(error)
        except STORE_ERRORS as error:
            log.warning("this F-AP's Redis failed: %s", error, extra=event("store_failed"))
            self.storing = False

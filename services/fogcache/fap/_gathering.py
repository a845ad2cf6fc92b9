"""Reads one object's pieces from around the region, and what is missing from the origin."""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from typing import NamedTuple

from fogcache._wire import NEIGHBOUR_HEADER, Entry, Span
from fogcache.fap._exchange import Exchange
from fogcache.fap._metrics import PEER_BYTES
from fogcache.fap._origin import Origin
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._replica import Replica
from fogcache.fap._reporter import Reporter
from fogcache.policy._layout import Piece, is_whole
from fogcache.rules._variants import variant
from fogcache.store._pieces import CHUNK, chunk_spans

_DECISION_LAG = 0.05  # by which another F-AP may be ahead of this one
_MOVE_PATIENCE = 40  # of those
_GONE = "the object's pieces are out of reach"


class _Part(NamedTuple):
    """A range of the object, and the F-APs that hold it, in the order in which to ask them."""

    faps: list[str]
    start: int
    stop: int


class Gathering:
    """Its methods raise `FogError` if some bytes are out of reach. `patched`: the origin sent some.

    An object whose only piece is lost is left to be fetched as a miss. Otherwise only the missing
    range is asked for, on condition that the origin still has the same version.
    """

    def __init__(
        self,
        peers: Peers,
        replica: Replica,
        reporter: Reporter,
        origin: Origin,
        exchange: Exchange,
        entry: Entry,
    ) -> None:
        self.patched = False
        self._peers = peers
        self._replica = replica
        self._reporter = reporter
        self._origin = origin
        self._exchange = exchange
        self._entry = entry
        self._version = entry.version
        self._lost: set[str] = set()
        held = entry if entry.pieces else replica.entry(entry.version)
        self._parts = _parts(held.pieces if held else [], peers.me.name)

    async def read(self, start: int, stop: int) -> bytes:
        """For a range that may be held in memory."""
        if len(self._parts) == 1 and start // CHUNK == (stop - 1) // CHUNK:  # most hits
            chunk = await self._chunk(self._parts[0], start, stop)
            if chunk is not None:
                return chunk
        if len(self._parts) == 1:
            await self.check([(start, stop)])
        async with aclosing(self.stream(start, stop)) as chunks:
            return b"".join([chunk async for chunk in chunks])

    async def check(self, ranges: list[tuple[int, int]]) -> None:
        """Find out, before a long response starts, that it can be finished."""
        needed = {
            part.start: (part, first)
            for start, stop in ranges
            for part in self._parts
            if (first := max(start, part.start)) < min(stop, part.stop)
        }.values()
        held = await asyncio.gather(*[self._chunk(part, first, first) for part, first in needed])
        lost = [first for (_, first), chunk in zip(needed, held, strict=True) if chunk is None]
        if lost and await self._follow_move():
            return await self.check(ranges)
        if not self._parts or (lost and len(self._parts) == 1):
            raise PeerError(_GONE)
        if lost:
            self._begin_patch()
            first, fields = lost[0], self._entry.fields
            (await self._origin.open_range(self._exchange, fields, first, first + 1)).close()
        return None

    async def stream(self, start: int, stop: int) -> AsyncGenerator[bytes]:
        """It reads nothing ahead, so a slow client costs one chunk of memory."""
        while start < stop:
            if not (batch := list(self._batch(start, stop))):
                raise PeerError(_GONE)
            chunks = await asyncio.gather(*[self._chunk(*each) for each in batch])
            for (part, _, last), chunk in zip(batch, chunks, strict=True):
                if last <= start:
                    continue
                if chunk is not None:
                    start = last
                    yield chunk
                    continue
                if await self._follow_move():
                    break
                self._begin_patch()
                end = min(part.stop, stop)
                patch = self._origin.rest(self._exchange, self._entry.fields, start, end)
                async with aclosing(patch):
                    async for chunk in patch:
                        yield chunk
                start = end

    def _batch(self, start: int, stop: int) -> Iterator[tuple[_Part, int, int]]:
        """The spans that are read at once, no more than a chunk in all."""
        for part in self._parts:
            for first, last in chunk_spans(max(part.start, start), min(part.stop, stop)):
                if last - start > CHUNK:
                    return
                yield part, first, last

    async def _chunk(self, part: _Part, start: int, stop: int) -> bytes | None:
        span = Span(self._version, part.start, start, stop)
        for fap in part.faps:
            if fap in self._lost:
                continue
            try:
                if fap not in self._peers.members or self._peers.is_resting(fap):
                    raise PeerError(f"{fap} is away")
                data = await self._replica.stored.get(fap, span)
            except PeerError:
                self._lost.add(fap)
                if self._replica.holds(span.version):  # or else it was evicted meanwhile
                    self._reporter.damaged(span.version)
            else:
                PEER_BYTES.value += len(data) * (fap != self._peers.me.name)
                return data
        return None

    async def _follow_move(self) -> bool:
        """If the object has been laid out anew, go on with the new pieces."""
        replica = self._replica
        if replica.holds(self._version) and not self.patched:
            await asyncio.sleep(_DECISION_LAG)
        for _ in range(_MOVE_PATIENCE if self._version in replica.moves else 0):
            while self._version in replica.moves:
                self._version = replica.moves[self._version]
            if entry := replica.entry(self._version):
                self._parts, self._lost = _parts(entry.pieces, self._peers.me.name), set()
                return True
            await asyncio.sleep(_DECISION_LAG)
        return False

    def _begin_patch(self) -> None:
        fields = self._exchange.fields
        if (
            NEIGHBOUR_HEADER in fields
            or "only-if-cached" in fields.get("cache-control", "").lower()
        ):
            raise PeerError("a piece is missing, and the origin may not be asked")
        entry = self._entry
        # An errand has no client's fields, and two variants may have the same validator.
        other = entry.vary != ["accept-encoding"] and variant(entry.vary, fields) != entry.variant
        if entry.status != 200 or other:
            raise PeerError(_GONE)
        self.patched = True


def _parts(pieces: list[Piece], me: str) -> list[_Part]:
    if len(pieces) > 1 and is_whole(pieces):
        faps = sorted((piece.fap for piece in pieces), key=lambda fap: fap != me)
        return [_Part(faps, 0, pieces[0].stop)]
    return [_Part([piece.fap], piece.start, piece.stop) for piece in pieces]

"""Reads a stored object back from its pieces, wherever in the region they are."""

import asyncio
from collections import deque

from fogcache._wire import Entry, Span
from fogcache.fap._metrics import PEER_BYTES
from fogcache.fap._peers import PeerError, Peers
from fogcache.store._pieces import chunk_spans

_READ_AHEAD = 4


class Reader:
    """Reads a few chunks at once, and no more until the client has taken them."""

    def __init__(self, peers: Peers, entry: Entry, start: int, stop: int) -> None:
        self._peers = peers
        self._spans = deque(
            (piece.fap, Span(entry.version, piece.start, *span))
            for piece in entry.pieces
            for span in chunk_spans(max(piece.start, start), min(piece.stop, stop))
        )

    @property
    def finished(self) -> bool:
        return not self._spans

    async def read(self) -> bytes:
        """Raises `PeerError` if a piece is out of reach, as early as that can be known."""
        batch = [self._spans.popleft() for _ in range(min(len(self._spans), _READ_AHEAD))]
        if absent := {fap for fap, _ in self._spans} - self._peers.members.keys():
            raise PeerError(f"{min(absent)} is not in the region")
        if len(batch) == 1:
            return await self._chunk(*batch[0])
        return b"".join(await asyncio.gather(*(self._chunk(*each) for each in batch)))

    async def _chunk(self, fap: str, span: Span) -> bytes:
        data = await self._peers.call(fap, "chunk", span, bytes)
        if fap != self._peers.me.name:
            PEER_BYTES.inc(len(data))
        return data

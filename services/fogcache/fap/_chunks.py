"""Moves chunks between F-APs, several to a call, whether they are stored or staged."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from fogcache._batching import Batcher
from fogcache._errors import FogError
from fogcache._wire import Span, Spans
from fogcache.fap._peers import PeerError, Peers, PeerTimeoutError
from fogcache.store._pieces import CHUNK


class Chunks:
    """Both ends of `route`. A reply is one byte a span, 1 if it is held, and then those spans."""

    def __init__(self, peers: Peers, route: str, read: Callable[[Span], Awaitable[bytes]]) -> None:
        self.route = route
        self._peers = peers
        self._read = read
        self._batchers: dict[str, Batcher[Span, bytes | None]] = {}

    async def get(self, fap: str, span: Span) -> bytes:
        if fap == self._peers.me.name:
            data = await self._read_if_held(span)
        else:
            if fap not in self._batchers:
                self._batchers[fap] = Batcher(partial(self._fetch, fap), CHUNK)
            data = await self._batchers[fap].ask(span, span.stop - span.start)
        if data is None:
            raise PeerError(f"{fap} does not hold {span}")
        return data

    async def serve(self, message: Spans) -> bytes:
        chunks = await asyncio.gather(*map(self._read_if_held, message.spans))
        return b"".join([bytes(chunk is not None for chunk in chunks), *filter(None, chunks)])

    async def _read_if_held(self, span: Span) -> bytes | None:
        try:
            return await self._read(span)
        except FogError:
            return None

    async def _fetch(self, fap: str, spans: list[Span]) -> list[bytes | None]:
        try:
            reply = await self._peers.call(fap, self.route, Spans(spans), bytes)
        except PeerTimeoutError:
            self._peers.rest(fap)
            raise
        chunks: list[bytes | None] = []
        offset = len(spans)
        for span, held in zip(spans, reply, strict=False):
            size = (span.stop - span.start) * held
            chunks.append(reply[offset : offset + size] if held else None)
            offset += size
        if offset != len(reply):
            raise PeerError(f"{fap} sent {len(reply)} bytes for {offset}")
        return chunks

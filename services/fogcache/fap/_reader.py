"""Turns a stored or a staged object into a response, reading only the pieces that it needs."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial

from fogcache._wire import Entry, Event, Span
from fogcache.fap._exchange import Exchange, Response
from fogcache.fap._metrics import PEER_BYTES, Outcome
from fogcache.fap._origin import Origin
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._replica import Replica
from fogcache.fap._reporter import Reporter
from fogcache.fap._staging import Body
from fogcache.rules._headers import Headers
from fogcache.rules._selection import Selection, select
from fogcache.store._pieces import CHUNK, chunk_spans

Batch = list[tuple[str, Span]]
Source = Callable[[int, int], AsyncGenerator[bytes]]


@dataclass(slots=True)
class Copy:
    """An object that this F-AP can send. Without a staged `body`, its bytes are in its pieces."""

    entry: Entry
    body: Body | None = None

    def select(self, exchange: Exchange, headers: Headers | None = None) -> Selection:
        entry = self.entry
        return select(
            exchange.method,
            exchange.fields,
            entry.status,
            entry.headers if headers is None else headers,
            entry.fields,
            entry.size if entry.size >= 0 else None,
            exchange.arrived,
            boundary=entry.version,
        )


@dataclass(slots=True)
class Reader:
    peers: Peers
    replica: Replica
    reporter: Reporter
    origin: Origin

    async def respond(
        self,
        exchange: Exchange,
        copy: Copy,
        outcome: Outcome,
        cache_status: str,
        headers: Headers | None = None,
    ) -> Response:
        """Raises `FogError` if the bytes are out of reach, as early as that can be known.

        `headers` replace the stored ones, for the client whose own request went to the origin.
        """
        entry = copy.entry
        if headers is None:
            headers = [*entry.headers, ("age", str(int(entry.freshness.age(time.time()))))]
        selection = copy.select(exchange, headers)
        response = Response(selection.status, selection.headers, outcome, cache_status)
        parts = selection.parts
        if not parts:
            return response
        if (body := copy.body) and not body.freed:
            cursor = body.open(min(part[0] for part in parts if isinstance(part, tuple)))
            response.release = partial(body.close, cursor)
            response.stream = _assemble(selection, partial(body.stream, cursor))
            return response

        if hot := self.replica.hot.get(entry.version):
            data = hot.body
        elif parts == [(0, entry.size)] and self.replica.hot.wants(entry.size):
            data = await self._read(entry, self._spans(entry, 0, entry.size))
            if self.replica.holds(entry.version):
                self.replica.hot.put(entry.version, data)
        else:
            if isinstance(parts[0], tuple):  # its first bytes show that the pieces are there
                start, stop = parts[0]
                batch = _batches(self._spans(entry, start, stop))[0]
                response.body = await self._read(entry, batch)
                parts[0] = start + len(response.body), stop
            if parts[0] != (parts[0][1], parts[0][1]):
                response.stream = _assemble(selection, partial(self._stream, exchange, entry))
            return response
        response.body = b"".join([p if isinstance(p, bytes) else data[p[0] : p[1]] for p in parts])
        return response

    def _stream(
        self, exchange: Exchange, entry: Entry, start: int, stop: int
    ) -> AsyncGenerator[bytes]:
        """It reads nothing ahead, so a slow client costs one chunk of memory."""

        async def pieces() -> AsyncGenerator[bytes]:
            for batch in _batches(self._spans(entry, start, stop)):
                yield await self._read(entry, batch)

        # Most often it fails because the object was evicted under a slow client.
        return self.origin.resuming(pieces(), exchange, entry.fields, start, stop)

    def _spans(self, entry: Entry, start: int, stop: int) -> Batch:
        spans = [
            (piece.fap, Span(entry.version, piece.start, *span))
            for piece in entry.pieces or self.replica.layout(entry.version)
            for span in chunk_spans(max(piece.start, start), min(piece.stop, stop))
        ]
        if not spans or any(fap not in self.peers.members for fap, _ in spans):
            self._give_up(entry)
            raise PeerError("a piece is on an F-AP that has left the region")
        return spans

    async def _read(self, entry: Entry, batch: Batch) -> bytes:
        try:
            if len(batch) == 1:
                return await self._chunk(*batch[0])
            return b"".join(await asyncio.gather(*[self._chunk(*each) for each in batch]))
        except PeerError:
            self._give_up(entry)
            raise

    async def _chunk(self, fap: str, span: Span) -> bytes:
        data = await self.replica.stored.get(fap, span)
        if fap != self.peers.me.name:
            PEER_BYTES.value += len(data)
        return data

    def _give_up(self, entry: Entry) -> None:
        if self.replica.holds(entry.version):
            self.reporter.add(Event(obsolete=[entry.version]))


def _batches(spans: Batch) -> list[Batch]:
    """Runs of spans that are read at once, each no larger than a chunk."""
    batches: list[Batch] = []
    for each in spans:
        if not batches or each[1].stop - batches[-1][0][1].start > CHUNK:
            batches.append([])
        batches[-1].append(each)
    return batches


async def _assemble(selection: Selection, source: Source) -> AsyncGenerator[bytes]:
    for part in selection.parts:
        if isinstance(part, bytes):
            yield part
        else:
            async with aclosing(source(*part)) as chunks:
                async for chunk in chunks:
                    yield chunk

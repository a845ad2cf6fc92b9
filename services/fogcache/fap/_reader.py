"""Turns a stored or a staged object into a response, reading only the pieces that it needs."""

import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial

from fogcache._wire import Entry
from fogcache.fap._exchange import Exchange, Response
from fogcache.fap._gathering import Gathering
from fogcache.fap._metrics import Outcome
from fogcache.fap._origin import Origin
from fogcache.fap._peers import Peers
from fogcache.fap._replica import Replica
from fogcache.fap._reporter import Reporter
from fogcache.fap._staging import Body
from fogcache.rules._headers import Headers
from fogcache.rules._selection import Selection, select
from fogcache.store._pieces import CHUNK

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
            response.body = b"".join(
                [p if isinstance(p, bytes) else data[p[0] : p[1]] for p in parts]
            )
            return response

        gathering = self.gather(exchange, entry)
        match parts:
            case [(0, entry.size)] if self.replica.hot.wants(entry.size):
                response.body = await gathering.read(0, entry.size)
                if self.replica.holds(entry.version):
                    self.replica.hot.put(entry.version, response.body)
            case [(int(start), int(stop))] if stop - start <= CHUNK:
                response.body = await gathering.read(start, stop)
            case _:
                await gathering.check([part for part in parts if isinstance(part, tuple)])
                response.stream = _assemble(selection, gathering.stream)
        if gathering.patched:
            response.outcome, response.cache_status = Outcome.MISS, "fwd=partial; detail=lost-piece"
        return response

    def gather(self, exchange: Exchange, entry: Entry) -> Gathering:
        return Gathering(self.peers, self.replica, self.reporter, self.origin, exchange, entry)


async def _assemble(selection: Selection, source: Source) -> AsyncGenerator[bytes]:
    for part in selection.parts:
        if isinstance(part, bytes):
            yield part
        else:
            async with aclosing(source(*part)) as chunks:
                async for chunk in chunks:
                    yield chunk

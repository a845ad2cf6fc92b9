"""Bodies in memory, between the origin and the head's decision. Clients read them as they grow."""

import asyncio
import secrets
from bisect import bisect_right
from collections.abc import AsyncGenerator, Callable

from fogcache._errors import FogError, UnavailableError
from fogcache._wire import Span

_WINDOW = 4 * 2**20


class Cursor:
    """How far one reader has come."""

    def __init__(self, position: int) -> None:
        self.position = position


class Body:
    """It stays in memory while it is `kept` for the head, or has a reader.

    One that outgrows its limits is no longer kept. It becomes a window that moves with its slowest
    reader, so its readers still get every byte.
    """

    def __init__(self, staging: "Staging", reserved: int) -> None:
        self.version = secrets.token_hex(12)
        self.size = 0
        self.kept = True
        self.complete = self.freed = False
        self.deserted: Callable[[], object] = lambda: None
        self._staging = staging
        self._charged = reserved
        self._error: FogError | None = None
        self._chunks: list[bytes] = []
        self._offsets: list[int] = []
        self._cursors: set[Cursor] = set()
        self._change: asyncio.Event | None = None

    async def append(self, chunk: bytes) -> None:
        self._chunks.append(chunk)
        self._offsets.append(self.size)
        self.size += len(chunk)
        if self.kept and self.size > self._charged:
            self.kept = self._staging.charge(self.size - self._charged, self.size)
            self._charged = self.size if self.kept else self._charged
        self._notify()
        while not self.kept and self.size - self._offsets[0] > _WINDOW:
            if not self._cursors:
                raise UnavailableError("nobody reads a body that cannot be kept")
            slowest = min(cursor.position for cursor in self._cursors)
            if passed := bisect_right(self._offsets, slowest) - 1:
                del self._chunks[:passed], self._offsets[:passed]
            else:
                await self._changed()

    def end(self, error: FogError | None = None) -> None:
        self.complete, self._error = error is None, error
        self._notify()

    def let_go(self) -> None:
        """The head is done with it, or will never hear of it."""
        self.kept = False
        self._free_if_unused()

    def open(self, position: int) -> Cursor:
        if self._error or self.freed or (self._offsets and self._offsets[0] > position):
            raise UnavailableError("the staged body is gone")
        self._cursors.add(cursor := Cursor(position))
        return cursor

    def close(self, cursor: Cursor) -> None:
        self._cursors.discard(cursor)
        self._notify()
        if not self._cursors and not self.complete:
            self.deserted()
        self._free_if_unused()

    async def stream(self, cursor: Cursor, start: int, stop: int) -> AsyncGenerator[bytes]:
        """With a `stop` of -1, to the end. Only such a body can become a window."""
        follows = stop == -1
        while start != stop:
            if start < self.size:
                index = bisect_right(self._offsets, start) - 1
                base = self._offsets[index]
                chunk = self._chunks[index][start - base : None if stop == -1 else stop - base]
                start += len(chunk)
                yield chunk
                if follows:
                    cursor.position = start
                    self._notify()
            elif self._error:
                raise self._error
            elif self.complete:
                return
            else:
                await self._changed()

    def read(self, start: int, stop: int) -> bytes:
        first = bisect_right(self._offsets, start) - 1
        last = bisect_right(self._offsets, stop - 1)
        base = self._offsets[first]
        return b"".join(self._chunks[first:last])[start - base : stop - base]

    def _free_if_unused(self) -> None:
        if not self.kept and not self._cursors and (self.complete or self._error):
            self._staging.free(self.version, self._charged)
            self.freed, self._charged, self._chunks, self._offsets = True, 0, [], []

    def _notify(self) -> None:
        if change := self._change:
            self._change = None
            change.set()

    async def _changed(self) -> None:
        self._change = self._change or asyncio.Event()
        await self._change.wait()


class Staging:
    def __init__(self, limit: int, max_object: int) -> None:
        self.used = 0
        self._limit = limit
        self._max_object = max_object
        self._bodies: dict[str, Body] = {}

    def open(self, length: int | None) -> Body | None:
        """None if there is no room for a body of that length."""
        if not self.charge(length or 0, length or 0):
            return None
        body = Body(self, length or 0)
        self._bodies[body.version] = body
        return body

    def charge(self, more: int, size: int) -> bool:
        fits = size <= self._max_object and self.used + more <= self._limit
        self.used += more if fits else 0
        return fits

    def free(self, version: str, charged: int) -> None:
        self._bodies.pop(version, None)
        self.used -= charged

    async def read(self, span: Span) -> bytes:
        body = self._bodies.get(span.version)
        if not (body and body.kept and 0 <= span.start < span.stop <= body.size):
            raise UnavailableError(f"{span} is not staged here")
        return body.read(span.start, span.stop)

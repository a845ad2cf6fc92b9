"""An F-AP's own Redis: its pieces, and its copy of the directory."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, TypeVar

from fogcache._batching import Batcher
from fogcache._wire import Entry, Snapshot, Span, from_json, to_json
from fogcache.store._connection import Connection

T = TypeVar("T")

CHUNK = 2**20

_ORIGIN = "fog:origin"
_POSITION = "fog:position"
_DIRECTORY = "fog:directory"
_PIECE = "fog:piece:"


class MissingPieceError(OSError):
    """The piece was evicted or lost."""


class PieceStore(Connection):
    """A piece is one hash. Its field n holds the piece's part of the object's nth MiB."""

    def __init__(self, url: str) -> None:
        super().__init__(url, "piece", 1)
        self._commands: Batcher[tuple[str | int | bytes, ...], Any] = Batcher(self._pipeline, CHUNK)

    async def load(self, origin: str) -> Snapshot:
        """The stored directory. One that was filled from another origin is discarded."""
        if await self.redis.get(_ORIGIN) != origin.encode():
            await self.replace(origin, Snapshot(0, 0, []))
        epoch, number = (await self.redis.get(_POSITION) or b"0 0").split()
        stored = {
            version: from_json(Entry, data)
            async for version, data in self.redis.hscan_iter(_DIRECTORY, count=1000)
        }
        return Snapshot(int(epoch), int(number), list(stored.values()))

    async def replace(self, origin: str, snapshot: Snapshot) -> None:
        await self.redis.unlink(_POSITION, _DIRECTORY)
        for entries in _batches(snapshot.entries):
            await self.record(0, 0, entries, [])
        await self.record(snapshot.epoch, snapshot.number, [], [])
        await self.redis.set(_ORIGIN, origin)

    async def record(
        self, epoch: int, number: int, published: Sequence[Entry], evicted: Collection[str]
    ) -> None:
        """Store one decision's changes to the directory, and delete the evicted pieces."""
        pipeline = self.redis.pipeline(transaction=False)
        if evicted:
            pipeline.hdel(_DIRECTORY, *evicted)
            pipeline.unlink(*(_PIECE + version for version in evicted))
        if published:
            pipeline.hset(_DIRECTORY, mapping={each.version: to_json(each) for each in published})
        pipeline.set(_POSITION, f"{epoch} {number}")
        await pipeline.execute()

    async def write(self, version: str, offset: int, data: bytes) -> None:
        """`offset` and `data` are one of the piece's `chunk_spans`."""
        reply = await self._commands.ask(
            ("HSET", _PIECE + version, offset // CHUNK, data), len(data)
        )
        if isinstance(reply, Exception):
            raise reply

    async def read(self, span: Span) -> bytes:
        size = span.stop - span.start
        command = ("HGET" if size else "HEXISTS", _PIECE + span.version, span.start // CHUNK)
        chunk: bytes | Exception = await self._commands.ask(command, size) or b""
        if isinstance(chunk, Exception):
            raise chunk
        if chunk and not size:
            return b""
        skip = span.start - max(span.start - span.start % CHUNK, span.base)
        if not chunk or len(chunk) < skip + size:
            raise MissingPieceError(f"this F-AP does not hold {span}")
        return chunk[skip : skip + size]

    async def _pipeline(self, commands: list[tuple[str | int | bytes, ...]]) -> list[Any]:
        pipeline = self.redis.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        return list(await pipeline.execute(raise_on_error=False))  # a refused write spoils no read

    async def keep_only(self, chunk_counts: dict[str, int]) -> list[str]:
        """Delete every piece that is not named, and return the named ones that are not whole."""
        orphans = {
            key
            async for key in self.redis.scan_iter(_PIECE + "*", count=1000)
            if key.decode().removeprefix(_PIECE) not in chunk_counts
        }
        for keys in _batches(list(orphans)):
            await self.redis.unlink(*keys)
        broken = []
        for versions in _batches(list(chunk_counts)):
            pipeline = self.redis.pipeline(transaction=False)
            for version in versions:
                pipeline.hlen(_PIECE + version)
            found = zip(versions, await pipeline.execute(), strict=True)
            broken += [version for version, count in found if count != chunk_counts[version]]
        return broken


def chunk_spans(start: int, stop: int) -> list[tuple[int, int]]:
    """A byte range, cut at every MiB of the object."""
    bases = range(start - start % CHUNK, stop, CHUNK) if start < stop else ()
    return [(max(base, start), min(base + CHUNK, stop)) for base in bases]


def _batches(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + 1000] for start in range(0, len(items), 1000))

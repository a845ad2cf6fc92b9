"""An F-AP's copy of the directory, in memory."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Sequence
from typing import Self, TypeVar

from fogcache._wire import Entry
from fogcache.policy._layout import Piece

T = TypeVar("T")

# Work on a whole directory goes a page at a time, or clients would wait and the lease run out.
PAGE = 1000


async def pages(items: Sequence[T]) -> AsyncIterator[Sequence[T]]:
    for start in range(0, len(items), PAGE):
        yield items[start : start + PAGE]
        await asyncio.sleep(0)


def checksum(entry: Entry) -> int:
    return zlib.crc32(f"{entry.version} {entry.stamp}".encode())


class Directory:
    """`versions` has the entries that are placed, and `published` those that may be served.

    `by_url` has the published ones, best first. `digest` is the sum of their checksums.
    """

    def __init__(self, fap: str) -> None:
        self.versions: dict[str, Entry] = {}
        self.published: dict[str, Entry] = {}
        self.by_url: dict[str, list[Entry]] = {}
        self.pieces = self.stored_bytes = self.bytes = self.digest = 0
        self._fap = fap

    @classmethod
    async def of(cls, fap: str, entries: Sequence[Entry], pending: Sequence[Entry]) -> Self:
        directory = cls(fap)
        for entry in pending:
            directory.place(entry)
        async for page in pages(entries):
            for entry in page:
                directory.place(entry)
                directory.publish(entry)
        return directory

    def own_piece(self, entry: Entry) -> Piece | None:
        return next((piece for piece in entry.pieces if piece.fap == self._fap), None)

    def place(self, entry: Entry) -> None:
        self.versions[entry.version] = entry
        self._count(entry, 1)

    def publish(self, entry: Entry) -> None:
        self._withdraw(entry.version)
        self.published[entry.version] = entry
        self.bytes += entry.size
        self.digest += checksum(entry)
        variants = self.by_url.setdefault(entry.url, [])
        variants.append(entry)
        # RFC 9111 section 4.1: an origin may have left Vary off its default response by mistake.
        variants.sort(key=lambda each: (not each.vary, -each.stamp))

    def evict(self, version: str) -> None:
        if entry := self.versions.pop(version, None):
            self._count(entry, -1)
            self._withdraw(version)

    def _withdraw(self, version: str) -> None:
        if entry := self.published.pop(version, None):
            self.bytes -= entry.size
            self.digest -= checksum(entry)
            self.by_url[entry.url].remove(entry)
            if not self.by_url[entry.url]:
                del self.by_url[entry.url]

    def _count(self, entry: Entry, sign: int) -> None:
        if piece := self.own_piece(entry):
            self.pieces += sign
            self.stored_bytes += sign * (piece.stop - piece.start)

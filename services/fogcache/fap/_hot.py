"""The hot tier: copies, in this process, of small objects that the region has admitted."""

from collections import OrderedDict
from collections.abc import Container
from dataclasses import dataclass

from fogcache._wire import Entry

_MAX_OBJECT = 4 * 2**20
_OVERHEAD = 1024  # bytes beside each body


@dataclass(slots=True)
class HotCopy:
    """`head` is the serialised start of a response, made for the `entry` beside it."""

    body: bytes
    entry: Entry | None = None
    head: bytes = b""


class HotTier:
    """LRU by version. It is reached only through the directory, so it changes no hit ratio."""

    def __init__(self, limit: int) -> None:
        self.used = 0
        self._limit = limit
        self._copies: OrderedDict[str, HotCopy] = OrderedDict()

    def wants(self, size: int) -> bool:
        return size <= _MAX_OBJECT and size + _OVERHEAD <= self._limit // 8

    def get(self, version: str) -> HotCopy | None:
        if copy := self._copies.get(version):
            self._copies.move_to_end(version)
        return copy

    def put(self, version: str, body: bytes) -> None:
        self.discard(version)
        self._copies[version] = HotCopy(body)
        self.used += len(body) + _OVERHEAD
        while self.used > self._limit:
            self.discard(next(iter(self._copies)))

    def keep_only(self, versions: Container[str]) -> None:
        for version in [each for each in self._copies if each not in versions]:
            self.discard(version)

    def discard(self, version: str) -> None:
        if copy := self._copies.pop(version, None):
            self.used -= len(copy.body) + _OVERHEAD

"""The fetches under way at this F-AP, and the copies that they made until the head has decided."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Sequence

from fogcache.fap._exchange import Exchange
from fogcache.fap._origin import OriginError
from fogcache.fap._reader import Copy
from fogcache.rules._variants import variant

_UNSHARED_SECONDS = 120.0
_MAX_UNSHARED = 20_000


class Fill:
    """One fetch. When `answered` is set it has a `copy` to share, an `error`, or neither.

    `status` is the origin's. `followers` are the requests to report once the body is whole. Unless
    the fill is `wanted` for its own sake, it stops when its last reader leaves. One that
    may bring only a 206 or a 304 is not `joinable`.
    """

    def __init__(self, leader: Exchange, stamp: float) -> None:
        self.leader = leader
        self.stamp = stamp
        self.answered, self.ended = asyncio.Event(), asyncio.Event()
        self.status = 0
        self.copy: Copy | None = None
        self.error: OriginError | None = None
        self.followers: list[Exchange] = []
        self.wanted = self.joinable = self.prefetch = False


class Fills:
    def __init__(self) -> None:
        self.by_url: dict[str, list[Fill]] = {}
        self._unshared: OrderedDict[int, float] = OrderedDict()

    def add(self, fill: Fill) -> None:
        self.by_url.setdefault(fill.leader.url, []).append(fill)

    def remove(self, fill: Fill) -> None:
        fill.ended.set()
        fills = self.by_url.get(fill.leader.url, [])
        if fill in fills:
            fills.remove(fill)
            if not fills:
                del self.by_url[fill.leader.url]

    def unanswered(self, exchange: Exchange, vary: Sequence[str]) -> Fill | None:
        """The newest fetch that might suit the request, given what the URL varies on."""
        wanted = variant(vary, exchange.fields)
        for fill in reversed(self.by_url.get(exchange.url, ())):
            is_open = fill.joinable and not fill.answered.is_set()
            if is_open and variant(vary, fill.leader.fields) == wanted:
                return fill
        return None

    def is_unshared(self, url: str) -> bool:
        """Whether its last answer could not be shared, so that waiting for another's is in vain."""
        return self._unshared.get(hash(url), 0.0) > time.monotonic()

    def note_unshared(self, url: str, unshared: bool) -> None:
        self._unshared.pop(hash(url), None)
        if unshared:
            self._unshared[hash(url)] = time.monotonic() + _UNSHARED_SECONDS
            if len(self._unshared) > _MAX_UNSHARED:
                self._unshared.popitem(last=False)

"""S3-FIFO (Yang et al., SOSP 2023): a small trial queue, a main queue and a queue of ghosts."""

from collections import OrderedDict

from fogcache.policy._base import Policy

_SMALL_SHARE = 0.1
_GHOST_SHARE = 0.9
_HITS_TO_PROMOTE = 2
_MAX_CREDIT = 3


class S3Fifo(Policy):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._small_limit = max(int(capacity * _SMALL_SHARE), 1)
        self._ghost_limit = int(capacity * _GHOST_SHARE)
        self._small: OrderedDict[str, int] = OrderedDict()  # key: hits
        self._main: OrderedDict[str, int] = OrderedDict()  # key: hits
        self._ghosts: OrderedDict[str, int] = OrderedDict()  # key: weight
        self._small_used = 0
        self._ghosts_used = 0
        self._returning = False
        self._has_evicted = False

    def hit(self, key: str) -> None:
        queue = self._small if key in self._small else self._main
        queue[key] = min(queue[key] + 1, _MAX_CREDIT)

    def miss(self, key: str, weight: int) -> list[str] | None:
        self._returning = key in self._ghosts
        self._ghosts_used -= self._ghosts.pop(key, 0)
        return super().miss(key, weight)

    def _insert(self, key: str) -> None:
        # Until the cache first fills, the small queue overflows into the main one.
        overflowing = not self._has_evicted and self._small_used >= self._small_limit
        if self._returning or overflowing:
            self._main[key] = 0
        else:
            self._small[key] = 0
            self._small_used += self._weights[key]

    def _evict(self) -> str:
        self._has_evicted = True
        if self.used - self._small_used <= self.capacity - self._small_limit:
            while self._small:
                key, hits = self._small.popitem(last=False)
                self._small_used -= self._weights[key]
                if hits < _HITS_TO_PROMOTE:
                    self._add_ghost(key)
                    return key
                self._main[key] = 0
        while True:
            key, hits = self._main.popitem(last=False)
            if not hits:
                return key
            self._main[key] = hits - 1

    def _add_ghost(self, key: str) -> None:
        self._ghosts[key] = self._weights[key]
        self._ghosts_used += self._weights[key]
        while self._ghosts_used > self._ghost_limit:
            self._ghosts_used -= self._ghosts.popitem(last=False)[1]

    def _forget(self, key: str) -> None:
        if self._small.pop(key, None) is None:
            del self._main[key]
        else:
            self._small_used -= self._weights[key]

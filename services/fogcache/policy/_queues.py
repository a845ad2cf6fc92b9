"""FIFO and LRU: one queue, with or without promotion."""

from collections import OrderedDict

from fogcache.policy._base import Policy


class Fifo(Policy):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._queue: OrderedDict[str, None] = OrderedDict()

    def hit(self, key: str) -> None:
        pass

    def _insert(self, key: str) -> None:
        self._queue[key] = None

    def _evict(self) -> str:
        return self._queue.popitem(last=False)[0]

    def _forget(self, key: str) -> None:
        del self._queue[key]


class Lru(Fifo):
    def hit(self, key: str) -> None:
        self._queue.move_to_end(key)

"""LFU: counts last only while an object is held, and the least recent breaks a tie."""

from itertools import count

from fogcache.policy._base import Policy
from fogcache.policy._heap import KeyHeap


class Lfu(Policy):
    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._heap = KeyHeap()
        self._ticks = count()

    def hit(self, key: str) -> None:
        self._heap.put(self._heap[key][0] + 1, next(self._ticks), key)

    def _insert(self, key: str) -> None:
        self._heap.put(1, next(self._ticks), key)

    def _evict(self) -> str:
        return self._heap.pop()[2]

    def _forget(self, key: str) -> None:
        self._heap.remove(key)

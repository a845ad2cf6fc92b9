"""The admission rule that the learned policies and Belady share."""

from itertools import count

from fogcache.policy._base import Policy
from fogcache.policy._heap import KeyHeap


class RankedPolicy(Policy):
    """Holds the highest scores. Among equal scores, the one cached first leaves first."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._heap = KeyHeap()
        self._admissions = count()

    def _contest(self, key: str, weight: int, score: float) -> list[str] | None:
        """Admit `key` if there is room, or if it outscores every object that must make room."""
        if weight > self.capacity:
            return None
        losers = []
        free = self.capacity - self.used
        while free < weight:
            losers.append(self._heap.pop())
            if losers[-1][0] >= score:
                for item in losers:
                    self._heap.put(*item)
                return None
            free += self._weights[losers[-1][2]]
        victims = [victim for _, _, victim in losers]
        for victim in victims:
            self._release(victim)
        self._hold(key, weight)
        self._rescore(key, score)
        return victims

    def _rescore(self, key: str, score: float) -> None:
        self._heap.put(score, self._heap[key][1], key)

    def _insert(self, key: str) -> None:
        self._heap.put(0.0, next(self._admissions), key)

    def _evict(self) -> str:
        return self._heap.pop()[2]

    def _forget(self, key: str) -> None:
        self._heap.remove(key)

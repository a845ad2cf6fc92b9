"""FIFO and LRU: one queue, with or without promotion."""

from collections import OrderedDict

from fogcache.policy._base import Policy


class Fifo(Policy):
    """The table of weights is itself the queue."""

    _weights: OrderedDict[str, int]

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._weights = OrderedDict()

    def hit(self, key: str) -> None:
        pass

    def _insert(self, key: str) -> None:
        pass

    def _evict(self) -> str:
        return next(iter(self._weights))

    def _forget(self, key: str) -> None:
        pass


class Lru(Fifo):
    def hit(self, key: str) -> None:
        self._weights.move_to_end(key)

    def play(self, keys: list[str], weights: list[int]) -> bytearray:
        """The same as the general one, with no calls, for speed."""
        queue, hits = self._weights, bytearray()
        promote, pop, note = queue.move_to_end, queue.popitem, hits.append
        free, capacity = self.capacity - self.used, self.capacity
        for key, weight in zip(keys, weights, strict=True):
            if key in queue:
                promote(key)
                note(1)
                continue
            note(0)
            if weight <= capacity:
                queue[key] = weight
                free -= weight
                while free < 0:
                    free += pop(False)[1]
        self.used = capacity - free
        return hits

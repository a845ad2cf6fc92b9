"""A priority queue whose priorities can change."""

import heapq

Item = tuple[float, int, str]


class KeyHeap:
    """Keys ordered by (score, tie), lowest first. Outdated items are skipped when they surface."""

    def __init__(self) -> None:
        self._current: dict[str, Item] = {}
        self._heap: list[Item] = []

    def __getitem__(self, key: str) -> Item:
        return self._current[key]

    def put(self, score: float, tie: int, key: str) -> None:
        item = self._current[key] = (score, tie, key)
        heapq.heappush(self._heap, item)
        if len(self._heap) > 4 * len(self._current) + 64:
            self._heap = list(self._current.values())
            heapq.heapify(self._heap)

    def pop(self) -> Item:
        while True:
            item = heapq.heappop(self._heap)
            if self._current.get(item[2]) is item:
                del self._current[item[2]]
                return item

    def remove(self, key: str) -> None:
        del self._current[key]

"""Belady's MIN (1966), which may also decline to admit. It sees the future: simulator only."""

from collections.abc import Sequence

from fogcache.policy._ranked import RankedPolicy


class Belady(RankedPolicy):
    """Optimal when capacity counts objects. In bytes it is a strong heuristic, not a bound.

    It must hear one hit or miss for each element of `future`, in order.
    """

    def __init__(self, capacity: int, future: Sequence[str]) -> None:
        super().__init__(capacity)
        never = len(future)
        next_use: dict[str, int] = {}
        self._scores: list[int] = []  # last request first, so that each one is popped in turn
        for index in reversed(range(len(future))):
            self._scores.append(-next_use.get(future[index], never))
            next_use[future[index]] = index

    def hit(self, key: str) -> None:
        self._rescore(key, self._scores.pop())

    def miss(self, key: str, weight: int) -> list[str] | None:
        return self._contest(key, weight, self._scores.pop())

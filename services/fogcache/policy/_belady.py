"""Belady's MIN (1966), which may also decline to admit. It sees the future: simulator only."""

import numpy as np
from numpy.typing import ArrayLike

from fogcache.policy._ranked import RankedPolicy


class Belady(RankedPolicy):
    """Optimal when capacity counts objects. In bytes it is a strong heuristic, not a bound.

    It must hear one hit or miss for each element of `future`, in order.
    """

    def __init__(self, capacity: int, future: ArrayLike) -> None:
        super().__init__(capacity)
        objects = np.asarray(future)
        order = objects.argsort(kind="stable")
        repeats = objects[order[1:]] == objects[order[:-1]]
        next_use = np.full(len(objects), float(len(objects)))
        next_use[order[:-1][repeats]] = order[1:][repeats]
        self._scores = iter((-next_use).data)

    def hit(self, key: str) -> None:
        self._rescore(key, next(self._scores))

    def miss(self, key: str, weight: int) -> list[str] | None:
        return self._contest(key, weight, next(self._scores))

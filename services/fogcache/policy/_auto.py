"""`auto`: it learns when objects come back, and keeps those worth most for the room they take."""

import math

import numpy as np

from fogcache.policy._base import AdvisedPolicy
from fogcache.policy._hazard import Floats, Indexes
from fogcache.policy._history import History

_OBJECTS_PER_BATCH = 32
_MAX_BATCH = 1024
_ROOMY_BATCH = 64
_MAX_RANKED = 8192
_LARGE = 256  # an object that takes this fraction of the capacity is scored before it is admitted


class Auto(AdvisedPolicy):
    """Requests are scored in batches of a 32nd of the cache, which is what makes it fast.

    Until its batch is scored, an object cannot be evicted. With `by_bytes` it aims at the byte hit
    ratio. Otherwise an object's worth is divided by its weight, which aims at the object hit ratio.
    """

    def __init__(self, capacity: int, *, by_bytes: bool = False) -> None:
        super().__init__(capacity)
        self._by_bytes = by_bytes
        self._history = History()
        self.model = self._history.model
        self._batch: list[int] = []
        self._batch_size = 1
        self._advice: dict[int, float] = {}
        self._spared: set[int] = set()
        self._ranking: list[tuple[float, int]] = []  # the least worth last

    def hit(self, key: str) -> None:
        self._note(key, self._history.rows[key])
        if len(self._batch) >= self._batch_size:
            self._score_batch()

    def miss(self, key: str, weight: int) -> list[str] | None:
        history = self._history
        row = history.rows.get(key)
        if row is None:
            row = history.add(key)
        history.weights[row] = weight
        self._note(key, row)
        lacking = self.used + weight - self.capacity
        is_large = lacking > 0 and weight > 1 and weight * _LARGE > self.capacity
        if is_large or len(self._batch) >= self._batch_size:
            self._score_batch()
        if weight > self.capacity:
            return None
        victims = self._choose(lacking, row) if lacking > 0 else []
        if victims is not None:
            for victim in victims:
                self.remove(victim)
            self._hold(key, weight)
        return victims

    def play(self, keys: list[str], weights: list[int]) -> bytearray:
        """The same as the general one, with no calls for a hit that has no advice."""
        if self._answer:
            return super().play(keys, weights)
        held, rows, hits = self._weights, self._history.rows, bytearray(len(keys))
        for index, key in enumerate(keys):
            if key not in held:
                self.miss(key, weights[index])
                continue
            hits[index] = 1
            self._batch.append(row := rows[key])
            self._spared.add(row)
            if len(self._batch) >= self._batch_size:
                self._score_batch()
        return hits

    def _note(self, key: str, row: int) -> None:
        self._batch.append(row)
        self._spared.add(row)
        if self._answer and (popularity := self._answer.popularity.get(key)):
            self._advice[row] = math.log(popularity + 1e-9) / 2 + 2.5

    def _score_batch(self) -> None:
        if self._batch:
            self._history.record(self._batch, self._advice, len(self))
        self._batch, self._advice, self._spared, self._ranking = [], {}, set(), []
        least = _ROOMY_BATCH if 2 * self.used < self.capacity > 2 * _ROOMY_BATCH else 1
        self._batch_size = min(max(len(self) // _OBJECTS_PER_BATCH, least), _MAX_BATCH)

    def _choose(self, lacking: int, newcomer: int) -> list[str] | None:
        """The least worth, unless the newcomer has been scored and one of them is worth more."""
        history, wanted = self._history, 3 * self._batch_size
        if not self._ranking:
            self._rank(wanted)
        ranking = self._ranking
        while ranking and ((row := ranking[-1][1]) in self._spared or not history.held[row]):
            ranking.pop()
        if ranking and newcomer in self._spared:  # the usual case: one victim, and no contest
            key = history.keys[ranking[-1][1]]
            if self._weights[key] >= lacking:
                ranking.pop()
                return [key]
        while True:
            is_scored = newcomer not in self._spared
            bar = self._worth(np.array([newcomer]))[0] if is_scored else math.inf
            victims, freed = [], 0
            for worth, row in reversed(self._ranking):
                if row in self._spared or not history.held[row]:
                    continue
                if worth >= bar:
                    return None
                victims.append(key := history.keys[row])
                freed += self._weights[key]
                if freed >= lacking:
                    return victims
            self._score_batch()
            self._rank(wanted := 4 * wanted)

    def _rank(self, count: int) -> None:
        rows = self._history.sample_held(max(_MAX_RANKED, count))
        worth = self._worth(rows)
        if len(rows) > 4 * count:
            least = worth.argpartition(count)[:count]
            rows, worth = rows[least], worth[least]
        order = worth.argsort(kind="stable")[:count][::-1]
        self._ranking = list(zip(worth[order].tolist(), rows[order].tolist(), strict=True))

    def _worth(self, rows: Indexes) -> Floats:
        return self._per_weight(self._history.worth(rows), rows)

    def _per_weight(self, worth: Floats, rows: Indexes) -> Floats:
        if self._by_bytes or self.used == len(self):
            return worth
        scaled: Floats = worth - np.log(self._history.weights[rows])
        return scaled

    def _insert(self, key: str) -> None:
        self._history.held[self._history.rows[key]] = True

    def _forget(self, key: str) -> None:
        self._history.held[self._history.rows[key]] = False

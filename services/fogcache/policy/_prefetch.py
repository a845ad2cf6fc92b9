"""`auto` with prefetch: it also holds what present users are about to ask for."""

import math
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from fogcache.policy._auto import Auto
from fogcache.policy._followers import Follower, Followers
from fogcache.policy._hazard import Floats, Indexes
from fogcache.policy._questions import Request

DEFAULT_BUDGET = 0.3
_LEAST_CHANCE = 0.1
_LEAST_FETCH_CHANCE = 0.3
_SAVED_REQUESTS = 100  # an unspent budget is kept for about this many
_MAX_KNOWN = 50_000
_TRUST_MEMORY = 100


class Wish(NamedTuple):
    """`recipe` is whatever the driver said it needs to fetch the key again."""

    key: str
    size: int
    recipe: str


class _Expectation(NamedTuple):
    until: int
    worth: float


class Prefetching(Auto):
    """An expected object competes for the same room as any other, at its expected worth.

    Prefetches stay within `budget`, as a share of both the requests and the bytes requested.
    Chances are scaled by how many recent prefetches were used, so it turns itself down where it
    does not pay.
    """

    def __init__(
        self, capacity: int, *, budget: float, in_bytes: bool, by_bytes: bool = False
    ) -> None:
        super().__init__(capacity, by_bytes=by_bytes)
        self.wasted_bytes = 0
        self._budget = budget
        self._in_bytes = in_bytes
        self._followers = Followers()
        self._known: OrderedDict[str, Wish] = OrderedDict()
        self._expected: dict[int, _Expectation] = {}
        self._unused: dict[str, tuple[int, float]] = {}  # key: size, chance
        self._spare_fetches = self._spare_bytes = 0.0
        self._used = self._promised = 1.0

    def wishes(self, request: Request, recipe: str | None) -> list[Wish]:
        """Call it after the hit or miss. Without a `recipe`, the key is never prefetched."""
        self._known.pop(request.key, None)
        if recipe is not None:
            self._known[request.key] = Wish(request.key, request.size, recipe)
            if len(self._known) > _MAX_KNOWN:
                self._known.popitem(last=False)
        fading = 1 - 1 / _SAVED_REQUESTS
        self._spare_fetches = self._spare_fetches * fading + self._budget
        self._spare_bytes = self._spare_bytes * fading + self._budget * request.size
        # Never quite zero, so that it keeps trying the surest bets and can turn itself up again.
        trust = min(max(self._used / self._promised, 1.1 * _LEAST_FETCH_CHANCE), 1)
        followers = self._followers.observe(request, _LEAST_CHANCE)
        wishes = []
        for follower in sorted(followers, key=lambda each: -each.chance):
            row = self._history.rows.get(follower.key)
            if row is None:
                continue
            if follower.key in self:
                self._expect(row, follower, trust)
                self._spared.add(row)
            elif follower.chance * trust >= _LEAST_FETCH_CHANCE and (
                wish := self._consider(row, follower, trust)
            ):
                wishes.append(wish)
        return wishes

    def prefetched(self, key: str, weight: int) -> list[str] | None:
        """A wish has been fetched. Admit it and return the victims, or decline."""
        row, lacking = self._history.rows.get(key), self.used + weight - self.capacity
        victims = None
        if row is not None and weight <= self.capacity:
            self._spared.discard(row)
            victims = self._choose(lacking, row) if lacking > 0 else []
        if victims is None or key not in self._history.rows:  # choosing may have forgotten it
            self._settle(key, used=False)
            return None
        for victim in victims:
            self.remove(victim)
        self._hold(key, weight)
        return victims

    def _consider(self, row: int, follower: Follower, trust: float) -> Wish | None:
        wish = self._known.get(follower.key)
        if not wish or self._spare_fetches < 1 or self._spare_bytes < wish.size:
            return None
        if wish.key in self._unused and self._is_expected(row):  # it is on its way
            return None
        self._expect(row, follower, trust)
        weight = max(wish.size, 1) if self._in_bytes else 1
        self._spared.discard(row)
        lacking = self.used + weight - self.capacity
        if weight > self.capacity or (lacking > 0 and self._choose(lacking, row) is None):
            return None
        self._settle(wish.key, used=False)
        self._spare_fetches -= 1
        self._spare_bytes -= wish.size
        self._unused[wish.key] = wish.size, follower.chance
        if len(self._unused) > len(self) + _SAVED_REQUESTS:  # some were never delivered
            self._settle(next(key for key in self._unused if key not in self), used=False)
        return wish

    def _now(self) -> int:
        return self._history.now + len(self._batch)

    def _is_expected(self, row: int) -> bool:
        return row in self._expected and self._expected[row].until > self._now()

    def _expect(self, row: int, follower: Follower, trust: float) -> None:
        chance, wait = follower.chance * trust, 2 * follower.delay + 2
        worth = math.log(chance / (chance * follower.delay + (1 - chance) * wait))
        if not self._is_expected(row) or worth > self._expected[row].worth:
            self._expected[row] = _Expectation(self._now() + round(wait), worth)

    def _note(self, key: str, row: int) -> None:
        super()._note(key, row)
        self._expected.pop(row, None)
        self._settle(key, used=key in self)

    def _worth(self, rows: Indexes) -> Floats:
        worth = self._history.worth(rows)
        now = self._now()
        self._expected = {row: each for row, each in self._expected.items() if each.until > now}
        if self._expected:
            for place in np.flatnonzero(np.isin(rows, list(self._expected))).tolist():
                worth[place] = np.logaddexp(worth[place], self._expected[rows[place]].worth)
        return self._per_weight(worth, rows)

    def _forget(self, key: str) -> None:
        super()._forget(key)
        self._settle(key, used=False)

    def _settle(self, key: str, *, used: bool) -> None:
        if key in self._unused:
            size, chance = self._unused.pop(key)
            self.wasted_bytes += 0 if used else size
            self._used += (used - self._used) / _TRUST_MEMORY
            self._promised += (chance - self._promised) / _TRUST_MEMORY

"""Cuts the stream of requests into slots."""

import math
from array import array
from collections import Counter
from dataclasses import dataclass, field

from fogcache._errors import InputError
from fogcache._units import parse_duration
from fogcache.policy._questions import Request
from fogcache.policy.planning._plans import Demand

_USUAL_SECONDS = 10.0
_USUAL_REQUESTS = 100
_MAX_CELLS = 200_000


@dataclass(frozen=True, slots=True)
class SlotLength:
    """A time or a number of requests. With neither, it follows the traffic."""

    seconds: float = 0.0
    requests: int = 0

    @classmethod
    def parse(cls, text: str) -> "SlotLength":
        text = text.strip()
        try:
            length = cls(requests=int(text)) if text.isdecimal() else cls(parse_duration(text))
        except ValueError:
            length = cls()
        if not (length.requests or (length.seconds and text[-1].isalpha())):
            raise InputError(
                f"{text!r} is not a slot; give a number of requests (500) or a time (5m)"
            )
        return length

    def __str__(self) -> str:
        return str(self.requests) if self.requests else f"{self.seconds:f}s"


@dataclass(slots=True)
class Slot:
    """`counts` is by F-AP, user and key. The rest is by key, in the order of `places`.

    `recipes` has only those that are not empty.
    """

    counts: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    places: dict[str, int] = field(default_factory=dict)
    latest: list[Request] = field(default_factory=list)
    totals: "array[float]" = field(default_factory=lambda: array("d"))
    sizes: "array[float]" = field(default_factory=lambda: array("d"))
    recipes: dict[str, str | None] = field(default_factory=dict)

    def add(self, demand: Demand) -> None:
        request = demand.request
        self.counts[demand.fap, request.user, request.key] += demand.count
        place = self.places.setdefault(request.key, len(self.places))
        if place == len(self.latest):
            self.latest.append(request)
            self.totals.append(0)
            self.sizes.append(0)
        self.latest[place], self.sizes[place] = request, request.size
        self.totals[place] += demand.count
        if demand.recipe != "":
            self.recipes[request.key] = demand.recipe

    def forget(self, user: str) -> None:
        for fap, _, key in [cell for cell in self.counts if cell[1] == user]:
            self.counts[fap, "", key] += self.counts.pop((fap, user, key))


class Slots:
    """A slot with no request is no slot. While the planner is busy, the open one runs on.

    Unless it is given, a slot lasts ten seconds and until it has as many requests as the region
    has room for `objects`, 100 at least: a profile of fewer would be mostly noise.
    """

    def __init__(self, length: SlotLength) -> None:
        self.objects = self.dropped = 0
        self.open = Slot()
        self._length = length
        self._requests = 0
        self._ends = -math.inf

    def add(self, demand: Demand, *, busy: bool = False) -> Slot | None:
        """Return a slot if one has ended."""
        request, seconds = demand.request, self._length.seconds
        ended = self.tick(request.time) if seconds and not busy else None
        if not self._requests and seconds:
            self._ends = (request.time // seconds + 1) * seconds
        elif not self._requests and self.objects and not self._length.requests:
            self._ends = request.time + _USUAL_SECONDS
        if len(self.open.counts) < _MAX_CELLS:
            self.open.add(demand)
            self._requests += demand.count
        else:
            self.dropped += demand.count
        return ended if seconds or busy else self.tick(request.time)

    def tick(self, now: float) -> Slot | None:
        """End the slot if it is due, or can take no more."""
        length = self._length
        least = 1 if length.seconds else length.requests or max(self.objects, _USUAL_REQUESTS)
        if (self._requests < least or now < self._ends) and len(self.open.counts) < _MAX_CELLS:
            return None
        ended, self.open, self._requests = self.open, Slot(), 0
        return ended

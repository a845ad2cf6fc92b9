"""A trace in memory, and the collector that readers fill."""

from collections import Counter
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

from fogcache._errors import InputError
from fogcache.policy._features import Features
from fogload._bodies import url_for


@dataclass(frozen=True, slots=True)
class Item:
    """A content, under the URL at which `fogload origin` serves it."""

    url: str
    size: int
    features: Features


class Access(NamedTuple):
    time: float
    user: str
    item: Item
    fap: int | None = None


@dataclass(slots=True)
class Trace:
    """Requests in stable time order."""

    accesses: list[Access]
    notes: list[str] = field(default_factory=list)

    def catalogue(self) -> dict[str, Features]:
        return {each.item.url: each.item.features for each in self.accesses if each.item.features}

    def warm_count(self, warmup: float) -> int:
        """floor(F·n). Rounding first keeps 0.29 × 100 from becoming 28."""
        return int(round(warmup * len(self.accesses), 6))


class Collector:
    """Gathers rows in file order, and counts by reason those that are left out."""

    def __init__(self) -> None:
        self.features: dict[str, Features] = {}
        self.notes: list[str] = []
        self._rows: list[tuple[float, str, str, int | None]] = []
        self._sizes: dict[str, int] = {}
        self._skipped: Counter[str] = Counter()
        self._first_skipped: dict[str, str] = {}

    def add(
        self, time: float, user: str, key: str, size: int | None = None, fap: int | None = None
    ) -> None:
        self._rows.append((time, user, key, fap))
        if size is not None:
            # A 206 or a 304 logs less than the whole, so the largest figure is the object's size.
            self._sizes[key] = max(size, self._sizes.get(key, 0))

    def skip(self, reason: str, where: str) -> None:
        self._skipped[reason] += 1
        self._first_skipped.setdefault(reason, where)

    def finish(self, name: str, default_size: int, limit: int | None) -> Trace:
        notes = self.notes + [
            f"left out {count:,} row{'s' * (count > 1)}: {reason} "
            f"(first at {self._first_skipped[reason]})"
            for reason, count in self._skipped.items()
        ]
        if not self._rows:
            raise InputError("; ".join([f"{name} holds no requests", *notes]))
        items: dict[str, Item] = {}
        accesses = []
        for time, user, key, fap in sorted(self._rows, key=itemgetter(0))[:limit]:
            if key not in items:
                size = self._sizes.get(key, default_size)
                items[key] = Item(url_for(key, size), size, self.features.get(key, {}))
            accesses.append(Access(time, user, items[key], fap))
        return Trace(accesses, notes)

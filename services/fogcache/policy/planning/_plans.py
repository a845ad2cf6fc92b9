"""What goes to a planner and what comes back, and the policy that holds a region to a plan."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from fogcache.policy._questions import Request
from fogcache.policy._queues import Lru
from fogcache.policy.planning._game import Game, Holdings

Q_LEARNING, Q_VFA, RSVD = "q-learning", "q-vfa", "rsvd"
PLANNERS = (
    "asp-ppm", "asp-gpm", "asp-ftl", "asp-forel", "asp-ar", "asp-mean", Q_LEARNING, Q_VFA, RSVD,
)  # fmt: skip

Holders = dict[str, list[str]]


@dataclass(slots=True)
class Demand:
    """`count` requests that arrived at `fap`. Without a `recipe`, only a client can fetch it."""

    request: Request
    fap: str
    recipe: str | None = ""
    count: int = 1


@dataclass(slots=True)
class Plan:
    """`holdings` index `keys`, which come most wanted first. With a `game`, playing it gives them.

    `error` is the squared error of the forecast for the slot that has just ended.
    """

    serial: int
    keys: list[str]
    sizes: list[int]
    recipes: list[str | None]
    holdings: Holdings
    error: float
    game: Game | None = None

    def holders(self) -> Holders:
        faps: dict[int, list[str]] = {}
        for fap in sorted(self.holdings):
            for index in self.holdings[fap]:
                faps.setdefault(index, []).append(fap)
        return {self.keys[index]: faps[index] for index in sorted(faps)}

    def holdings_of(self, holders: Mapping[str, Collection[str]]) -> Holdings:
        """An earlier placement, in this plan's indexes."""
        holdings: Holdings = {}
        for index, key in enumerate(self.keys):
            for fap in holders.get(key, ()):
                holdings.setdefault(fap, []).append(index)
        return holdings


def share_out(capacity: int, faps: Collection[str]) -> dict[str, int]:
    """Each F-AP's room: equal shares of the region's, with the remainder to the first few."""
    each, extra = divmod(capacity, max(len(faps), 1))
    return {fap: each + (index < extra) for index, fap in enumerate(sorted(faps))}


class Placed(Lru):
    """Admits only what is `wanted`, and evicts nothing by itself. Every copy takes room.

    While it is `unplanned`, it is plain LRU, with one copy of what the last plan left out.
    """

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self.wanted: Holders = {}
        self.unplanned = False

    def miss(self, key: str, weight: int) -> list[str] | None:
        weight *= len(self.wanted.get(key, ())) or self.unplanned
        fits = self.unplanned or 0 < weight <= self.capacity - self.used
        return super().miss(key, weight) if fits else None

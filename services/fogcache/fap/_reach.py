"""Under a planner: where a hit's copy is, and whether the planner's paper would count it."""

from fogcache._wire import Entry
from fogcache.fap._exchange import Exchange
from fogcache.fap._metrics import REACH_HITS, SOURCES
from fogcache.fap._replica import Replica
from fogcache.policy.planning._coverage import Coverage


class Reach:
    def __init__(self, fap: str, coverage: Coverage, replica: Replica) -> None:
        self._fap = fap
        self._coverage = coverage
        self._replica = replica

    def describe(self, exchange: Exchange, entry: Entry) -> str:
        """Further parameters for Cache-Status."""
        asked, held = exchange.fap or self._fap, self._replica.entry(entry.version)
        holders = [piece.fap for piece in held.pieces] if held else [self._fap]
        detail = "; detail=local" if asked in holders else "; detail=peer"
        return detail + "; reach" * bool(self._coverage.covering(exchange.user, asked, holders))

    def count(self, cache_status: str) -> None:
        local, peer = "detail=local" in cache_status, "detail=peer" in cache_status
        SOURCES["local" if local else "peer" if peer else "origin"].value += 1
        REACH_HITS.value += cache_status.endswith("; reach")

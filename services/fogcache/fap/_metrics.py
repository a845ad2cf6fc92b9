"""An F-AP's metrics. Every label value comes from an enum, never from a request.

What a request touches is kept in plain numbers and exported on demand: the client library takes a
lock for each update, which would be a tenth of a hot hit's time.
"""

from bisect import bisect_left
from collections.abc import Iterator
from enum import StrEnum
from itertools import accumulate

from prometheus_client import REGISTRY, Counter, Gauge
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class Outcome(StrEnum):
    HIT = "hit"  # fresh, from the region
    STALE = "stale"  # from the region, as the origin or the client allowed
    REVALIDATED = "revalidated"  # from the region, after the origin said that it still holds
    COLLAPSED = "collapsed"  # from another request's fetch
    NEIGHBOUR = "neighbour"  # from a neighbouring region
    MISS = "miss"  # from the origin, and cacheable
    PASS = "pass"  # not cacheable
    ERROR = "error"  # refused, or no whole response was to be had


class Action(StrEnum):
    ADMIT = "admit"
    DECLINE = "decline"
    EVICT = "evict"
    DROP = "drop"  # replaced, purged, or short of a piece
    MOVE = "move"  # laid out anew


class Tally:
    def __init__(self, name: str, meaning: str, **labels: str) -> None:
        self.labels, self.value = labels, 0
        _TALLIES.setdefault((name, meaning), []).append(self)


class Responses:
    def __init__(self) -> None:
        self.bytes = 0
        self.waited = 0.0
        self.buckets = [0] * (len(_BUCKETS) + 1)

    def count(self, size: int, wait: float) -> None:
        self.bytes += size
        self.waited += wait
        self.buckets[bisect_left(_BUCKETS, wait)] += 1


class _Exporter(Collector):
    def collect(self) -> Iterator[Metric]:
        labels = ["outcome"]
        requests = CounterMetricFamily("fogcache_requests", "Requests from clients.", labels=labels)
        sent = CounterMetricFamily(
            "fogcache_response_bytes", "Body bytes to clients.", labels=labels
        )
        waits = HistogramMetricFamily(
            "fogcache_first_byte_duration_seconds", "Time until a response starts.", labels=labels
        )
        bounds = [*(str(float(bound)) for bound in _BUCKETS), "+Inf"]
        for outcome, each in RESPONSES.items():
            requests.add_metric([outcome], sum(each.buckets))
            sent.add_metric([outcome], each.bytes)
            waits.add_metric(
                [outcome], list(zip(bounds, accumulate(each.buckets), strict=True)), each.waited
            )
        yield from (requests, sent, waits)
        for (name, meaning), tallies in _TALLIES.items():
            family = CounterMetricFamily(name, meaning, labels=list(tallies[0].labels))
            for tally in tallies:
                family.add_metric(list(tally.labels.values()), tally.value)
            yield family


_TALLIES: dict[tuple[str, str], list[Tally]] = {}
RESPONSES = {outcome: Responses() for outcome in Outcome}
ORIGIN_REQUESTS = Tally("fogcache_origin_requests", "Requests sent to the origin.")
ORIGIN_BYTES = Tally("fogcache_origin_bytes", "Body bytes received from the origin.")
NEIGHBOUR_BYTES = Tally("fogcache_neighbour_bytes", "Body bytes received from other regions.")
LENT_BYTES = Tally("fogcache_lent_bytes", "Body bytes sent to other regions.")
PEER_BYTES = Tally("fogcache_peer_bytes", "Body bytes for clients read from other F-APs.")
PREFETCHES = Tally("fogcache_prefetches", "Prefetches and planners' fills.")
PREFETCHED_BYTES = Tally("fogcache_prefetched_bytes", "Body bytes of prefetched objects.")
WASTED_BYTES = Tally(
    "fogcache_wasted_bytes", "Prefetched bytes that left unused, counted by the head."
)
MOVED_BYTES = Tally("fogcache_moved_bytes", "Body bytes of objects staged for a new layout.")
SOURCES = {
    source: Tally("fogcache_planned_requests", "Cacheable requests under a planner.", source=source)
    for source in ("local", "peer", "origin")
}
REACH_HITS = Tally("fogcache_reach_hits", "Hits on an F-AP that covers the user, under a planner.")
IGNORED_IDENTITIES = Tally("fogcache_ignored_identities", "User headers from untrusted clients.")
UNLISTED_USERS = Tally("fogcache_unlisted_users", "Requests whose user the roster had no room for.")
REFUSED_CONNECTIONS = Tally("fogcache_refused_connections", "Connections over the limit.")
FOLDED_EVENTS = Tally("fogcache_folded_events", "Hits reported only as a count, under load.")
DROPPED_EVENTS = Tally("fogcache_dropped_events", "Events that reached no head.")
DROPPED_LOG_LINES = Tally(
    "fogcache_dropped_log_lines", "Lines that the access log had no room for."
)
REGISTRY.register(_Exporter())

_DECISIONS = Counter("fogcache_decisions_total", "Objects decided on while head.", ["action"])
DECISIONS = {action: _DECISIONS.labels(action) for action in Action}
PREDICTION_FAILURES = Counter(
    "fogcache_prediction_failures_total", "Batches decided without the predictor."
)
PLANS = Counter("fogcache_plans_total", "Plans taken up while head.")
BEST_RESPONSES = Counter("fogcache_best_responses_total", "Turns taken in the placement game.")
UNMENDED = Gauge("fogcache_unmended_objects", "Objects that wait for a new layout, on the head.")
SHADOW_REQUESTS = Counter(
    "fogcache_shadow_requests_total", "Cacheable requests that the shadows saw."
)
SHADOW_HITS = Counter(
    "fogcache_shadow_hits_total",
    "Their hits, by policy and by multiple of the capacity.",
    ["policy", "capacity"],
)
HEAD = Gauge("fogcache_head", "1 while this F-AP is the cluster head.")
READY = Gauge("fogcache_ready", "1 while this F-AP is ready.")
STORE_FULL = Gauge("fogcache_store_full", "1 while this F-AP's Redis refuses writes.")
REGION_STORE_UP = Gauge("fogcache_region_store_up", "1 while this F-AP reaches the region store.")
OBJECTS = Gauge("fogcache_directory_objects", "Objects in this F-AP's copy of the directory.")
STORED_BYTES = Gauge("fogcache_stored_bytes", "Bytes of the pieces in this F-AP's Redis.")
STORED_PIECES = Gauge("fogcache_stored_pieces", "Pieces in this F-AP's Redis.")
STAGED_BYTES = Gauge("fogcache_staged_bytes", "Bytes of bodies that wait for a decision.")
HOT_BYTES = Gauge("fogcache_hot_bytes", "Bytes in the hot tier.")
USERS = Gauge("fogcache_attached_users", "Users last seen at this F-AP, in the latest cycle.")


def request_counts() -> dict[str, int]:
    return {outcome.value: sum(each.buckets) for outcome, each in RESPONSES.items()}

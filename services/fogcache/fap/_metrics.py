"""An F-AP's metrics. Every label value comes from an enum, never from a request."""

from enum import StrEnum

from prometheus_client import Counter, Gauge, Histogram


class Outcome(StrEnum):
    HIT = "hit"  # served from the region
    MISS = "miss"  # fetched from the origin, and cacheable
    PASS = "pass"  # fetched from the origin, and not cacheable
    ERROR = "error"  # refused, or the origin gave no whole response


class Action(StrEnum):
    ADMIT = "admit"
    DECLINE = "decline"
    EVICT = "evict"
    DROP = "drop"  # stale, invalidated, or short of a piece


_REQUESTS = Counter("fogcache_requests_total", "Requests on the public port.", ["outcome"])
_BYTES = Counter("fogcache_response_bytes_total", "Body bytes sent to clients.", ["outcome"])
_DURATION = Histogram(
    "fogcache_first_byte_duration_seconds",
    "Time from a request's arrival to the start of its response.",
    ["outcome"],
    buckets=(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10),
)
_BY_OUTCOME = {
    outcome: (_REQUESTS.labels(outcome), _BYTES.labels(outcome), _DURATION.labels(outcome))
    for outcome in Outcome
}
_DECISIONS = Counter("fogcache_decisions_total", "Objects decided on while head.", ["action"])
DECISIONS = {action: _DECISIONS.labels(action) for action in Action}

ORIGIN_REQUESTS = Counter("fogcache_origin_requests_total", "Requests sent to the origin.")
ORIGIN_BYTES = Counter("fogcache_origin_bytes_total", "Body bytes received from the origin.")
PEER_BYTES = Counter("fogcache_peer_bytes_total", "Body bytes read from other F-APs.")
DROPPED_EVENTS = Counter("fogcache_dropped_events_total", "Events that reached no head.")
PREDICTION_FAILURES = Counter(
    "fogcache_prediction_failures_total", "Batches decided without the predictor."
)
HEAD = Gauge("fogcache_head", "1 while this F-AP is the cluster head.")
OBJECTS = Gauge("fogcache_directory_objects", "Objects in this F-AP's copy of the directory.")
STORED_BYTES = Gauge("fogcache_stored_bytes", "Bytes of the pieces in this F-AP's Redis.")
STORED_PIECES = Gauge("fogcache_stored_pieces", "Pieces in this F-AP's Redis.")
STAGED_BYTES = Gauge("fogcache_staged_bytes", "Bytes of bodies that wait for a decision.")
USERS = Gauge("fogcache_attached_users", "Users last seen at this F-AP, in the latest cycle.")


def count_response(outcome: Outcome, size: int, first_byte: float) -> None:
    requests, sent, duration = _BY_OUTCOME[outcome]
    requests.inc()
    sent.inc(size)
    duration.observe(first_byte)


def request_counts() -> dict[str, int]:
    samples = next(iter(_REQUESTS.collect())).samples
    return {s.labels["outcome"]: int(s.value) for s in samples if s.name.endswith("_total")}

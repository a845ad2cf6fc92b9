"""What GET /status tells of a region. Its fields are public."""

from dataclasses import dataclass, field

from fogcache._units import Capacity


@dataclass(slots=True)
class Learning:
    """The predictor's state. The count of retrainings starts when the predictor does.

    `plans` is the number that a planner has made, and `problem` says why its last slot gave none.
    """

    present_users: int
    known_contents: int
    retrainings: int
    jobs_in_flight: int
    plans: int = 0
    problem: str | None = None


@dataclass(slots=True)
class FapStatus:
    """`problem` says why an F-AP is not ready. Counts of requests start when the F-AP does."""

    name: str
    url: str
    control_url: str
    problem: str | None = None
    users: int = 0
    pieces: int = 0
    stored_bytes: int = 0
    requests: dict[str, int] = field(default_factory=dict)
    prefetches: int = 0
    prefetched_bytes: int = 0
    wasted_bytes: int = 0
    sent_bytes: int = 0
    origin_bytes: int = 0
    draining: bool = False
    full: bool = False


@dataclass(slots=True)
class Shadow:
    """`capacity` is a multiple of the region's."""

    policy: str
    capacity: float
    hit_ratio: float


@dataclass(slots=True)
class Popular:
    url: str
    size: int
    hits: int


@dataclass(slots=True)
class Insight:
    """What the head has seen in its term: shadows, and the cached objects with most hits."""

    shadows: list[Shadow] = field(default_factory=list)
    top: list[Popular] = field(default_factory=list)


@dataclass(slots=True)
class RegionStatus:
    """`learning` is null while the predictor does not answer."""

    origin: str
    policy: str
    architecture: int
    capacity: int
    capacity_unit: str
    user_header: str
    head: str | None
    epoch: int
    objects: int
    bytes: int
    faps: list[FapStatus]
    learning: Learning | None
    shadows: list[Shadow] = field(default_factory=list)
    top: list[Popular] = field(default_factory=list)
    region_store: bool = True

    def parsed_capacity(self) -> Capacity:
        return Capacity(self.capacity, self.capacity_unit == "bytes")

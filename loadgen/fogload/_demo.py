"""A local region, a replay, and the same trace through simulated rivals."""

import signal
import sys
from collections.abc import Callable
from pathlib import Path

from fogcache._units import Capacity
from fogload._generate import Workload, synthetic_trace
from fogload._options import read_noting
from fogload._progress import note
from fogload._replay import Pace
from fogload._results import Result
from fogload._simulate import Setup, simulate
from fogload._testbed import replay_locally

_WARMUP = 0.5
_CACHED_SHARE = 0.1
_RIVALS = ("lru", "s3fifo", "belady")


def demo(
    path: Path | None,
    limit: int,
    capacity: Capacity | None,
    report: Callable[[list[Result]], None],
    stay: bool,
) -> None:
    trace = read_noting([path], limit=limit) if path else synthetic_trace(Workload(requests=limit))
    objects = len(trace.names)
    capacity = capacity or Capacity(max(round(objects * _CACHED_SHARE), 1))
    source = f"from the start of {path}" if path else "of a synthetic trace"
    note(
        f"{len(trace):,} requests {source}, for {objects:,} objects; the first half warms the cache"
    )

    def compare(live: Result) -> None:
        report([live, *(simulate(trace, name, capacity, Setup(_WARMUP)) for name in _RIVALS)])
        if stay:
            note("the region and its status page stay up until Ctrl-C")
            sys.stdout.flush()
            while True:
                signal.pause()

    replay_locally(trace, 3, {"CAPACITY": str(capacity)}, Pace(), _WARMUP, compare)

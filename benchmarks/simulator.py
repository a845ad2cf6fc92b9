"""The simulator beside libcachesim, on synthetic Zipf traces of 1 and 10 million requests.

Each run is a process of its own, and is timed from opening the trace file to the result. It needs
`pip install libcachesim`, and exits with 1 if a target is missed.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fogcache._units import Capacity
from fogload._simulate import Setup, simulate
from fogload.traces._detect import read_trace

LENGTHS = (1_000_000, 10_000_000)
OBJECTS, CAPACITY, SKEW = 200_000, 10_000, 0.9
PEER = "libcachesim's LRU"
TARGETS = {"lru": 1 / 2, "auto": 1 / 50}
# Ten times the requests may cost this much more, which allows for noise.
GROWTH = 12


def write_trace(path: Path, length: int) -> None:
    weights = np.arange(1.0, OBJECTS + 1) ** -SKEW
    records = np.zeros(length, [("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
    records["id"] = 1 + np.random.default_rng(1).choice(OBJECTS, length, p=weights / weights.sum())
    records["time"], records["size"], records["next"] = np.arange(length) // 100, 1, -1
    records.tofile(path)


def measure(name: str, path: Path) -> tuple[float, float, float]:
    """Seconds, peak MiB and hit ratio."""
    if name == PEER:
        import libcachesim

        started = time.perf_counter()
        reader = libcachesim.TraceReader(str(path), libcachesim.TraceType.ORACLE_GENERAL_TRACE)
        ratio = 1 - libcachesim.LRU(CAPACITY).process_trace(reader)[0]
    else:
        started = time.perf_counter()
        ratio = simulate(read_trace(path), name, Capacity(CAPACITY), Setup()).hit_ratio
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return time.perf_counter() - started, peak, ratio


def main() -> None:
    print("| requests | policy | requests/s | ÷ the peer's | seconds | peak MiB | hit ratio |")
    print("|---" * 7 + "|")
    runs, missed = {}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for length in LENGTHS:
            path = Path(folder, f"{length}.oracleGeneral")
            pool.apply(write_trace, (path, length))
            for name in (PEER, *TARGETS):
                seconds, peak, ratio = runs[name, length] = pool.apply(measure, (name, path))
                share = runs[PEER, length][0] / seconds
                cells = f"{length / seconds:,.0f} | {share:.3f} | {seconds:.1f} | {peak:.0f}"
                print(f"| {length:,} | {name} | {cells} | {ratio:.3f} |", flush=True)
                if share < TARGETS.get(name, 0):
                    missed.append(f"{name} is too slow at {length:,}")
    for name in TARGETS:
        small, large = (runs[name, length] for length in LENGTHS)
        if large[0] > GROWTH * small[0] or large[1] > GROWTH * small[1]:
            missed.append(f"{name} grows faster than the trace")
    sys.exit("; ".join(missed) or 0)


if __name__ == "__main__":
    main()

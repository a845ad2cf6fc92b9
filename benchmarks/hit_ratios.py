"""`auto` against libCacheSim's best policy and Belady, on the reference cells.

The folder holds `traces/` and `reference/`. It exits with 1 if a target is missed.
"""

import argparse
import json
import statistics
import sys
from itertools import groupby
from pathlib import Path

from fogcache._units import Capacity
from fogcache.policy._registry import Aims
from fogload._simulate import Setup
from fogload._sweep import sweep
from fogload.traces._detect import read_trace

TOLERANCE, GAP_CLOSED = 0.005, 0.15


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--prefetch", action="store_true", help="also run it with prefetch")
    options = parser.parse_args()
    reference = json.loads((options.folder / "reference" / "peer_hit_ratios.json").read_text())
    headings = ["trace", "objects", "LRU", "best peer", "auto", "Belady", "gap closed"]
    headings += ["with prefetch", "its fetches ÷ LRU's"] * options.prefetch
    print(f"| {' | '.join(headings)} |\n" + "|---" * len(headings) + "|")
    closed, missed = [], []
    for name, group in groupby(reference["cells"], lambda cell: cell["trace"]):
        trace, cells = read_trace(options.folder / "traces" / name), list(group)
        wanted = [("auto", Capacity(cell["capacity"])) for cell in cells]
        results = sweep(trace, wanted, Setup(0.5))
        ahead = []
        if options.prefetch and trace.has_times:
            ahead = sweep(trace, wanted, Setup(0.5, aims=Aims(prefetch=True)))
        for index, (cell, result) in enumerate(zip(cells, results, strict=True)):
            lru, best = (cell["hit_ratio"][each] for each in ("lru", cell["best"]))
            closed.append((result.hit_ratio - best) / (cell["belady"] - best))
            row = [name.partition("/")[0], f"{cell['capacity']:,}"]
            row += [f"{each:.3f}" for each in (lru, best, result.hit_ratio, cell["belady"])]
            row.append(f"{closed[-1]:.0%}")
            if ahead:
                fetches = ahead[index].origin_fetches / (result.requests * (1 - lru))
                row += [f"{ahead[index].hit_ratio:.3f}", f"{fetches:.2f}"]
                if ahead[index].hit_ratio < result.hit_ratio - TOLERANCE:
                    missed.append(f"prefetch costs too much on {row[0]} at {row[1]}")
            if result.hit_ratio < best - TOLERANCE:
                missed.append(f"a peer is better on {row[0]} at {row[1]}")
            print(f"| {' | '.join(row)} |", flush=True)
    print(f"\nMean gap closed: {statistics.mean(closed):.1%}")
    if statistics.mean(closed) < GAP_CLOSED:
        missed.append("too little of the gap is closed")
    sys.exit("; ".join(missed) or 0)


if __name__ == "__main__":
    main()

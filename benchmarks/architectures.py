"""The two architectures on one trace in lockstep: hit ratio, signalling and learning CPU.

It exits with 1 if their hit ratios differ by more than 0.02, or a request fails.
"""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path

import httpx
from prometheus_client.parser import text_string_to_metric_families

from fogcache._remote import Remote
from fogload._replay import Pace, replay
from fogload._testbed import testbed
from fogload.traces._collector import Reading
from fogload.traces._detect import read_trace

LINKS = ("fap", "predictor", "learner", "device")
PLACES = ("predictor", "learner", "device")


def scrape(data: Path) -> Counter[tuple[str, ...]]:
    region = json.loads((data / "region.json").read_text())
    urls = [fap["control_url"] for fap in region["faps"]]
    urls += filter(None, (region[name]["url"] for name in ("predictor", "learner")))
    totals: Counter[tuple[str, ...]] = Counter()
    for url in urls:
        for family in text_string_to_metric_families(
            httpx.get(f"{url}/metrics", trust_env=False).text
        ):
            for sample in family.samples:
                totals[family.name, *sample.labels.values()] += sample.value
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path)
    parser.add_argument("--limit", type=int, default=5000)
    parser.add_argument("--capacity", default="200")
    options = parser.parse_args()
    trace = read_trace(options.trace, Reading(limit=options.limit))
    headings = ["", "hit ratio", "retrainings", *(f"kB, {link}" for link in LINKS)]
    headings += [f"CPU s, {place}" for place in PLACES]
    print(f"| {' | '.join(headings)} |\n" + "|---" * len(headings) + "|")
    ratios = []
    for architecture in "12":
        with testbed(3, {"CAPACITY": options.capacity, "ARCHITECTURE": architecture}) as region:
            result = replay(trace, Remote.locate(str(region.data)), Pace(lockstep=True), 0)
            totals = scrape(region.data)
        if result.live["errors"] or result.live["corrupt"]:
            sys.exit(f"requests failed: {result.live}")
        totals["fogcache_learning_cpu_seconds", "device"] = result.live.get(
            "device_learning_seconds", 0
        )
        ratios.append(result.hit_ratio)
        row = ["I" * int(architecture), f"{result.hit_ratio:.3f}", str(result.retrainings)]
        row += [f"{totals['fogcache_signalling_bytes', link] / 1000:,.0f}" for link in LINKS]
        row += [f"{totals['fogcache_learning_cpu_seconds', place]:.1f}" for place in PLACES]
        print(f"| {' | '.join(row)} |", flush=True)
    sys.exit("the hit ratios differ too much" if abs(ratios[0] - ratios[1]) > 0.02 else 0)


if __name__ == "__main__":
    main()

"""wrk against one F-AP and one nginx worker in turn. It exits with 1 if a target is missed.

The region runs the default policy, with its predictor and learner at work.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass
from itertools import count

import httpx
import rig

from fogcache._local import LocalRegion
from fogcache._remote import Remote
from fogcache._units import format_size

SIZES = [1024, 16 * 1024, 1024 * 1024]
OBJECTS = 32
USERS = 100
# Each kind's F-APs and settings.
KINDS: dict[str, tuple[int, dict[str, str]]] = {
    "hot": (1, {}),
    "redis": (1, {"HOT": "0"}),
    "striped": (3, {"HOT": "0", "STRIPE_FROM": "0"}),
    "miss": (1, {}),
}
TARGETS = {("hot", 16 * 1024): 0.5, ("redis", 16 * 1024): 0.1}

_SCRIPT = """
local n, ready = 0, {}
function init(args)
    path, objects, users = args[1], tonumber(args[2]), tonumber(args[3])
end
function request()
    n = n + 1
    local id = objects > 0 and n % (objects * users + 1) or n
    local text = ready[id] or wrk.format(
        "GET", path .. (objects > 0 and id % objects or id), {["X-Fog-User"] = "u" .. id % users})
    if objects > 0 then ready[id] = text end
    return text
end
function done(summary, latency)
    local e = summary.errors
    print(string.format('{"rate": %f, "p99": %f, "errors": %d}',
        summary.requests / summary.duration * 1e6, latency:percentile(99) / 1000,
        e.connect + e.read + e.write + e.status + e.timeout))
end
"""
_rounds = count()


@dataclass
class Score:
    rate: float
    p99: float
    errors: int


def load(url: str, kind: str, size: int, seconds: int) -> Score:
    path, objects = (f"/{size}?{next(_rounds)}-", 0) if kind == "miss" else (f"/{size}?", OBJECTS)
    with rig.folder() as folder:
        (folder / "load.lua").write_text(_SCRIPT)
        command = ["wrk", "-t1", "-c32", f"-d{seconds}s", "--timeout", "10s", "-s", "load.lua", url]
        arguments = ["--", path, str(objects), str(USERS)]
        output = subprocess.check_output([*command, *arguments], cwd=folder, text=True)
    return Score(**json.loads(output.splitlines()[-1]))


def outcomes(region: LocalRegion) -> Counter[str]:
    remote = Remote.locate(str(region.data))
    remote.call("POST", "/settle")
    return Counter(remote.status().faps[0].requests)


def compare(
    region: LocalRegion, rival: str, kind: str, size: int, options: argparse.Namespace
) -> float:
    if kind != "miss":
        with httpx.Client(trust_env=False) as client:
            for url in (rival, region.urls[0]):
                for number in range(OBJECTS):
                    client.get(f"{url}/{size}?{number}").raise_for_status()
    pairs, before = [], outcomes(region)
    for _ in range(options.rounds):
        theirs = load(rival, kind, size, options.seconds)
        pairs.append((load(region.urls[0], kind, size, options.seconds), theirs))
        outcomes(region)
        time.sleep(1)  # so that nginx does not pay for the region's learning
    seen = outcomes(region) - before
    # A miss passes through unstored while staging is full.
    expected = {"miss", "pass"} if kind == "miss" else {"hit"}
    if not set(seen) <= expected or any(ours.errors + theirs.errors for ours, theirs in pairs):
        sys.exit(f"the {kind} run did not measure what it should: {dict(seen)}, {pairs}")
    ratio = statistics.median(ours.rate / theirs.rate for ours, theirs in pairs)
    cells = [f"{ratio:.2f}"]
    for field, form in (("rate", ",.0f"), ("p99", ".1f")):
        for side in zip(*pairs, strict=True):
            cells.append(format(statistics.median(getattr(each, field) for each in side), form))
    kind += f", {seen['pass'] / seen.total():.0%} unstored" if seen["pass"] else ""
    print(f"| {kind} | {format_size(size)} | {' | '.join(cells)} |", flush=True)
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--seconds", type=int, default=4)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    rig.require("nginx", "wrk")
    print("| path | body | ratio | requests/s | nginx | p99, ms | nginx |\n" + "|---" * 7 + "|")
    missed = []
    with rig.origin(options.sizes) as origin:
        for kind in options.kinds:
            faps, settings = KINDS[kind]
            with rig.region(origin, faps, **settings) as region, rig.rival(origin) as rival:
                for size in options.sizes:
                    if compare(region, rival, kind, size, options) < TARGETS.get((kind, size), 0):
                        missed.append(f"{kind} at {format_size(size)}")
    sys.exit(f"below target: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()

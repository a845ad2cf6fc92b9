"""The cost of an F-AP and of an object, in live regions of 3 to 12 F-APs on this machine.

Each region idles, then takes new objects of 1 KiB from 1,000 users, then hits on them. The rates
are low enough for one machine, so what is measured is processor time and not throughput.
"""

import time

from gauges import MIB, Use, ask, read

from fogload._testbed import testbed

FAPS = (3, 6, 12)
OBJECTS, HITS, RATE, IDLE = 10_000, 5000, 250, 10


def measure(faps: int) -> dict[str, str]:
    requests = [(f"/objects/{n}?bytes=1024", f"user-{n % 1000}") for n in range(OBJECTS)]
    with testbed(faps, {"HOT": "0"}) as region:
        ask(region, [(f"/warm/{n}?bytes=1", "") for n in range(200)], RATE)
        steps = [read(region)]
        time.sleep(IDLE)
        steps.append(read(region))
        ask(region, requests, RATE)
        time.sleep(1)
        steps.append(read(region))
        ask(region, requests[:HITS], RATE)
        steps.append(read(region))
    start, idle, filled, hit = steps
    held = "fogcache_directory_objects"
    objects = filled["head"].metrics[held] - idle["head"].metrics[held]

    def heads_share(before: dict[str, Use], after: dict[str, Use]) -> float:
        """The head's time beyond what any F-AP spends."""
        return after["head"].cpu - before["head"].cpu - after["F-AP"].cpu + before["F-AP"].cpu

    def each_object(name: str, measure: str) -> float:
        return (getattr(filled[name], measure) - getattr(idle[name], measure)) / objects

    return {
        "an empty F-AP's memory, MiB": f"{idle['F-AP'].memory / MIB:.0f}",
        "an idle F-AP, % of a core": f"{(idle['F-AP'].cpu - start['F-AP'].cpu) / IDLE * 100:.1f}",
        "the idle head, % of a core": f"{(idle['head'].cpu - start['head'].cpu) / IDLE * 100:.1f}",
        "an object in each F-AP, bytes": f"{each_object('F-AP', 'memory'):,.0f}",
        "in the head, with the shadows": f"{each_object('head', 'memory'):,.0f}",
        "in each Redis, beside its body": f"{each_object('F-AP', 'stored') - 1024 / faps:,.0f}",
        "in the predictor": f"{each_object('predictor', 'memory'):,.0f}",
        "in the region store": f"{each_object('predictor', 'stored'):,.0f}",
        "a new object, ms of each F-AP": f"{each_object('F-AP', 'cpu') * 1e3:.2f}",
        "and further ms of the head": f"{heads_share(idle, filled) / objects * 1e3:.2f}",
        "a hit, further ms of the head": f"{heads_share(filled, hit) / HITS * 1e3:.2f}",
        "objects cached, of those asked for": f"{objects / OBJECTS:.0%}",
    }


def main() -> None:
    results = [measure(faps) for faps in FAPS]
    print(f"| F-APs | {' | '.join(map(str, FAPS))} |\n|---|{'---|' * len(FAPS)}")
    for row in results[0]:
        print(f"| {row} | {' | '.join(result[row] for result in results)} |")


if __name__ == "__main__":
    main()

"""One planning step for 100,000 objects must take at most 15 times as long as one for 10,000.

The traffic is synthetic: Zipf, drifting, with as many requests a slot as there are objects. The
region has three F-APs and room for a tenth of the library. Every object has been asked for.
"""

import os
import statistics
import sys
import time
from collections.abc import Iterator

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from fogcache.policy._questions import Request
from fogcache.policy.planning._game import play_alone
from fogcache.policy.planning._planner import PlannerSetup
from fogcache.policy.planning._plans import PLANNERS, Q_LEARNING, Demand, share_out
from fogcache.policy.planning._registry import make_planner
from fogcache.policy.planning._slots import Slot

SIZES = (10_000, 100_000)
TARGET = 15
WARM, TIMED = 10, 7
FAPS = ("fap-1", "fap-2", "fap-3")


def slots(objects: int) -> Iterator[Slot]:
    dice, appeal = np.random.default_rng(1), np.arange(1.0, objects + 1) ** -0.8
    for number in range(WARM + TIMED):
        appeal *= dice.lognormal(0, 0.2, objects)
        asked = dice.choice(objects, objects, p=appeal / appeal.sum()) if number else range(objects)
        slot = Slot()
        for item, user in zip(asked, dice.integers(300, size=objects).tolist(), strict=True):
            request = Request(
                0, f"user-{user}", f"/{item % 20}/{item}", 1, declared=f"g{item % 20}"
            )
            slot.add(Demand(request, FAPS[user % 3]))
        yield slot


def seconds(name: str, objects: int, demand: list[Slot]) -> float:
    planner, times = make_planner(name, PlannerSetup()), []
    for slot in demand:
        started = time.process_time()
        plan = planner.plan(slot, share_out(objects // 10, FAPS), False, {})
        if plan.game:
            play_alone(plan.game, {})
        times.append(time.process_time() - started)
    return statistics.median(times[WARM:])


def main() -> None:
    demand, ratios = {size: list(slots(size)) for size in SIZES}, []
    print("| planner | ms, 10,000 | ms, 100,000 | ratio |\n|---|---|---|---|")
    for name in PLANNERS:
        if name != Q_LEARNING:
            small, large = (seconds(name, size, demand[size]) for size in SIZES)
            ratios.append(large / small)
            print(f"| `{name}` | {small * 1e3:.0f} | {large * 1e3:,.0f} | {ratios[-1]:.1f} |")
    sys.exit(max(ratios) > TARGET)


if __name__ == "__main__":
    main()

"""A flood in which every URL and user is new must leave memory flat once the limits are reached.

The limits are lowered so that they are reached in minutes. `auto` remembers 65,536 objects
whatever they are, so the first half of the flood is not judged.
"""

import sys

from gauges import MIB, ask, read

from fogload._testbed import testbed

STEP, STEPS, RATE = 50_000, 4, 1000
LIMITS = {"MAX_OBJECTS": "5000", "MAX_CONTENTS": "10000", "MAX_USERS": "2000"}
LIMITS |= {"MAX_STORED_USERS": "5000"}
ALLOWED = 1.1


def main() -> None:
    rows = []
    print("| requests | head | F-AP | predictor | an F-AP's Redis | region store |")
    print("|---|---|---|---|---|---|")
    with testbed(3, LIMITS) as region:
        for step in range(STEPS):
            numbers = range(step * STEP, (step + 1) * STEP)
            ask(region, ((f"/flood/{n}?bytes=10", f"stranger-{n}") for n in numbers), RATE)
            uses = read(region)
            stores = [uses[name].stored for name in ("F-AP", "predictor")]
            rows.append([use.memory for use in uses.values()] + stores)
            print(f"| {numbers.stop:,} | {' | '.join(f'{each / MIB:.1f}' for each in rows[-1])} |")
    pairs = zip(rows[STEPS // 2 - 1], rows[-1], strict=True)
    sys.exit(any(late > ALLOWED * middle + 2 * MIB for middle, late in pairs))


if __name__ == "__main__":
    main()

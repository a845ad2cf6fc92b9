"""The cost of a user. Prediction time and memory must grow no faster than the users.

Synthetic users are all present, and each has weights and ten requests among 20,000 contents. A
batch is 100 requests, scored as `preference` does, and as `auto` does for given features.
"""

import os
import statistics
import sys
import time
import tracemalloc

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from fogcache.policy._audience import Profile
from fogcache.policy._features import DIMENSION
from fogcache.policy._predictor import RepairedPredictor, Tuning
from fogcache.policy._questions import Question, Request

USERS = (1000, 10_000, 100_000)
CONTENTS, HISTORY, BATCH, BATCHES = 20_000, 10, 100, 15


def measure(users: int) -> tuple[float, int]:
    """Seconds for a batch, and bytes for all the users."""
    dice, keys = np.random.default_rng(1), [f"/films/{number}" for number in range(CONTENTS)]
    appeal = np.arange(1.0, CONTENTS + 1) ** -0.8
    draws = iter(dice.choice(CONTENTS, HISTORY * users + BATCH * BATCHES, p=appeal / appeal.sum()))
    predictor = RepairedPredictor(Tuning(max_users=users))
    for number, key in enumerate(keys):
        predictor.library.record(predictor.library.describe(key, {f"genre-{number % 20}": 1.0}))

    tracemalloc.start()
    for number in range(users):
        history, name = [keys[next(draws)] for _ in range(HISTORY)], f"{number:024x}"
        predictor.sight(name, 0, {name: Profile(dice.normal(0, 0.1, DIMENSION), history)})
    memory = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()

    times = []
    for _ in range(BATCHES):
        names = [f"{number:024x}" for number in dice.integers(users, size=BATCH).tolist()]
        question = Question([Request(0, name, keys[next(draws)], 1) for name in names], [], 0)
        started = time.process_time()
        predictor.answer(question, {}, {})
        times.append(time.process_time() - started)
    return statistics.median(times), memory


def main() -> None:
    results = {users: measure(users) for users in USERS}
    print("| users | ms a batch | requests/s | MiB | bytes a user |\n|---|---|---|---|---|")
    for users, (seconds, memory) in results.items():
        print(
            f"| {users:,} | {seconds * 1e3:.0f} | {BATCH / seconds:,.0f} "
            f"| {memory / 2**20:.1f} | {memory // users:,} |"
        )
    growth = np.divide(results[USERS[-1]], results[USERS[-2]])
    print(
        f"\nTen times the users take {growth[0]:.1f} times the time and {growth[1]:.1f} the memory."
    )
    sys.exit(bool(growth.max() > 10))


if __name__ == "__main__":
    main()

"""What learning costs, under the same names in every service, so the architectures compare."""

import contextlib
import time
from collections.abc import Iterator

from prometheus_client import Counter

_SIGNALLING = Counter(
    "fogcache_signalling_bytes_total",
    "Bodies of control messages, both ways, by who is at the other end.",
    ["link"],
)
_CPU = Counter("fogcache_learning_cpu_seconds_total", "Processor time spent on models.", ["place"])


def count_signalling(link: str, size: int) -> None:
    """`link` is fap, predictor, learner or device."""
    _SIGNALLING.labels(link).inc(size)


def count_learning(place: str, seconds: float) -> None:
    """`place` is predictor, learner or device."""
    _CPU.labels(place).inc(seconds)


@contextlib.contextmanager
def learning_cpu(place: str) -> Iterator[None]:
    started = time.thread_time()
    yield
    count_learning(place, time.thread_time() - started)

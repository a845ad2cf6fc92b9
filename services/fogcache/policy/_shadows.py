"""Shadow caches: what other policies and other capacities would have hit, tracked on keys alone."""

import zlib
from collections.abc import Callable

from fogcache.policy._base import Policy

LIVE = "live"
_MAX_KEYS = 8192

Label = tuple[str, float]


class Shadows:
    """`rivals` makes a policy for each label: a name, and a multiple of the capacity.

    Whenever a shadow at the full capacity outgrows its limit, all start again on half as many keys
    with half the room. The live policy is scored on those same keys, so the comparison stays fair.
    """

    def __init__(self, capacity: int, rivals: dict[Label, Callable[[int], Policy]]) -> None:
        self.requests = 0
        self.hits = dict.fromkeys([(LIVE, 1.0), *rivals], 0)
        self._capacity = capacity
        self._rivals = rivals
        self._stride = 1
        self._start()

    def observe(self, key: str, weight: int, live_hit: bool, count: int = 1) -> None:
        """Of `count` requests in a row, all but the first hit wherever the key is then held."""
        if zlib.crc32(key.encode()) % self._stride:
            return
        self.requests += count
        self.hits[LIVE, 1.0] += count * live_hit
        for label, policy in self._policies.items():
            if key in policy:
                policy.hit(key)
                self.hits[label] += count
            elif policy.miss(key, weight) is not None:
                self.hits[label] += count - 1
        if any(len(policy) > _MAX_KEYS * scale for (_, scale), policy in self._policies.items()):
            self._stride *= 2
            self._start()

    def _start(self) -> None:
        self._policies = {
            (name, scale): make(max(int(self._capacity * scale / self._stride), 1))
            for (name, scale), make in self._rivals.items()
        }

"""SIEVE (Zhang et al., NSDI 2024): a hand sweeps from old to new and spares visited objects."""

from collections import OrderedDict

from fogcache.policy._base import Policy


class Sieve(Policy):
    """The paper's one queue is cut in two at the hand. Both halves map a key to its visited bit."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._passed: OrderedDict[str, bool] = OrderedDict()
        self._ahead: OrderedDict[str, bool] = OrderedDict()

    def hit(self, key: str) -> None:
        (self._ahead if key in self._ahead else self._passed)[key] = True

    def _insert(self, key: str) -> None:
        self._ahead[key] = False

    def _evict(self) -> str:
        while True:
            key, visited = self._ahead.popitem(last=False)
            if visited:
                self._passed[key] = False
            self._wrap()
            if not visited:
                return key

    def _forget(self, key: str) -> None:
        del (self._ahead if key in self._ahead else self._passed)[key]
        self._wrap()

    def _wrap(self) -> None:
        """Past the newest object, the hand returns to the oldest."""
        if not self._ahead:
            self._ahead, self._passed = self._passed, self._ahead

"""What every policy does: it hears of hits and misses, and names victims."""

from abc import ABC, abstractmethod


class Policy(ABC):
    """Tracks the keys that fit in `capacity`. It touches no store; its driver does."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.used = 0
        self._weights: dict[str, int] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._weights

    def __len__(self) -> int:
        return len(self._weights)

    @abstractmethod
    def hit(self, key: str) -> None:
        """A held key was requested."""

    def miss(self, key: str, weight: int) -> list[str] | None:
        """A key that is not held was requested. Admit it and return the victims, or decline."""
        if weight > self.capacity:
            return None
        victims = []
        while self.used + weight > self.capacity:
            victim = self._evict()
            self._release(victim)
            victims.append(victim)
        self._hold(key, weight)
        return victims

    def remove(self, key: str) -> None:
        """A held key is gone for a reason other than eviction."""
        self._forget(key)
        self._release(key)

    def _hold(self, key: str, weight: int) -> None:
        self._weights[key] = weight
        self.used += weight
        self._insert(key)

    def _release(self, key: str) -> None:
        self.used -= self._weights.pop(key)

    @abstractmethod
    def _insert(self, key: str) -> None:
        """Add an admitted key to the policy's order."""

    @abstractmethod
    def _evict(self) -> str:
        """Take the next victim out of the policy's order."""

    @abstractmethod
    def _forget(self, key: str) -> None:
        """Take the given key out of the policy's order."""

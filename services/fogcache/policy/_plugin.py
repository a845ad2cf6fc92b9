"""A user's own policy: the public interface, and its adapter to the one inside."""

from abc import ABC, abstractmethod

from fogcache._errors import FogError
from fogcache.policy._base import Policy


class EvictionPolicy(ABC):
    """Subclass it, and name the class in the entry point group `fogcache.policies`.

    fogcache keeps the books; the policy only orders the keys. `capacity` and each `size` are in the
    same unit: bytes, or objects, in which every size is 1. It runs in the head's event loop, so it
    must not block, and it must be deterministic for live hits to equal simulated ones.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity

    def admit(self, key: str, size: int) -> bool:
        """A key that is not held was requested. Return whether to cache it."""
        return True

    @abstractmethod
    def insert(self, key: str, size: int) -> None:
        """An admitted key is now held."""

    @abstractmethod
    def hit(self, key: str) -> None:
        """A held key was requested."""

    @abstractmethod
    def victim(self) -> str:
        """Name the held key that should leave next. `remove` is then called for it."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """A held key has left, whether it was evicted, purged or lost."""


class Plugged(Policy):
    def __init__(self, kind: type[EvictionPolicy], capacity: int) -> None:
        super().__init__(capacity)
        self._own = kind(capacity)

    def hit(self, key: str) -> None:
        self._own.hit(key)

    def miss(self, key: str, weight: int) -> list[str] | None:
        return super().miss(key, weight) if self._own.admit(key, weight) else None

    def _insert(self, key: str) -> None:
        self._own.insert(key, self._weights[key])

    def _evict(self) -> str:
        key = self._own.victim()
        if key not in self:
            raise FogError(f"{type(self._own).__name__}.victim named {key!r}, which is not held")
        self._own.remove(key)
        return key

    def _forget(self, key: str) -> None:
        self._own.remove(key)

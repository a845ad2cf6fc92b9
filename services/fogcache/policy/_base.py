"""What every policy does: it hears of hits and misses, and names victims."""

from abc import ABC, abstractmethod

from fogcache.policy._questions import Answer, Question, Request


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

    def play(self, keys: list[str], weights: list[int]) -> bytearray:
        """Serve a run of requests. Return 1 for each hit and 0 for each miss."""
        held, hits = self._weights, bytearray(len(keys))
        for index, key in enumerate(keys):
            if key in held:
                self.hit(key)
                hits[index] = 1
            else:
                self.miss(key, weights[index])
        return hits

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

    def _evict(self) -> str:
        """Take the next victim out of the policy's order. Only this class's `miss` calls it."""
        raise NotImplementedError

    @abstractmethod
    def _forget(self, key: str) -> None:
        """Take the given key out of the policy's order."""


class AdvisedPolicy(Policy):
    """For each batch of requests, the driver takes `ask` to the predictor, brings the reply to
    `hear`, and then reports the hits and misses. The reply is None when the predictor is away.
    """

    _answer: Answer | None = None

    def ask(self, requests: list[Request], folded: dict[str, int] | None = None) -> Question:
        return Question(requests, [], len(self), folded or {})

    def hear(self, answer: Answer | None) -> None:
        self._answer = answer

"""Algorithm 1 of Jiang et al. (2019): `Jiang` as printed, `Preference` as repaired."""

from collections import OrderedDict

from fogcache.policy._base import AdvisedPolicy
from fogcache.policy._questions import Answer, Question, Request
from fogcache.policy._ranked import RankedPolicy

_RESCORE_EVERY = 200
_RESCORE_AT_MOST = 2048


class LearnedPolicy(RankedPolicy, AdvisedPolicy):
    """Ranks by predicted popularity. Without the predictor, it admits and evicts as LRU does."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._recency: OrderedDict[str, None] = OrderedDict()

    def hit(self, key: str) -> None:
        self._recency.move_to_end(key)

    def miss(self, key: str, weight: int) -> list[str] | None:
        if self._answer is None or key not in self._answer.popularity:
            return super().miss(key, weight)
        return self._contest(key, weight, self._answer.popularity[key])

    def _insert(self, key: str) -> None:
        super()._insert(key)
        self._recency[key] = None

    def _evict(self) -> str:
        key = next(iter(self._recency))
        self._forget(key)
        return key

    def _release(self, key: str) -> None:
        super()._release(key)
        del self._recency[key]


class Jiang(LearnedPolicy):
    """A score is fixed at admission and only falls, by 1/U for each request (equation 6)."""

    def hit(self, key: str) -> None:
        super().hit(key)
        self._spend(key)

    def miss(self, key: str, weight: int) -> list[str] | None:
        victims = super().miss(key, weight)
        if victims is not None:
            self._spend(key)
        return victims

    def _spend(self, key: str) -> None:
        if self._answer is not None:
            self._rescore(key, self._heap[key][0] - 1 / max(self._answer.users, 1))


class Preference(LearnedPolicy):
    """Scores follow the region: each is renewed when requested, and all of them in rotation."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self._due_in = 0
        self._rotation: list[str] = []

    def ask(self, requests: list[Request], folded: dict[str, int] | None = None) -> Question:
        question = super().ask(requests, folded)
        self._due_in -= len(requests)
        if self._due_in <= 0:
            self._due_in = _RESCORE_EVERY
            self._rotation = self._rotation or list(self._weights)
            question.rescore = self._rotation[-_RESCORE_AT_MOST:]
            del self._rotation[-_RESCORE_AT_MOST:]
        question.rescore += question.folded
        return question

    def hear(self, answer: Answer | None) -> None:
        super().hear(answer)
        if answer is not None:
            for key, score in answer.popularity.items():
                if key in self:
                    self._rescore(key, score)

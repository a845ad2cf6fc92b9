"""Algorithm 2 of Jiang et al. (2019): regional popularity, and when to retrain a user."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fogcache.policy._audience import Audience, Profile, User, sigmoids
from fogcache.policy._features import (
    INTERCEPT,
    POPULARITY,
    SEEN,
    Features,
    Vector,
    parse_features,
    url_features,
)
from fogcache.policy._ftrl import Samples
from fogcache.policy._lessons import Lesson, draw_against, printed_lesson, repaired_lesson
from fogcache.policy._library import Content, Library
from fogcache.policy._questions import Answer, Question, Request, url_of
from fogcache.policy._regional import RegionalModel

_MIN_PRESENCE = 1800.0
_PRESENCE_REQUESTS = 5000
_MIN_HALF_LIFE = 10_000
_HALF_LIFE_PER_OBJECT = 16
_MAX_REMEMBERED = 2_000_000


@dataclass(frozen=True, slots=True)
class Tuning:
    """`loss_threshold` is the paper's γ. docs/configuration.md describes the rest."""

    loss_threshold: float = 0.2
    min_samples: int = 40
    presence: float | None = None
    max_users: int = 20_000
    max_contents: int = 250_000


@dataclass(slots=True)
class Outcome:
    """The answer to a question, and the work that it leaves for the driver."""

    answer: Answer = field(default_factory=lambda: Answer({}, 0))
    jobs: dict[str, Samples] = field(default_factory=dict)
    departed: list[User] = field(default_factory=list)
    forgotten: list[str] = field(default_factory=list)
    loss: float = 0.0
    samples: int = 0


class Predictor:
    """The part that both variants share. It trains no user itself.

    It hands out jobs, unless users learn `on_devices`: then it keeps no samples at all.
    """

    def __init__(self, tuning: Tuning, *, on_devices: bool = False) -> None:
        self.on_devices = on_devices
        self.tuning = tuning
        self.library = Library(tuning.max_contents)
        self.audience = Audience()
        self.regional = RegionalModel()
        self.training: set[str] = set()
        self.now = -math.inf
        self._request_times: deque[float] = deque(maxlen=_PRESENCE_REQUESTS)

    def answer(
        self,
        question: Question,
        profiles: Mapping[str, Profile],
        catalogue: Mapping[str, Features],
    ) -> Outcome:
        """`profiles` must cover absent users, and `catalogue` contents not yet `described`."""
        outcome = Outcome()
        visits = [self._note(request, profiles, catalogue) for request in question.requests]
        self._count_folded(question)
        outcome.answer.popularity = self._consider(question, visits, outcome)
        outcome.answer.users = len(self.audience)
        outcome.departed = self.dismiss()
        outcome.forgotten = self.library.trim()
        return outcome

    def described(self, request: Request) -> Content | None:
        """The requested content, unless it is new or the origin now describes it differently."""
        content = self.library.get(request.key)
        return content if content and content.source == _source(request) else None

    def sight(self, name: str, time: float, profiles: Mapping[str, Profile]) -> User:
        """A user is in the region. The clock never runs back, whatever `time` says."""
        self.now = max(self.now, time)
        user = self.audience.get(name) or self.audience.join(name, profiles.get(name) or Profile())
        self.audience.touch(user, self.now)
        return user

    @property
    def presence(self) -> float:
        """How long a silent user stays.

        Half an hour suits a busy site. In sparse traffic, such as film ratings, a user who has been
        silent for months may still be among the last few dozen to have asked. So unless it is set,
        it stretches to the time that the region's latest requests took.
        """
        if self.tuning.presence is not None:
            return self.tuning.presence
        times = self._request_times
        return max(_MIN_PRESENCE, times[-1] - times[0] if times else 0.0)

    def dismiss(self) -> list[User]:
        """Let go of the users who have been silent too long, or for whom there is no room."""
        tuning, presence, departed = self.tuning, self.presence, []
        while user := next(iter(self.audience), None):
            silent = self.now - user.last_time > presence
            crowded = (
                len(self.audience) > tuning.max_users or self.audience.remembered > _MAX_REMEMBERED
            )
            if not (silent or crowded):
                break
            self.audience.leave(user)
            departed.append(user)
        return departed

    def trained(self, name: str, weights: Vector) -> None:
        self.training.discard(name)
        if user := self.audience.get(name):
            self.audience.weights(user)[:] = weights
            user.has_model = True

    def popularity(self, keys: list[str]) -> dict[str, float]:
        """Equation 5. Unknown contents score 0."""
        scores = dict.fromkeys(keys, 0.0)
        if contents := [content for key in scores if (content := self.library.get(key))]:
            known = [content.key for content in contents]
            scores.update(zip(known, self._popularity(known, contents).tolist(), strict=True))
        return scores

    def _note(
        self, request: Request, profiles: Mapping[str, Profile], catalogue: Mapping[str, Features]
    ) -> tuple[User, Content]:
        self._request_times.append(max(self.now, request.time))
        content = self.described(request)
        if content is None:
            url = url_of(request.key)
            given = catalogue.get(url) or parse_features(request.declared)
            features = given or url_features(url, request.content_type, request.size)
            content = self.library.describe(request.key, features)
            content.source, content.is_given = _source(request), bool(given)
        return self.sight(request.user, request.time, profiles), content

    def _observe(self, user: User, content: Content, held: int, outcome: Outcome) -> None:
        if lesson := self._lesson(user, content):
            outcome.loss += lesson.loss
            outcome.samples += len(lesson.vectors)
            if not self.on_devices:
                self._monitor(user, lesson, outcome)
        self.audience.mark_seen(user, content.key, self.library.count(content))
        self.library.age += 1 / _half_life(held)
        self.library.record(content)

    def _count_folded(self, question: Question) -> None:
        self.library.age += sum(question.folded.values()) / _half_life(question.held)
        for key, count in question.folded.items():
            if content := self.library.get(key):
                self.library.record(content, count)

    def _monitor(self, user: User, lesson: Lesson, outcome: Outcome) -> None:
        user.monitor.add(lesson)
        due = user.monitor.is_due(self.tuning.loss_threshold, self.tuning.min_samples)
        if due and user.name not in self.training:
            self.training.add(user.name)
            outcome.jobs[user.name] = user.monitor.release()

    def _consider(
        self, question: Question, visits: list[tuple[User, Content]], outcome: Outcome
    ) -> dict[str, float]:
        raise NotImplementedError

    def _lesson(self, user: User, content: Content) -> Lesson | None:
        raise NotImplementedError

    def _popularity(self, keys: list[str], contents: list[Content]) -> Vector:
        raise NotImplementedError


class PrintedPredictor(Predictor):
    """One model a user, on the content's own features. No user asks twice."""

    def _consider(
        self, question: Question, visits: list[tuple[User, Content]], outcome: Outcome
    ) -> dict[str, float]:
        # Scored first, with the requester still counted: Algorithm 1 subtracts that user itself.
        scores = self.popularity([request.key for request in question.requests])
        for user, content in visits:
            self._observe(user, content, question.held, outcome)
        return scores

    def _lesson(self, user: User, content: Content) -> Lesson:
        contents = draw_against(content, self.library.draw, user.history)
        return printed_lesson(contents, user.history, self.audience.weights(user))

    def _popularity(self, keys: list[str], contents: list[Content]) -> Vector:
        features = np.array([content.vector for content in contents])
        demand = self.audience.demand(keys, features, np.zeros(len(keys)), -math.inf, None)
        return demand / max(len(self.audience), 1)


class RepairedPredictor(Predictor):
    """Adds the regional model, an intercept, the request count and a learned chance of a repeat.

    `bound` limits how far a user's own weights can move a logit. However they were made, one user
    then counts for no more than e^bound users who follow the regional model.
    """

    sampling_bias = 4.0
    bound: float | None = 2.0
    skips_first_requests = True

    def _consider(
        self, question: Question, visits: list[tuple[User, Content]], outcome: Outcome
    ) -> dict[str, float]:
        for user, content in visits:
            self._observe(user, content, question.held, outcome)
        return self.popularity([request.key for request in question.requests] + question.rescore)

    def _lesson(self, user: User, content: Content) -> Lesson | None:
        # A first request has a count of 0, which no drawn content has. It would teach the model
        # that the least requested contents are the most wanted.
        if self.skips_first_requests and not content.count:
            return None
        contents = draw_against(content, self.library.draw, user.history)
        own = self.audience.weights(user)
        lesson, features = repaired_lesson(
            contents, self._counts(contents), user.history, own, self.regional.weights
        )
        assert lesson.offsets is not None
        self.regional.step((sigmoids(lesson.offsets) - lesson.labels()) @ features)
        return lesson

    def _popularity(self, keys: list[str], contents: list[Content]) -> Vector:
        features = np.array([content.vector for content in contents])
        features[:, INTERCEPT] = 1
        features[:, POPULARITY] = np.log1p(self._counts(contents))
        logits = features @ self.regional.weights - self.sampling_bias
        repeat = self.regional.weights[SEEN]
        demand = self.audience.demand(keys, features, logits, repeat, self.bound)
        # One newcomer is always expected, which also gives an empty region a ranking.
        return (demand + sigmoids(logits)) / (len(self.audience) + 1)

    def _counts(self, contents: list[Content]) -> list[float]:
        return [self.library.count(content) for content in contents]


class AdvisingPredictor(RepairedPredictor):
    """For `auto`. It speaks only of contents with given features: a URL's add nothing there."""

    def popularity(self, keys: list[str]) -> dict[str, float]:
        given = [key for key in keys if (content := self.library.get(key)) and content.is_given]
        return super().popularity(given)


PREDICTORS: dict[str, type[Predictor]] = {
    "auto": AdvisingPredictor,
    "jiang": PrintedPredictor,
    "preference": RepairedPredictor,
}


def _half_life(held: int) -> int:
    return max(_MIN_HALF_LIFE, _HALF_LIFE_PER_OBJECT * held)


def _source(request: Request) -> tuple[str, str, int]:
    return request.declared, request.content_type, request.size

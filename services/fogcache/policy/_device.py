"""Architecture II: what a device is told, and how it learns from that alone."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from hashlib import blake2b
from itertools import cycle

import numpy as np

from fogcache.policy._features import DIMENSION, Vector
from fogcache.policy._ftrl import Ftrl
from fogcache.policy._lessons import draw_against, printed_lesson, repaired_lesson
from fogcache.policy._monitor import LossMonitor
from fogcache.policy._questions import url_of

MAX_BRIEFED = 64
DIGEST_SIZE = 8


def digest(key: str) -> str:
    """How a content is named to devices. A URL may be a secret of the user who asked for it."""
    url = url_of(key)
    return blake2b(url[url.find("/") :].encode(), digest_size=DIGEST_SIZE).hexdigest()


def fingerprint(weights: Vector | None) -> str:
    """It lets a device see whether the region holds its current weights."""
    if weights is None or not weights.any():
        return ""
    return blake2b(weights.astype("<f4").tobytes(), digest_size=DIGEST_SIZE).hexdigest()


@dataclass(slots=True)
class Card:
    """A content's digest, its request count, and its hashed features by dimension."""

    key: str
    count: float
    features: dict[int, float]

    @classmethod
    def of(cls, key: str, count: float, vector: Vector) -> "Card":
        features = {int(index): float(vector[index]) for index in vector.nonzero()[0]}
        return cls(digest(key), round(count, 3), features)

    @property
    def vector(self) -> Vector:
        vector = np.zeros(DIMENSION)
        vector[list(self.features)] = list(self.features.values())
        return vector


@dataclass(slots=True)
class Briefing:
    """`own` describes the user's latest contents, so the device need not send its history to ask.

    Their counts are as they stood before the request. `others` are known contents drawn at random.
    `model` is the fingerprint of the weights that the region holds for the user. `regional` is
    empty under a policy that has no regional model.
    """

    policy: str
    learn: bool
    cycle: float
    loss_threshold: float
    min_samples: int
    model: str
    regional: list[float]
    own: list[Card]
    others: list[Card]


@dataclass(slots=True)
class Student:
    """One user's model and loss monitor, on the device."""

    model: Ftrl = field(default_factory=Ftrl)
    monitor: LossMonitor = field(default_factory=LossMonitor)

    def study(self, requested: Iterable[str], history: set[str], briefing: Briefing) -> int:
        """Learn from the digests requested, adding each to `history`. Return the trainings run."""
        cards = {card.key: card for card in briefing.own}
        others, trainings = cycle(briefing.others), 0
        for key in requested:
            if key in cards and briefing.others:
                self._observe(draw_against(cards[key], others.__next__, history), history, briefing)
            history.add(key)
            if self.monitor.is_due(briefing.loss_threshold, briefing.min_samples):
                self.model.train(self.monitor.release())
                trainings += 1
        return trainings

    def _observe(self, cards: list[Card], history: Container[str], briefing: Briefing) -> None:
        own = self.model.weights()
        if not briefing.regional:
            self.monitor.add(printed_lesson(cards, history, own))
        elif cards[0].count:
            counts, regional = [card.count for card in cards], np.array(briefing.regional)
            self.monitor.add(repaired_lesson(cards, counts, history, own, regional)[0])

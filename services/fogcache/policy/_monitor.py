"""The loss monitor of Algorithm 2: one user's samples since the last training, and equation 8."""

from dataclasses import dataclass

import numpy as np

from fogcache.policy._features import INTERCEPT, POPULARITY, SEEN, Vector
from fogcache.policy._ftrl import Samples

MAX_SAMPLES = 400


@dataclass(slots=True)
class Lesson:
    """The samples from one request: its content first (y = 1), then those drawn against it.

    It shares the contents' vectors, which makes a waiting sample far smaller than its row.
    """

    vectors: list[Vector]
    popularity: list[float] | None = None
    seen: list[bool] | None = None
    offsets: Vector | None = None
    loss: float = 0.0

    def features(self) -> Vector:
        features = np.array(self.vectors)
        if self.popularity is not None:
            features[:, INTERCEPT] = 1
            features[:, POPULARITY] = self.popularity
            features[:, SEEN] = self.seen
        return features

    def labels(self) -> Vector:
        labels = np.zeros(len(self.vectors))
        labels[0] = 1
        return labels


class LossMonitor:
    __slots__ = ("_lessons", "_loss", "samples")

    def __init__(self) -> None:
        self.samples = 0
        self._loss = 0.0
        self._lessons: list[Lesson] = []

    def add(self, lesson: Lesson) -> None:
        self._lessons.append(lesson)
        self.samples += len(lesson.vectors)
        self._loss += lesson.loss
        while self.samples > MAX_SAMPLES:  # a model that stays good is never trained
            oldest = self._lessons.pop(0)
            self.samples -= len(oldest.vectors)
            self._loss -= oldest.loss

    def is_due(self, threshold: float, min_samples: int) -> bool:
        """Whether the mean loss has reached γ, on enough samples to mean something."""
        return self.samples >= min_samples and self._loss / self.samples >= threshold

    def release(self) -> Samples:
        lessons, self._lessons, self.samples, self._loss = self._lessons, [], 0, 0.0
        labels = [lesson.labels() for lesson in lessons]
        offsets = [
            np.zeros(len(lesson.vectors)) if lesson.offsets is None else lesson.offsets
            for lesson in lessons
        ]
        return Samples(
            np.concatenate([lesson.features() for lesson in lessons]),
            np.concatenate(offsets),
            np.concatenate(labels),
        )

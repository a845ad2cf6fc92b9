"""The loss monitor of Algorithm 2: one user's samples since the last training, and equation 8."""

import numpy as np

from fogcache.policy._ftrl import Samples
from fogcache.policy._lessons import Lesson

MAX_SAMPLES = 400


class LossMonitor:
    __slots__ = ("_loss", "lessons", "samples")

    def __init__(self) -> None:
        self.lessons: list[Lesson] = []
        self.samples = 0
        self._loss = 0.0

    def add(self, lesson: Lesson) -> None:
        self.lessons.append(lesson)
        self.samples += len(lesson.vectors)
        self._loss += lesson.loss
        while self.samples > MAX_SAMPLES:  # a model that stays good is never trained
            oldest = self.lessons.pop(0)
            self.samples -= len(oldest.vectors)
            self._loss -= oldest.loss

    def is_due(self, threshold: float, min_samples: int) -> bool:
        """Whether the mean loss has reached γ, on enough samples to mean something."""
        return self.samples >= min_samples and self._loss / self.samples >= threshold

    def release(self) -> Samples:
        lessons, self.lessons, self.samples, self._loss = self.lessons, [], 0, 0.0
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

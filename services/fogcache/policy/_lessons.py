"""How a request becomes samples. The predictor and a user's device do it the same way."""

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from fogcache.policy._features import INTERCEPT, POPULARITY, SEEN, Vector

NEGATIVES = 4


class Described(Protocol):
    @property
    def key(self) -> str: ...

    @property
    def vector(self) -> Vector: ...


C = TypeVar("C", bound=Described)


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


def draw_against(requested: C, draw: Callable[[], C], history: Container[str]) -> list[C]:
    """`requested`, then known contents until four are new to the user or the draws run out."""
    contents, unseen = [requested], 0
    for _ in range(2 * NEGATIVES):
        content = draw()
        if content.key != requested.key:
            contents.append(content)
            unseen += content.key not in history
            if unseen == NEGATIVES:
                break
    return contents


def printed_lesson(
    contents: Sequence[Described], history: Container[str], own: NDArray[np.floating]
) -> Lesson:
    unseen = [other for other in contents[1:] if other.key not in history]
    lesson = Lesson([each.vector for each in (contents[0], *unseen)])
    lesson.loss = _loss(lesson.features() @ own)
    return lesson


def repaired_lesson(
    contents: Sequence[Described],
    counts: Sequence[float],
    history: Container[str],
    own: NDArray[np.floating],
    regional: Vector,
) -> tuple[Lesson, Vector]:
    """The lesson, and its features."""
    lesson = Lesson(
        [each.vector for each in contents],
        [math.log1p(count) for count in counts],
        [each.key in history for each in contents],
    )
    features = lesson.features()
    lesson.offsets = features @ regional
    lesson.loss = _loss(lesson.offsets + features @ own)
    return lesson, features


def _loss(logits: Vector) -> float:
    """Equation 7, summed over a lesson. Only the first sample has y = 1."""
    return float(np.logaddexp(0, logits).sum() - logits[0])

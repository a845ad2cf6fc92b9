"""The contents that the region knows: features, and request counts that fade."""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fogcache.policy._features import Features, Vector, vectorise


@dataclass(slots=True, eq=False)
class Content:
    """`source` is what the origin said of it when its features were last worked out."""

    key: str
    features: Features
    vector: Vector
    index: int
    count: float = 0.0
    counted_at: float = 0.0
    source: tuple[str, str, int] | None = None
    is_given: bool = False


class Library:
    """Remembers the `limit` most recently requested contents, whether cached or not.

    `age` is a clock that counts half-lives. The caller moves it with each request, so counts fade
    with traffic and not with time, and the half-life may change as it goes.
    """

    def __init__(self, limit: int) -> None:
        self.age = 0.0
        self._limit = limit
        self._by_key: OrderedDict[str, Content] = OrderedDict()
        self._by_index: list[Content] = []
        self._generator = np.random.default_rng(0)
        self._draws: list[float] = []

    def __len__(self) -> int:
        return len(self._by_key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_key)

    def get(self, key: str) -> Content | None:
        return self._by_key.get(key)

    def describe(self, key: str, features: Features) -> Content:
        """Add a content, or replace its features."""
        content = self._by_key.get(key)
        if content is None:
            content = Content(key, features, vectorise(features), len(self._by_index))
            self._by_key[key] = content
            self._by_index.append(content)
        else:
            content.features, content.vector, content.source = features, vectorise(features), None
        return content

    def doubt_features(self) -> None:
        """Have each content's features worked out again when it is next requested."""
        for content in self._by_index:
            content.source = None

    def count(self, content: Content) -> float:
        return content.count * 0.5 ** (self.age - content.counted_at)  # type: ignore[no-any-return]

    def record(self, content: Content, requests: int = 1) -> None:
        content.count = self.count(content) + requests
        content.counted_at = self.age
        self._by_key.move_to_end(content.key)

    def draw(self) -> Content:
        """A known content, uniformly."""
        if not self._draws:
            self._draws = self._generator.random(4096).tolist()
        return self._by_index[int(self._draws.pop() * len(self._by_index))]

    def trim(self) -> list[str]:
        """Forget what is over the limit, and name it."""
        forgotten = []
        while len(self._by_key) > self._limit:
            key, content = self._by_key.popitem(last=False)
            last = self._by_index.pop()
            if last is not content:
                last.index = content.index
                self._by_index[last.index] = last
            forgotten.append(key)
        return forgotten

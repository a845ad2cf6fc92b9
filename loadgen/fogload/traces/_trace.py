"""A trace in memory, as columns."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fogcache.policy._features import Features
from fogload._bodies import url_for


@dataclass(frozen=True, slots=True)
class Item:
    """A content, under the URL at which `fogload origin` serves it."""

    url: str
    size: int
    features: Features


class Access(NamedTuple):
    time: float
    user: str
    item: Item
    fap: int | None = None

    def place(self, index: int) -> int:
        """The F-AP that the trace's `index`th request goes to, modulo their number."""
        if self.fap is not None:
            return self.fap
        return zlib.crc32(self.user.encode()) if self.user else index


@dataclass
class Trace:
    """Requests in stable time order. `users` and `objects` index the lists of names.

    `sizes` is by object. A `faps` value of -1 leaves the F-AP open.
    """

    times: NDArray[np.float64]
    users: NDArray[np.int32]
    objects: NDArray[np.int32]
    faps: NDArray[np.int32]
    user_names: list[str]
    names: list[str]
    sizes: NDArray[np.int64]
    features: dict[str, Features]
    has_times: bool
    has_sizes: bool
    formats: list[str]
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.objects)

    @cached_property
    def items(self) -> list[Item]:
        return [
            Item(url_for(name, size), size, self.features.get(name, {}))
            for name, size in zip(self.names, self.sizes.tolist(), strict=True)
        ]

    @cached_property
    def accesses(self) -> list[Access]:
        return self.between(0, len(self))

    def between(self, start: int, stop: int) -> list[Access]:
        columns = (
            each[start:stop].tolist() for each in (self.times, self.users, self.objects, self.faps)
        )
        return [
            Access(time, self.user_names[user], self.items[item], None if fap < 0 else fap)
            for time, user, item, fap in zip(*columns, strict=True)
        ]

    def locate(self, name: str) -> str:
        """The URL for a content's name, if the trace has that name."""
        return self._urls.get(name, name)

    @cached_property
    def _urls(self) -> dict[str, str]:
        return {name: item.url for name, item in zip(self.names, self.items, strict=True)}

    def catalogue(self) -> dict[str, Features]:
        return {item.url: item.features for item in self.items if item.features}

    def warm_count(self, warmup: float) -> int:
        """floor(F·n). Rounding first keeps 0.29 × 100 from becoming 28."""
        return int(round(warmup * len(self), 6))

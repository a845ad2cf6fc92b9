"""A synthetic workload: users with tastes who come, go and move, and a library that grows."""

import csv
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from fogload.traces._detect import read_trace
from fogload.traces._trace import Trace

_GENRES = (
    "action", "animation", "comedy", "crime", "documentary", "drama",
    "fantasy", "horror", "music", "news", "romance", "sport",
)  # fmt: skip
START = 1_767_225_600  # 2026-01-01
_DAY = 86_400
_MEAN_SESSION = 6  # requests
_MEAN_PAUSE = 40  # seconds between a session's requests
_NEW_SHARE = 0.4  # of the contents, released during the trace
_RELEASE_BOOST = 12.0
_RELEASE_HALF_LIFE = 2 * _DAY
_REPEAT_DISCOUNT = 0.1
_MEAN_STAY = 3 * _DAY  # a mobile user's time in the region, and out of it


class Row(NamedTuple):
    time: int
    user: str
    key: str
    size: int
    features: str
    fap: int


@dataclass(frozen=True, slots=True)
class Workload:
    requests: int = 20_000
    users: int = 300
    contents: int = 4000
    days: float = 30.0
    mobile: float = 0.3
    faps: int = 3
    zipf: float = 0.8
    size: int = 16 * 1024
    seed: int = 1


class _Library:
    """Zipf appeal, one to three genres, a log-normal size, and a burst of interest on release."""

    def __init__(self, workload: Workload, generator: np.random.Generator) -> None:
        count = workload.contents
        self._appeal = generator.permutation(np.arange(1.0, count + 1) ** -workload.zipf)
        self._released = np.where(
            generator.random(count) < _NEW_SHARE,
            generator.uniform(0, workload.days * _DAY, count),
            -np.inf,
        )
        self._released[0] = -np.inf  # there is always something to ask for
        ranks = generator.random((count, len(_GENRES))).argsort(axis=1)
        genres = ranks < generator.integers(1, 4, (count, 1))
        self.genres = genres / genres.sum(axis=1, keepdims=True)
        self.features = ["|".join(np.array(_GENRES)[row]) for row in genres]
        self.sizes = (workload.size * generator.lognormal(0, 1, count)).astype(int).tolist()

    def appeal(self, time: float) -> np.ndarray:
        age = time - self._released
        boost = 1 + _RELEASE_BOOST * 0.5 ** (np.maximum(age, 0) / _RELEASE_HALF_LIFE)
        return np.where(age >= 0, self._appeal * boost, 0)


def generate(workload: Workload) -> list[Row]:
    """The same workload, seed included, gives the same rows."""
    return sorted(_sessions(workload), key=lambda row: row.time)


def write_csv(rows: list[Row], file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(Row._fields)
    writer.writerows(rows)


def synthetic_trace(workload: Workload) -> Trace:
    with tempfile.TemporaryDirectory(prefix="fogload-") as folder:
        path = Path(folder, "synthetic.csv")
        with path.open("w") as file:
            write_csv(generate(workload), file)
        return read_trace(path)


def _sessions(workload: Workload) -> Iterator[Row]:
    generator = np.random.default_rng(workload.seed)
    library = _Library(workload, generator)
    users = workload.users
    tastes = generator.dirichlet(np.full(len(_GENRES), 0.3), users) + 0.01
    activity = generator.lognormal(0, 0.8, users)
    mobile = generator.random(users) < workload.mobile
    present = ~mobile | (generator.random(users) < 0.5)
    homes = generator.integers(workload.faps, size=users)
    seen: list[list[int]] = [[] for _ in range(users)]

    lengths = generator.geometric(1 / _MEAN_SESSION, workload.requests)
    ends = np.unique(np.minimum(lengths.cumsum(), workload.requests))
    starts = np.sort(generator.uniform(0, workload.days * _DAY, len(ends)))
    for start, gap, length in zip(
        starts, np.diff(starts, prepend=0), np.diff(ends, prepend=0), strict=True
    ):
        present ^= mobile & (generator.random(users) < -np.expm1(-gap / _MEAN_STAY))
        user = _choose(generator, activity * present if present.any() else activity)
        fap = int(generator.integers(workload.faps) if mobile[user] else homes[user])
        weights = library.appeal(start) * (library.genres @ tastes[user])
        weights[seen[user]] *= _REPEAT_DISCOUNT
        times = START + start + generator.exponential(_MEAN_PAUSE, length).cumsum()
        for time in times:
            content = _choose(generator, weights)
            weights[content] *= _REPEAT_DISCOUNT
            seen[user].append(content)
            size, features = library.sizes[content], library.features[content]
            yield Row(int(time), f"user-{user}", f"/videos/{content}", size, features, fap)


def _choose(generator: np.random.Generator, weights: np.ndarray) -> int:
    totals = weights.cumsum()
    return int(totals.searchsorted(generator.random() * totals[-1]))

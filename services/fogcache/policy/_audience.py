"""The users present in the region (the paper's U_t): their weights and what they have seen."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from fogcache.policy._features import DIMENSION, SEEN, Vector
from fogcache.policy._monitor import LossMonitor

MAX_HISTORY = 4096
_MAX_CELLS = 1 << 20  # of the users × contents matrix, at a time


@dataclass(slots=True)
class Profile:
    """What outlasts a visit. A user without weights follows the regional model."""

    weights: Vector | None = None
    history: Sequence[str] = ()


@dataclass(slots=True, eq=False)
class User:
    """`history` maps a key to its request count as it stood before the user last asked for it."""

    name: str
    row: int
    has_model: bool = False
    last_time: float = 0.0
    history: OrderedDict[str, float] = field(default_factory=OrderedDict)
    monitor: LossMonitor = field(default_factory=LossMonitor)


class Audience:
    """Users in order of their last sign of life, with their weights as the rows of one matrix."""

    def __init__(self) -> None:
        self.remembered = 0
        self._by_name: OrderedDict[str, User] = OrderedDict()
        self._by_row: list[User] = []
        self._weights = np.zeros((64, DIMENSION), dtype=np.float32)
        self._viewers: dict[str, set[User]] = {}

    def __len__(self) -> int:
        return len(self._by_name)

    def __iter__(self) -> Iterator[User]:
        """The longest silent comes first."""
        return iter(self._by_name.values())

    def get(self, name: str) -> User | None:
        return self._by_name.get(name)

    def join(self, name: str, profile: Profile) -> User:
        user = self._by_name[name] = User(name, len(self._by_row), profile.weights is not None)
        self._by_row.append(user)
        if user.row == len(self._weights):
            self._weights = np.concatenate([self._weights, np.zeros_like(self._weights)])
        self._weights[user.row] = 0 if profile.weights is None else profile.weights
        for key in profile.history:
            self.mark_seen(user, key)
        return user

    def touch(self, user: User, time: float) -> None:
        user.last_time = time
        self._by_name.move_to_end(user.name)

    def leave(self, user: User) -> None:
        del self._by_name[user.name]
        for key in user.history:
            self._unlink(user, key)
        last = self._by_row.pop()
        if last is not user:
            self._weights[user.row] = self._weights[last.row]
            last.row = user.row
            self._by_row[last.row] = last

    def weights(self, user: User) -> NDArray[np.float32]:
        """The user's row, to read or to overwrite."""
        row: NDArray[np.float32] = self._weights[user.row]
        return row

    def mark_seen(self, user: User, key: str, count: float = 0.0) -> None:
        is_repeat = user.history.pop(key, None) is not None
        user.history[key] = count
        if is_repeat:
            return
        self._viewers.setdefault(key, set()).add(user)
        self.remembered += 1
        if len(user.history) > MAX_HISTORY:
            self._unlink(user, user.history.popitem(last=False)[0])

    def demand(
        self, keys: list[str], features: Vector, logits: Vector, repeat: float, bound: float | None
    ) -> Vector:
        """For each content, the sum over the users of equation 4.

        All users share `logits`. `repeat` is added for a user who has seen the content.
        What a user's own weights add is kept within ±`bound`.
        """
        weights = self._weights[: len(self._by_row)]
        step = max(_MAX_CELLS // max(len(weights), 1), 1)
        demand = np.empty(len(keys))
        for start in range(0, len(keys), step):
            block = slice(start, start + step)
            cells = features[block].astype(np.float32) @ weights.T
            contents: list[int] = []
            rows: list[int] = []
            for index, key in enumerate(keys[block]):
                if viewers := self._viewers.get(key):
                    contents += [index] * len(viewers)
                    rows += [user.row for user in viewers]
            seen = np.array(contents, dtype=np.intp), np.array(rows, dtype=np.intp)
            cells[seen] += weights[seen[1], SEEN]
            if bound is not None:
                np.minimum(np.maximum(cells, -bound, out=cells), bound, out=cells)
            cells[seen] += repeat
            cells += logits[block, None]
            demand[block] = sigmoids(cells).sum(axis=1, dtype=np.float64)
        return demand

    def _unlink(self, user: User, key: str) -> None:
        viewers = self._viewers[key]
        viewers.remove(user)
        self.remembered -= 1
        if not viewers:
            del self._viewers[key]


def sigmoids(logits: NDArray[np.floating]) -> NDArray[np.floating]:
    odds_against: NDArray[np.floating] = np.exp(np.minimum(-logits, 80))
    return np.reciprocal(1 + odds_against)

"""The synthetic world of Wang et al., with the matrices that the paper leaves open."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from fogcache.policy.planning._choosing import Array
from fogcache.policy.planning._game import Game, Group, Holdings
from fogcache.policy.planning._rsvd import TRANSFER, Entries, Rsvd, softmax

SIDE, RADIUS = 1000.0, 300.0

_TARGET_SHARE, _SOURCE_SHARE = 0.05, 0.1
_NOISE = 0.1


class World:
    """`scale` users and as many files. A log-preference is −ln(rank) and a taste of rank 4."""

    def __init__(self, scale: int, seed: int) -> None:
        self._seed = seed
        dice = np.random.default_rng([seed, scale])
        self._logs, self._other = _log_preferences(scale, dice), _log_preferences(scale, dice)
        self._target, self._source = (
            dice.random(self._logs.shape) < share for share in (_TARGET_SHARE, _SOURCE_SHARE)
        )
        self._noise = dice.normal(0, _NOISE, (2, scale, scale))
        self.popularity = softmax(self._logs)
        self.users, self.stations = dice.uniform(0, SIDE, (2, scale, 2))

    def estimate(self, likeness: float | None) -> tuple[Array, float]:
        """P as estimated, and the RMSE of the logs on cells that the target did not show.

        `likeness` is the source's correlation with the target. With None, there is no source.
        """
        cells = [(self._target, self._logs + self._noise[0], 1.0)]
        if likeness is not None:
            mean = self._logs.mean()
            source = likeness * (self._logs - mean) + mean + self._noise[1]
            source += math.sqrt(1 - likeness**2) * (self._other - self._other.mean())
            cells.append((self._source, source, TRANSFER))
        parts = [
            (*np.nonzero(mask), values[mask], np.full(mask.sum(), trust))
            for mask, values, trust in cells
        ]
        dice = np.random.default_rng(self._seed)
        model = Rsvd.untrained(len(self._logs), len(self._logs), dice)
        model.fit(Entries(*map(np.concatenate, zip(*parts, strict=True))), dice)
        return softmax(model.estimate()), self._error(model.estimate())

    def error_of_file_means(self) -> float:
        seen = np.where(self._target, self._logs + self._noise[0], 0).sum(axis=0)
        counts = self._target.sum(axis=0)
        return self._error(
            np.where(counts, seen / np.maximum(counts, 1), seen.sum() / counts.sum())
        )

    def coverage(self, stations: int) -> NDArray[np.bool_]:
        distances = np.linalg.norm(self.stations[:stations, None] - self.users, axis=2)
        covered: NDArray[np.bool_] = distances < RADIUS
        return covered

    def _error(self, estimate: Array) -> float:
        return math.sqrt(np.square(estimate - self._logs)[~self._target].mean())


def game_of(popularity: Array, coverage: NDArray[np.bool_], room: int) -> Game:
    """`popularity` is users × files, and `coverage` stations × users."""
    patterns, members = np.unique(coverage.T, axis=0, return_inverse=True)
    groups = [
        Group(
            list(map(str, np.flatnonzero(pattern))), popularity[members == n].sum(axis=0).tolist()
        )
        for n, pattern in enumerate(patterns)
    ]
    rooms = dict.fromkeys(map(str, range(len(coverage))), room)
    return Game(rooms, [1] * popularity.shape[1], groups)


def popular(popularity: Array, game: Game) -> Holdings:
    """The baseline in which every station holds the most popular files."""
    order = np.argsort(-popularity.sum(axis=0), kind="stable")
    return {fap: order[:room].tolist() for fap, room in game.rooms.items()}


def at_random(game: Game, dice: Generator) -> Holdings:
    files = len(game.weights)
    return {fap: dice.permutation(files)[:room].tolist() for fap, room in game.rooms.items()}


def _log_preferences(scale: int, dice: Generator) -> Array:
    users, files = dice.standard_normal((2, scale, 4))
    logs: Array = -np.log(dice.permutation(scale) + 1.0) + 0.25 * users @ files.T
    return logs

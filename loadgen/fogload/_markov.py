"""The hidden Markov request model of the Q-learning paper, with the values that it leaves open."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from fogcache.policy.planning._agents import kernel
from fogcache.policy.planning._choosing import Indexes
from fogload._generate import START, Row

REQUESTS_A_SLOT = 100

_SLOT_SECONDS = 60
_SKEWS = (0.8, 1.4)
_ALPHAS = (0.5, 0.7, 0.9, 0.95, 0.99)
_GROUP = 10  # users
_TRAITS = 4
_STAY = 0.9


@dataclass(frozen=True, slots=True)
class Slots:
    """For each slot, the two hidden states and the files requested."""

    popular: Indexes
    preferring: Indexes
    requests: Indexes


class Model:
    """Two independent chains: one among Zipf profiles, and one among groups of users."""

    def __init__(self, dice: Generator, files: int = 20, states: tuple[int, int] = (4, 5)) -> None:
        self._dice = dice
        ranks = np.arange(1.0, files + 1)
        zipf = np.array(
            [dice.permutation(ranks**-skew) for skew in np.linspace(*_SKEWS, states[0])]
        )
        self.features = dice.random((files, _TRAITS))
        alphas = np.interp(np.linspace(0, 1, states[1]), np.linspace(0, 1, len(_ALPHAS)), _ALPHAS)
        users = dice.random((states[1], _GROUP, 1, _TRAITS))
        distances = np.abs(users - self.features).mean(axis=3)
        self.tastes = np.array([kernel(*each) for each in zip(distances, alphas, strict=True)])
        self.preferences = self.tastes.sum(axis=1) / self.tastes.sum(axis=(1, 2))[:, None]
        self.profiles = zipf[:, None] * self.preferences
        self.profiles /= self.profiles.sum(axis=2, keepdims=True)

    def run(self, slots: int) -> Slots:
        popular, preferring = (self._chain(states, slots) for states in self.profiles.shape[:2])
        requests = np.empty((slots, REQUESTS_A_SLOT), dtype=np.intp)
        for state in np.ndindex(self.profiles.shape[:2]):
            during, profile = (popular == state[0]) & (preferring == state[1]), self.profiles[state]
            size = int(during.sum()), REQUESTS_A_SLOT
            requests[during] = self._dice.choice(len(profile), size, p=profile)
        return Slots(popular, preferring, requests)

    def next_profiles(self) -> np.ndarray:
        """For each pair of states, the profile to be expected in the following slot."""
        first, second = (_STAY * np.eye(n) + (1 - _STAY) / n for n in self.profiles.shape[:2])
        expected: np.ndarray = np.einsum("ac,bd,cdf->abf", first, second, self.profiles)
        return expected

    def _chain(self, states: int, slots: int) -> Indexes:
        """It stays, or else jumps to any state, its own included."""
        jumps = (self._dice.random(slots) >= _STAY).cumsum()
        visited: Indexes = self._dice.integers(states, size=jumps[-1] + 1)[jumps]
        return visited


def generate_markov(requests: int, files: int, faps: int, size: int, seed: int) -> list[Row]:
    """A slot is a minute. Each F-AP has chains and users of its own."""
    dice = np.random.default_rng(seed)
    model = Model(dice, files)
    slots = -(-requests // (REQUESTS_A_SLOT * faps))
    rows = [row for fap in range(faps) for row in _rows(model, model.run(slots), fap, size, dice)]
    return sorted(rows, key=lambda row: row.time)[:requests]


def _rows(model: Model, slots: Slots, fap: int, size: int, dice: Generator) -> Iterator[Row]:
    features = [
        "|".join(f"trait-{n}={value:.2f}" for n, value in enumerate(row)) for row in model.features
    ]
    for slot, (group, files) in enumerate(zip(slots.preferring, slots.requests, strict=True)):
        chances = model.tastes[group][:, files].cumsum(axis=0)
        users = (chances < dice.random(len(files)) * chances[-1]).sum(axis=0)
        for number, (user, file) in enumerate(zip(users.tolist(), files.tolist(), strict=True)):
            time = START + slot * _SLOT_SECONDS + number * _SLOT_SECONDS // len(files)
            name = f"user-{fap}-{group}-{user}"
            yield Row(time, name, f"/files/{file}", size, features[file], fap)

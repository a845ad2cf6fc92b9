"""Wang et al., Algorithm 1: regularised SVD with biases, and transfer from a source domain."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from fogcache.policy.planning._choosing import Array, Indexes

RANK = 16  # k
TRANSFER = 0.5  # δ

_RATE = 0.05  # γ
_SHRINKAGE = 0.15  # λ
_BATCHES = 32


class Entries(NamedTuple):
    """Observed cells. `trust` is 1 for the target domain's, and δ for the source's."""

    users: Indexes
    files: Indexes
    values: Array
    trust: Array


@dataclass(slots=True)
class Rsvd:
    """A row of `users` or `files` is a bias and then `RANK` factors."""

    users: Array
    files: Array
    mean: float = 0.0

    @classmethod
    def untrained(cls, users: int, files: int, dice: Generator) -> Self:
        return cls(fresh_rows(users, dice), fresh_rows(files, dice))

    def estimate(self) -> Array:
        users, files = self.users, self.files
        return self.mean + users[:, :1] + files[:, 0] + users[:, 1:] @ files[:, 1:].T

    def fit(self, entries: Entries, dice: Generator, epochs: int = 30) -> None:
        """Only observed cells are trained on. It stops when an epoch's error rises."""
        self.mean = float(np.average(entries.values, weights=entries.trust))
        rate, previous = _RATE, math.inf
        for _ in range(epochs):
            batches = np.array_split(dice.permutation(len(entries.values)), _BATCHES)
            error = sum(self._descend(entries, batch, rate) for batch in batches if len(batch))
            if error > previous:
                break
            rate, previous = 0.9 * rate, error

    def _descend(self, entries: Entries, batch: Indexes, rate: float) -> float:
        """Equations 6 to 9 for many cells at once. Return the squared error."""
        user_rows, file_rows = entries.users[batch], entries.files[batch]
        users, files = self.users[user_rows], self.files[file_rows]
        products = np.einsum("ij,ij->i", users[:, 1:], files[:, 1:])
        errors = entries.values[batch] - self.mean - users[:, 0] - files[:, 0] - products
        for table, rows, own, other in (
            (self.users, user_rows, users, files),
            (self.files, file_rows, files, users),
        ):
            steps = errors[:, None] * other
            steps[:, 0] = errors
            # A row that is in the batch many times would overshoot with the sum of its steps.
            rates = np.minimum(rate * entries.trust[batch], 0.5 / np.bincount(rows)[rows])
            np.add.at(table, rows, rates[:, None] * (steps - _SHRINKAGE * own))
        return float(errors @ errors)


def fresh_rows(count: int, dice: Generator) -> Array:
    rows = dice.random((count, 1 + RANK)) / 10
    rows[:, 0] = 0
    return rows


def softmax(logs: Array) -> Array:
    """Rows of log-preferences as rows of probabilities."""
    odds = np.exp(logs - logs.max(axis=1, keepdims=True))
    chances: Array = odds / odds.sum(axis=1, keepdims=True)
    return chances

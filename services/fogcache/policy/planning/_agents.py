"""One F-AP's Q-learning, tabular or with a linear approximation of the value (Q-VFA).

An agent is called at the end of a slot. It learns from the share of that slot's requests that its
cache missed, and chooses the cache for the next. Its state is the arrays that it is given.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from fogcache._errors import InputError
from fogcache.policy.planning._choosing import Array, Indexes, best

MAX_TABLE = 5_000_000

_DISCOUNT = 0.9  # γ
_EXPLORATION = 0.05  # ε
_STEP = 0.005  # ρ
_INTERCEPT_STEP = 0.1
_PAPER_ROOM = 5


def kernel(distances: Array, alpha: float) -> Array:
    """Equation 2, mended: how well a file suits a user, from the mean of |x − y|."""
    return np.power(1 - distances, -math.log(1 - alpha))


@dataclass(slots=True)
class QVfa:
    """Equations 10 to 16. `columns` has `ROWS` rows, and `scalars` three numbers; all start at 0.

    In print the agent takes thousands of slots to learn that an object left out costs about its
    share of the last slot, and w1 stands in for the intercept that the value lacks, which makes
    the cache stick. With `head_start`, the weights of z2 start at 1 and there is an intercept.
    """

    ROWS = 5

    columns: Array
    scalars: Array
    head_start: bool = False

    def step(
        self, popularity: Array, preference: Array, weights: Array, room: float, dice: Generator
    ) -> Indexes:
        """Return the next cache. `scalars` are w1, the last z1 and the mean error."""
        w2, w3, z2, z3, held = self.columns
        # With z1 as a plain count, the update diverges for a cache much larger than the paper's.
        fetches = (1 - held) * weights * _PAPER_ROOM / max(room, _PAPER_ROOM)

        def savings() -> Array:
            gains = (w2 + self.head_start) * popularity + w3 * preference
            saved: Array = gains - self.scalars[0] * fetches
            return saved

        if held.any():
            w1, z1, mean = self.scalars
            saved = savings()
            uncached = (w2 + self.head_start) @ popularity + w3 @ preference
            value = uncached - saved[best(saved / weights, weights, room)].sum()
            estimate = w1 * z1 + (w2 + self.head_start) @ z2 + w3 @ z3
            error = 1 - popularity @ held + _DISCOUNT * value - estimate  # signed, unlike (16)
            if self.head_start:
                error -= mean
                self.scalars[2] += _INTERCEPT_STEP * error
            self.scalars[0] += _STEP * error * z1
            self.columns[:2] += _STEP * error * self.columns[2:4]

        scores = savings() / weights
        chosen = best(scores, weights, room)
        if dice.random() < _EXPLORATION:  # a whole random cache would be as many fetches
            scores[dice.permutation(len(scores))[:_PAPER_ROOM]] = np.inf
            chosen = best(scores, weights, room)
        self.scalars[1] = fetches[chosen].sum()
        held[:] = 0
        held[chosen] = 1
        z2[:], z3[:] = (1 - held) * popularity, (1 - held) * preference
        return chosen


@dataclass(slots=True)
class TabularQ:
    """Equation 9. `last` is the number of steps so far, and the last state and action.

    Caches are numbered in colexicographic order, so a growing library only adds columns.
    """

    table: Array
    last: Array

    def step(self, state: int, popularity: Array, room: int, dice: Generator) -> Indexes:
        steps, previous, action = map(int, self.last)
        costs = self.table[state]
        if steps:
            missed = 1 - popularity[_cache_numbered(action, room)].sum()
            error = missed + _DISCOUNT * costs.min() - self.table[previous, action]
            self.table[previous, action] += error / math.sqrt(steps + 2)
        explores = dice.random() < _EXPLORATION
        action = int(dice.integers(len(costs)) if explores else costs.argmin())
        self.last[:] = steps + 1, state, action
        return _cache_numbered(action, room)


def table_shape(states: int, objects: int, room: int) -> tuple[int, int]:
    """The Q-table's shape, or else the reason why there can be none."""
    room = min(room, objects)
    digits = math.lgamma(objects + 1) - math.lgamma(room + 1) - math.lgamma(objects - room + 1)
    digits /= math.log(10)
    if digits > 9 or states * math.comb(objects, room) > MAX_TABLE:
        ways = f"about 10^{digits:.0f}" if digits > 9 else f"{math.comb(objects, room):,}"
        raise InputError(
            f"q-learning's state space is too large: an F-AP can hold {room:,} of {objects:,} "
            f"objects in {ways} ways, in each of {states:,} states, and its table may have "
            f"{MAX_TABLE:,} values; use q-vfa, which needs no table"
        )
    return states, math.comb(objects, room)


def _cache_numbered(number: int, room: int) -> Indexes:
    objects = []
    for size in range(room, 0, -1):
        largest = size - 1
        while math.comb(largest + 1, size) <= number:
            largest += 1
        number -= math.comb(largest, size)
        objects.append(largest)
    return np.array(objects, dtype=np.intp)

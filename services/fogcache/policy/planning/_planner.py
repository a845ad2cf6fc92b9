"""What all planners share: a library that grows and is bounded, and a state that can be saved."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np
from numpy.random import Generator

from fogcache.policy._features import Features
from fogcache.policy.planning._choosing import Array, Indexes, shares
from fogcache.policy.planning._coverage import Coverage
from fogcache.policy.planning._game import Game
from fogcache.policy.planning._plans import Plan
from fogcache.policy.planning._slots import Slot, SlotLength

_FADING = 0.95  # of the long-run counts, each slot

Rating = tuple[str, str, float]


@dataclass(frozen=True, slots=True)
class PlannerSetup:
    """docs/configuration.md describes these. `source` has a user, a key and a rating a row."""

    slot: SlotLength = field(default_factory=SlotLength)
    threshold: float = 1.0
    path_loss: float = 3.5
    density: float = 200.0
    noise: float = 0.0
    forgetting: float = 0.9
    coverage: Coverage = field(default_factory=lambda: Coverage({}))
    source: list[Rating] = field(default_factory=list)
    max_contents: int = 250_000
    max_users: int = 20_000


@dataclass(slots=True)
class State:
    """All that a planner has learned. Each of `columns` has one column for each of `keys`.

    `notes` holds whatever else it needs, as JSON values, and `tables` its other arrays.
    """

    serial: int = 0
    objects: int = 0
    keys: list[str] = field(default_factory=list)
    recipes: dict[str, str | None] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Array] = field(default_factory=dict)
    tables: dict[str, Array] = field(default_factory=dict)


@dataclass(slots=True)
class Round:
    """One planning step's inputs. `counts` and `weights` are by object."""

    slot: Slot
    rooms: dict[str, int]
    counts: Array
    weights: Array
    catalogue: Mapping[str, Features]
    dice: Generator


@dataclass(slots=True)
class Choice:
    """The next slot's profile, and each F-AP's objects or else a `game` over `candidates`."""

    forecast: Array
    holdings: dict[str, Indexes]
    candidates: Indexes | None = None
    game: Game | None = None


class Planner(ABC):
    def __init__(self, setup: PlannerSetup) -> None:
        self.setup = setup
        self._state = State()
        self._index: dict[str, int] = {}

    @property
    def objects(self) -> int:
        """About how many the region has room for."""
        return self._state.objects

    def save(self) -> State:
        return self._state

    def restore(self, state: State) -> None:
        self._state, self._index = state, {key: n for n, key in enumerate(state.keys)}

    def forget(self, user: str) -> None:
        """Erase a user. Most planners know none."""
        return

    def plan(
        self, slot: Slot, rooms: dict[str, int], in_bytes: bool, catalogue: Mapping[str, Features]
    ) -> Plan:
        """Learn from a slot that has ended, and plan the next."""
        state = self._state
        counts = self._take_in(slot)
        sizes = self._column("sizes")[0]
        weights = np.maximum(sizes, 1) if in_bytes else np.ones(len(sizes))
        state.objects = min(int(sum(rooms.values()) / weights.mean()), len(weights)) or 1
        error = float(np.square(self._column("forecast")[0] - shares(counts)).sum())
        state.serial += 1
        dice = np.random.default_rng(state.serial)
        choice = self._choose(Round(slot, rooms, counts, weights, catalogue, dice))
        self._column("forecast")[0] = choice.forecast

        chosen = choice.candidates
        if chosen is None:
            chosen = np.unique(np.concatenate(list(choice.holdings.values())))
            chosen = chosen[np.argsort(-choice.forecast[chosen], kind="stable")]
        places = np.zeros(len(sizes), dtype=np.intp)
        places[chosen] = np.arange(len(chosen))
        keys = [state.keys[index] for index in chosen.tolist()]
        return Plan(
            state.serial,
            keys,
            sizes[chosen].astype(np.int64).tolist(),
            [state.recipes.get(key, "") for key in keys],
            {fap: places[indexes].tolist() for fap, indexes in choice.holdings.items()},
            error,
            choice.game,
        )

    @abstractmethod
    def _choose(self, step: Round) -> Choice: ...

    def _column(self, name: str, rows: int = 1) -> Array:
        """An array with a column for each object. Those of new objects are zero."""
        count = len(self._state.keys)
        array = self._state.columns.get(name)
        if array is None or array.shape[1] < count:
            grown = self._state.columns[name] = np.zeros((rows, count))
            if array is not None:
                grown[:, : array.shape[1]] = array
        return self._state.columns[name]

    def _long_run(self) -> Array:
        """Each object's share of the requests of the last few dozen slots."""
        return shares(self._column("counts")[0])

    def _take_in(self, slot: Slot) -> Array:
        state, index = self._state, self._index
        if len(index) > self.setup.max_contents:
            self._trim()
            index = self._index
        known = len(index)
        asked = np.fromiter(map(index.get, slot.places, repeat(-1)), np.intp, len(slot.places))
        new = np.flatnonzero(asked < 0)
        asked[new] = known + np.arange(len(new))
        for place in new.tolist():
            state.keys.append(key := slot.latest[place].key)
            index[key] = len(index)
        for key in state.recipes.keys() & slot.places.keys():
            del state.recipes[key]
        state.recipes |= slot.recipes
        self._column("sizes")[0, asked] = slot.sizes
        self._column("lots")[0, known:] = [lot(key) for key in state.keys[known:]]
        counts = np.zeros(len(index))
        counts[asked] = slot.totals
        totals = self._column("counts")[0]
        totals[:] = _FADING * totals + counts
        return counts

    def _trim(self) -> None:
        state, most = self._state, self.setup.max_contents * 9 // 10
        kept = np.sort(np.argsort(-self._column("counts")[0], kind="stable")[:most])
        for name, array in state.columns.items():
            state.columns[name] = self._column(name, len(array))[:, kept]
        state.keys = [state.keys[index] for index in kept.tolist()]
        self._index = {key: n for n, key in enumerate(state.keys)}
        state.recipes = {key: each for key, each in state.recipes.items() if key in self._index}


def lot(key: str) -> float:
    """Uniform on [0, 1), and always the same for one key."""
    return zlib.crc32(key.encode(errors="replace")) * 0x9E3779B1 % 2**32 / 2**32

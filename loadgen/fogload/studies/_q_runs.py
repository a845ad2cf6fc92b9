"""One F-AP under the hidden Markov model. Every method chooses after a slot, for the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fogcache.policy._queues import Lru
from fogcache.policy.planning._agents import QVfa, TabularQ, table_shape
from fogcache.policy.planning._choosing import Array, Indexes
from fogload._markov import REQUESTS_A_SLOT, Model

HEAD_START = "Q-VFA, head start"
METHODS = ("Q-learning", "LFU", "LRU", "Q-VFA", HEAD_START, "last slot's best", "chain oracle")
BLOCK = 100  # slots


@dataclass(frozen=True, slots=True)
class Scenario:
    seed: int = 1
    slots: int = 20_000
    files: int = 20
    room: int = 5
    states: tuple[int, int] = (4, 5)


@dataclass(frozen=True, slots=True)
class Run:
    """`changes` is the norm of the change in what an agent has learned, over each block."""

    hit_rates: Array
    changes: list[float]


def run(scenario: Scenario, methods: Sequence[str]) -> dict[str, Run]:
    world = _World(scenario)
    return {name: world.lru() if name == "LRU" else world.plan(name) for name in methods}


class _World:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._model = Model(np.random.default_rng(scenario.seed), scenario.files, scenario.states)
        self._slots = self._model.run(scenario.slots)
        counts = [np.bincount(row, minlength=scenario.files) for row in self._slots.requests]
        self._shares = np.array(counts) / REQUESTS_A_SLOT

    def lru(self) -> Run:
        keys: list[Any] = self._slots.requests.ravel().tolist()
        hits = np.frombuffer(Lru(self._scenario.room).play(keys, [1] * len(keys)), dtype=np.bool_)
        return Run(hits.reshape(-1, REQUESTS_A_SLOT).mean(axis=1), [])

    def plan(self, name: str) -> Run:
        choose, learned = self._method(name)
        rates, changes, before = np.zeros(len(self._shares)), [], learned.copy()
        for slot in range(1, len(rates)):
            rates[slot] = self._shares[slot, choose(slot - 1)].sum()
            if (slot + 1) % BLOCK == 0:
                changes.append(float(np.linalg.norm(learned - before)))
                before = learned.copy()
        return Run(rates, changes)

    def _method(self, name: str) -> tuple[Callable[[int], Indexes], Array]:
        scenario, slots, shares, room = (
            self._scenario,
            self._slots,
            self._shares,
            self._scenario.room,
        )
        dice = np.random.default_rng([scenario.seed, 1])
        if name == "Q-learning":  # it is told the true state
            states = slots.popular * scenario.states[1] + slots.preferring
            shape = table_shape(scenario.states[0] * scenario.states[1], scenario.files, room)
            tabular = TabularQ(np.zeros(shape), np.zeros(3))
            return lambda t: tabular.step(states[t], shares[t], room, dice), tabular.table
        if name in ("Q-VFA", HEAD_START):
            agent = QVfa(np.zeros((QVfa.ROWS, scenario.files)), np.zeros(3), name == HEAD_START)
            tastes, ones = self._model.preferences[slots.preferring], np.ones(scenario.files)
            return lambda t: agent.step(shares[t], tastes[t], ones, room, dice), agent.columns[:2]
        scores = shares.cumsum(axis=0) if name == "LFU" else shares
        if name == "chain oracle":
            scores = self._model.next_profiles()[slots.popular, slots.preferring]
        caches = np.argsort(-scores, axis=1, kind="stable")[:, :room]
        return lambda t: caches[t], np.zeros(1)

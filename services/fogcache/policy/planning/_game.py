"""Wang et al., Algorithm 2: F-APs take turns to cache what no other offers to their users."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fogcache.policy.planning._choosing import best

Holdings = dict[str, list[int]]

_RESTARTS = 4
_MAX_SWEEPS = 50
_LEAST_GAIN = 1e-9


@dataclass(slots=True)
class Group:
    """The users whom exactly these F-APs cover, and their summed demand for each object."""

    faps: list[str]
    demand: list[float]


@dataclass(slots=True)
class Game:
    rooms: dict[str, int]
    weights: list[int]
    groups: list[Group]

    def view(self, fap: str) -> "Game":
        """All that one F-AP needs to know: its own room, and its own users."""
        groups = [group for group in self.groups if fap in group.faps]
        return Game({fap: self.rooms[fap]}, self.weights, groups)

    def served(self, holdings: Holdings) -> float:
        """The objective of problem 2."""
        return sum(
            group.demand[index]
            for group in self.groups
            for index in sorted(set().union(*(holdings[fap] for fap in group.faps)))
        )


class Player:
    """One F-AP's side. Its `neighbours` are the F-APs with which it shares a user."""

    def __init__(self, view: Game) -> None:
        [(self._name, self._room)] = view.rooms.items()
        self.choice: list[int] = []
        self.neighbours = sorted({fap for each in view.groups for fap in each.faps} - {self._name})
        self._weights = np.array(view.weights, dtype=np.float64)
        self._groups = [(group.faps, np.array(group.demand)) for group in view.groups]

    def respond(self, others: Mapping[str, list[int]]) -> list[int]:
        """It moves only for a strict gain. Line 12, which moves regardless, would never settle."""
        gains = np.zeros(len(self._weights))
        for faps, demand in self._groups:
            unserved = demand.copy()
            unserved[[index for fap in faps if fap != self._name for index in others[fap]]] = 0
            gains += unserved
        response = best(gains / self._weights, self._weights, self._room)
        if gains[response].sum() > gains[self.choice].sum() + _LEAST_GAIN:
            self.choice = sorted(response.tolist())
        return self.choice


class Turn(NamedTuple):
    """The F-AP is to take `start` as its choice or, without one, to respond to its neighbours."""

    fap: str
    start: list[int] | None = None


def turns(
    game: Game, current: Holdings, restarts: int = _RESTARTS
) -> Generator[Turn, list[int], Holdings]:
    """Yields turns, is sent each F-AP's choice, and returns the best equilibrium that it met.

    F-APs move one at a time, since moves made together can cycle. The first attempt starts from
    `current`, so that little has to move. An equilibrium is only a local optimum, so the others
    start from nothing, in other orders.
    """
    dice, faps = np.random.default_rng(0), sorted(game.rooms)
    kept, most = {}, -1.0
    for attempt in range(1 + restarts):
        holdings: Holdings = {}
        for fap in faps:
            start = [] if attempt else current.get(fap, [])
            fits = sum(game.weights[index] for index in start) <= game.rooms[fap]
            holdings[fap] = yield Turn(fap, start if fits else [])
        # Each restart is led by another F-AP.
        leader = faps[attempt % len(faps)]
        order = [leader, *(faps[n] for n in dice.permutation(len(faps)) if faps[n] != leader)]
        for _ in range(_MAX_SWEEPS):
            before = dict(holdings)
            for fap in order:
                holdings[fap] = yield Turn(fap)
            if holdings == before:
                break
        if (served := game.served(holdings)) > most + _LEAST_GAIN:
            kept, most = holdings, served
    return kept


def play_alone(game: Game, current: Holdings, restarts: int = _RESTARTS) -> Holdings:
    """The whole game in one process."""
    players = {fap: Player(game.view(fap)) for fap in game.rooms}
    script = turns(game, current, restarts)
    turn = next(script)
    while True:
        player = players[turn.fap]
        if turn.start is None:
            player.respond({fap: players[fap].choice for fap in player.neighbours})
        else:
            player.choice = turn.start
        try:
            turn = script.send(player.choice)
        except StopIteration as end:
            holdings: Holdings = end.value
            return holdings

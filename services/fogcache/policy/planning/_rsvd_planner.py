"""The `rsvd` planner: it estimates each user's demand, and sets up the F-APs' game over it."""

import math
from collections import Counter, OrderedDict, defaultdict

import numpy as np

from fogcache.policy.planning._choosing import Array, Indexes, best
from fogcache.policy.planning._game import Game, Group
from fogcache.policy.planning._planner import Choice, Planner, PlannerSetup, Rating, Round, State
from fogcache.policy.planning._rsvd import RANK, TRANSFER, Entries, Rsvd, fresh_rows, softmax

_MAX_REMEMBERED = 50_000  # pairs of a user and an object
_LEAST_REHEARSED = 1000
_EPOCHS = 2
_MAX_CELLS = 2**22  # of the users × candidates matrix
_FADING = 0.8  # of each F-AP's users' activity, each slot


class RsvdPlanner(Planner):
    """A cell's value is log(1 + requests), and a user's demand is popularity × exp(estimate).

    Requests give no negative, so each observed cell brings a drawn one, of value 0.
    """

    def __init__(self, setup: PlannerSetup) -> None:
        super().__init__(setup)
        self._users: OrderedDict[str, Array] = OrderedDict()
        self._seen: OrderedDict[tuple[str, str], float] = OrderedDict()
        self._active: dict[tuple[str, ...], float] = {}  # by the F-APs that cover the users

    def save(self) -> State:
        self._state.notes = {
            "users": list(self._users),
            "seen": [[*pair, count] for pair, count in self._seen.items()],
            "active": list(self._active.items()),
        }
        self._state.tables = {"users": np.array(list(self._users.values())).reshape(-1, 1 + RANK)}
        return self._state

    def restore(self, state: State) -> None:
        super().restore(state)
        self._users = OrderedDict(zip(state.notes["users"], state.tables["users"], strict=True))
        self._seen = OrderedDict(((user, key), count) for user, key, count in state.notes["seen"])
        self._active = {tuple(faps): count for faps, count in state.notes["active"]}

    def forget(self, user: str) -> None:
        self._users.pop(user, None)
        self._seen = OrderedDict(item for item in self._seen.items() if item[0][0] != user)

    def _choose(self, step: Round) -> Choice:
        self._learn(step)
        popularity = self._long_run()
        candidates = best(popularity / step.weights, step.weights, 2 * sum(step.rooms.values()))
        if not len(candidates):
            return Choice(popularity, dict.fromkeys(step.rooms, candidates))
        demands = self._demands(step, candidates, popularity[candidates])
        groups = [Group(list(faps), demand.tolist()) for faps, demand in demands.items()]
        game = Game(step.rooms, step.weights[candidates].astype(np.int64).tolist(), groups)
        forecast = popularity.copy()
        if (total := sum(demands.values(), np.zeros(len(candidates)))).any():
            forecast[candidates] = total * popularity[candidates].sum() / total.sum()
        return Choice(forecast, {}, candidates, game)

    def _demands(
        self, step: Round, candidates: Indexes, popularity: Array
    ) -> dict[tuple[str, ...], Array]:
        """The slot's busiest users have their own tastes. The rest are average."""
        asked: Counter[tuple[str, str]] = Counter()
        for (fap, user, _), count in step.slot.counts.items():
            asked[user, fap] += count
        active: defaultdict[tuple[str, ...], float] = defaultdict(float)
        for faps, activity in self._active.items():
            if activity > 0.01 and set(faps) <= step.rooms.keys():
                active[faps] = _FADING * activity
        covering = {pair: tuple(self.setup.coverage.covering(*pair, step.rooms)) for pair in asked}
        for pair, count in asked.items():
            active[covering[pair]] += count
        self._active = {faps: count for faps, count in active.items() if faps}

        average = popularity / popularity.sum()
        demands = {faps: count * average for faps, count in self._active.items()}
        busiest = asked.most_common(max(_MAX_CELLS // len(candidates), 8))
        if known := [(pair, n) for pair, n in busiest if pair[0] in self._users and covering[pair]]:
            users = np.array([self._users[user] for (user, _), _ in known])
            model = Rsvd(users, self._column("factors", 1 + RANK)[:, candidates].T)
            tastes = softmax(model.estimate() + np.log(np.maximum(average, 1e-300)))
            for (pair, count), taste in zip(known, tastes, strict=True):
                demands[covering[pair]] += count * (taste - average)
        return demands

    def _learn(self, step: Round) -> None:
        """A few epochs on the slot's cells, and on samples of earlier ones and of the source."""
        fresh = {}
        for (_, user, key), count in step.slot.counts.items():
            if user:
                fresh[user, key] = self._seen[user, key] = self._seen.pop((user, key), 0) + count
        while len(self._seen) > _MAX_REMEMBERED:
            self._seen.popitem(last=False)
        most, pairs = max(len(fresh), _LEAST_REHEARSED), list(self._seen)
        fresh |= {pairs[n]: self._seen[pairs[n]] for n in _sample(len(pairs), most, step)}
        target = self._known([(*pair, count) for pair, count in fresh.items()])
        source = self.setup.source
        source = self._known([source[n] for n in _sample(len(source), 2 * most, step)])
        if not (cells := target + source):
            return

        values = np.array([math.log1p(count) for _, _, count in cells])
        if target and values[len(target) :].any():  # stars and counts are on different scales
            values[len(target) :] *= values[: len(target)].mean() / values[len(target) :].mean()
        trust = np.where(np.arange(len(cells)) < len(target), 1.0, TRANSFER)
        names = {name: n for n, name in enumerate(dict.fromkeys(user for user, _, _ in cells))}
        users = np.array([names[user] for user, _, _ in cells])
        drawn = step.dice.integers(len(step.counts), size=len(cells))
        objects = np.concatenate([[self._index[key] for _, key, _ in cells], drawn])
        objects, files = np.unique(objects, return_inverse=True)

        factors, rows = self._column("factors", 1 + RANK), fresh_rows(len(names), step.dice)
        for name, n in names.items():
            rows[n] = self._users.pop(name, rows[n])
        model = Rsvd(rows, factors[:, objects].T.copy())
        values = np.concatenate([values, np.zeros(len(cells))])
        model.fit(Entries(np.tile(users, 2), files, values, np.tile(trust, 2)), step.dice, _EPOCHS)
        factors[:, objects] = model.files.T
        self._users.update((name, rows[n].copy()) for name, n in reversed(names.items()))
        while len(self._users) > self.setup.max_users:
            self._users.popitem(last=False)

    def _known(self, cells: list[Rating]) -> list[Rating]:
        return [cell for cell in cells if cell[1] in self._index]


def _sample(size: int, most: int, step: Round) -> list[int]:
    chosen: list[int] = step.dice.choice(size, min(most, size), replace=False).tolist()
    return chosen

"""The `q-vfa` and `q-learning` planners. Each F-AP's agent sees that F-AP's requests alone."""

from abc import abstractmethod
from collections import Counter, defaultdict

import numpy as np
from scipy.spatial.distance import cdist

from fogcache.policy._features import HASHED, parse_features, url_features, vectorise
from fogcache.policy._questions import url_of
from fogcache.policy.planning._agents import QVfa, TabularQ, kernel, table_shape
from fogcache.policy.planning._choosing import Array, Indexes, shares
from fogcache.policy.planning._planner import Choice, Planner, Round

_TRAITS = 16
_MOST_USERS = 16
_ALPHA = 0.9

# By user: the count of each object.
Requests = dict[str, Counter[int]]


class _QPlanner(Planner):
    def _choose(self, step: Round) -> Choice:
        requests: defaultdict[str, Requests] = defaultdict(lambda: defaultdict(Counter))
        for (fap, user, key), count in step.slot.counts.items():
            requests[fap][user][self._index[key]] += count
        state = self._state
        for arrays in (state.columns, state.tables):  # the agents of F-APs that have left
            for name in [name for name in arrays if " " in name]:
                if state.serial - state.notes.get(name.split()[1], 0) > 1000:
                    del arrays[name]
        holdings = {}
        for fap in step.rooms:
            state.notes[fap] = state.serial
            counts = np.zeros(len(step.counts))
            for asked in requests[fap].values():
                counts[list(asked)] += list(asked.values())
            holdings[fap] = self._act(fap, counts, requests[fap], step)
        return Choice(shares(step.counts), holdings)

    @abstractmethod
    def _act(self, fap: str, counts: Array, requests: Requests, step: Round) -> Indexes: ...


class QVfaPlanner(_QPlanner):
    """A user's characteristics are the mean features of what they asked for in the slot."""

    def _choose(self, step: Round) -> Choice:
        traits = self._column("traits", _TRAITS)
        for request in step.slot.latest:
            url = url_of(request.key)
            features = step.catalogue.get(url) or parse_features(request.declared)
            vector = vectorise(features or url_features(url, request.content_type, request.size))
            traits[:, self._index[request.key]] = vector[:HASHED].reshape(-1, _TRAITS).max(axis=0)
        return super()._choose(step)

    def _act(self, fap: str, counts: Array, requests: Requests, step: Round) -> Indexes:
        columns, room = self._column(f"agent {fap}", QVfa.ROWS), step.rooms[fap]
        held = np.flatnonzero(columns[-1])
        if not requests:  # there is nothing to learn from, and so no reason to move
            return held[step.weights[held].cumsum() <= room]
        traits = self._column("traits", _TRAITS)
        busiest = sorted(requests.values(), key=Counter.total, reverse=True)[:_MOST_USERS]
        users = [traits[:, list(asked)].mean(axis=1) for asked in busiest]
        suits = kernel(cdist(users, traits.T, "cityblock") / _TRAITS, _ALPHA).mean(axis=0)
        scalars = self._state.tables.setdefault(f"scalars {fap}", np.zeros(3))
        agent = QVfa(columns, scalars, head_start=True)
        return agent.step(shares(counts), shares(suits), step.weights, room, step.dice)


class TabularPlanner(_QPlanner):
    """No F-AP sees the chain's true state, so the slot's most requested object stands for it."""

    def _act(self, fap: str, counts: Array, requests: Requests, step: Round) -> Indexes:
        tables, objects, room = self._state.tables, len(counts), step.rooms[fap]
        if objects <= room:
            return np.arange(objects)
        table = np.zeros(table_shape(objects, objects, room))
        if (old := tables.get(f"table {fap} {room}")) is not None:
            if old.shape == table.shape:
                table = old
            elif len(old) < objects:
                table[: old.shape[0], : old.shape[1]] = old
            else:
                del tables[f"last {fap} {room}"]
        tables[f"table {fap} {room}"] = table
        agent = TabularQ(table, tables.setdefault(f"last {fap} {room}", np.zeros(3)))
        return agent.step(int(counts.argmax()), shares(counts), room, step.dice)

"""What tends to follow what, among one user's next few requests."""

from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from fogcache.policy._questions import Request

_TRAIL = 6  # requests
_PATIENCE = 120  # seconds
_MAX_USERS = _MAX_KEYS = 20_000
_MAX_FOLLOWERS = 24
_HALVE_AT = 256
_DOUBT = 2  # requests that nothing followed, assumed of every key


class Follower(NamedTuple):
    """`delay` is how many of the region's requests pass before it comes, when it does."""

    key: str
    chance: float
    delay: float


@dataclass(slots=True)
class _Tally:
    requests: float = 0.0
    followers: dict[str, list[float]] = field(default_factory=dict)  # key: [count, sum of delays]


class _Step(NamedTuple):
    key: str
    second: int
    number: int
    credited: set[str]


class Followers:
    """Only a request in a later second counts: no prefetch could be in time for another."""

    def __init__(self) -> None:
        self._trails: OrderedDict[str, deque[_Step]] = OrderedDict()
        self._tallies: OrderedDict[str, _Tally] = OrderedDict()
        self._number = 0

    def observe(self, request: Request, least_chance: float) -> list[Follower]:
        """Learn from a request, and return what its user is likely to ask for next."""
        self._number += 1
        key, second = request.key, int(request.time)
        trail = self._trails.setdefault(request.user, deque(maxlen=_TRAIL))
        self._trails.move_to_end(request.user)
        for step in trail:
            if 0 < second - step.second <= _PATIENCE and key not in step.credited:
                step.credited.add(key)
                self._credit(step.key, key, self._number - step.number)
        trail.append(_Step(key, second, self._number, {key}))
        tally = self._tallies.setdefault(key, _Tally())
        self._tallies.move_to_end(key)
        tally.requests += 1
        if tally.requests > _HALVE_AT:  # so that it follows a site that changes
            tally.requests /= 2
            tally.followers = {
                name: [n / 2, d / 2] for name, (n, d) in tally.followers.items() if n > 1
            }
        for table, limit in ((self._trails, _MAX_USERS), (self._tallies, _MAX_KEYS)):
            if len(table) > limit:
                table.popitem(last=False)
        enough = least_chance * (tally.requests + _DOUBT)
        return [
            Follower(name, count / (tally.requests + _DOUBT), delays / count)
            for name, (count, delays) in tally.followers.items()
            if count >= enough and all(step.key != name for step in trail)
        ]

    def _credit(self, leader: str, key: str, delay: int) -> None:
        if not (tally := self._tallies.get(leader)):
            return
        followers = tally.followers
        if key not in followers and len(followers) == _MAX_FOLLOWERS:
            del followers[min(followers, key=lambda name: followers[name][0])]
        record = followers.setdefault(key, [0.0, 0.0])
        record[0] += 1
        record[1] += delay

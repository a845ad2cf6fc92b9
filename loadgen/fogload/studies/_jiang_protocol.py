"""Section VI of Jiang et al.: which users make up the region, and when they are in it."""

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

import numpy as np

from fogcache._errors import InputError
from fogload.traces._trace import Access, Trace

CYCLE = 3600
PAPER_DATES = (date(2010, 1, 1), date(2016, 1, 1), date(2016, 10, 17))
_MEAN_STAY = 30 * 86400
_SCORED_SHARE = 0.125  # of the requests, where the paper's dates do not fit the data


@dataclass(slots=True)
class Protocol:
    """`moves` holds, for each mobile user, the times of entering and leaving, in turn."""

    dates: tuple[date, date, date]
    users: list[str]
    moves: dict[str, list[float]]
    training: list[Access]
    scored: list[Access]
    everywhere: list[Access]

    def is_present(self, user: str, time: float) -> bool:
        return user not in self.moves or bisect_right(self.moves[user], time) % 2 == 1

    def present(self, time: float) -> list[str]:
        return [user for user in self.users if self.is_present(user, time)]

    def hour(self, time: float) -> int:
        return int(time - _midnight(self.dates[1])) // CYCLE


class Demand:
    """Real popularity: the share of some users who have yet to ask for a content, and will."""

    def __init__(self, accesses: list[Access]) -> None:
        self._times: defaultdict[str, dict[str, float]] = defaultdict(dict)
        for access in accesses:
            self._times[access.item.url][access.user] = access.time

    def share(self, key: str, users: list[str], time: float) -> float:
        times = self._times[key]
        return sum(times.get(user, -math.inf) >= time for user in users) / max(len(users), 1)


def choose(
    trace: Trace, given: tuple[date | None, ...], users: int, mobile: int, seed: int
) -> Protocol:
    """The users with most requests in the scored period, those with a past coming first."""
    if mobile >= users:
        raise InputError("--mobile must be less than --users")
    first, last = (_day(trace.accesses[index].time) for index in (0, -1))
    defaults = PAPER_DATES
    if not first < PAPER_DATES[1] <= last:
        turn = _day(trace.accesses[int(len(trace.accesses) * (1 - _SCORED_SHARE))].time)
        defaults = (first, turn, last)
    start, split, end = (day or default for day, default in zip(given, defaults, strict=True))
    if not start <= split <= end:
        raise InputError(f"the dates must be in order, but are {start}, {split} and {end}")
    begins, turns, ends = _midnight(start), _midnight(split), _midnight(end + timedelta(1))
    before = [access for access in trace.accesses if begins <= access.time < turns]
    after = [access for access in trace.accesses if turns <= access.time < ends]
    activity, known = Counter(each.user for each in after), {each.user for each in before}
    if len(activity) < users:
        raise InputError(
            f"only {len(activity)} users have requests from {split} to {end}, and --users is "
            f"{users}; the trace runs from {first} to {last}"
        )
    chosen = sorted(activity, key=lambda user: (user not in known, -activity[user]))[:users]

    generator = np.random.default_rng(seed)
    moves = {}
    for index in generator.choice(users, mobile, replace=False):
        times = [turns] if generator.random() < 0.5 else []
        while (time := (times or [turns])[-1] + generator.exponential(_MEAN_STAY)) < ends:
            times.append(math.ceil(time / CYCLE) * CYCLE)  # the F-APs notice at the next cycle
        moves[chosen[index]] = times
    protocol = Protocol((start, split, end), chosen, moves, [], [], after)
    members = set(chosen)
    protocol.training = [each for each in before if each.user in members]
    protocol.scored = [
        each for each in after if each.user in members and protocol.is_present(each.user, each.time)
    ]
    return protocol


def _day(time: float) -> date:
    return datetime.fromtimestamp(time, UTC).date()


def _midnight(day: date) -> float:
    return datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()

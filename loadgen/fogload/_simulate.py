"""The simulator: the live region's policy objects, with dictionaries in place of HTTP and Redis."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fogcache._units import Capacity
from fogcache.policy._audience import Profile
from fogcache.policy._base import AdvisedPolicy, Policy
from fogcache.policy._belady import Belady
from fogcache.policy._features import Features
from fogcache.policy._ftrl import Ftrl
from fogcache.policy._plugin import Plugged
from fogcache.policy._predictor import PREDICTORS, Predictor, Tuning
from fogcache.policy._prefetch import Prefetching
from fogcache.policy._questions import Answer, Question, Request
from fogcache.policy._registry import AUTO, BELADY, Aims, make_policy
from fogload._bodies import CONTENT_TYPE
from fogload._results import Result
from fogload.traces._trace import Access, Trace

_STEP = 4096
_TIMELINE_POINTS = 40

Advance = Callable[[int], None]


@dataclass(frozen=True, slots=True)
class Setup:
    warmup: float = 0.0
    tuning: Tuning = field(default_factory=Tuning)
    aims: Aims = field(default_factory=Aims)


class Learning:
    """The predictor, the learner and the region store. A job ends before the next request."""

    def __init__(self, predictor: Predictor, catalogue: dict[str, Features]) -> None:
        self.retrainings = 0
        self.predictor = predictor
        self._catalogue = catalogue
        self._models: defaultdict[str, Ftrl] = defaultdict(Ftrl)
        self._profiles: defaultdict[str, Profile] = defaultdict(Profile)

    def answer(self, question: Question) -> Answer:
        outcome = self.predictor.answer(question, self._profiles, self._catalogue)
        for user in outcome.departed:
            self._profiles[user.name].history = list(user.history)
        for name, samples in outcome.jobs.items():
            self._models[name].train(samples)
            weights = self._profiles[name].weights = self._models[name].weights()
            self.predictor.trained(name, weights)
            self.retrainings += 1
        return outcome.answer

    def set_present(self, name: str, time: float, present: bool) -> None:
        """An explicit join or leave."""
        if present:
            self.predictor.sight(name, time, self._profiles)
        elif user := self.predictor.audience.get(name):
            self.predictor.audience.leave(user)
            self._profiles[name].history = list(user.history)


def as_request(access: Access) -> Request:
    """What an F-AP would report of it."""
    return Request(access.time, access.user, access.item.url, access.item.size, CONTENT_TYPE)


def simulate(
    trace: Trace, name: str, capacity: Capacity, setup: Setup, advance: Advance = lambda _: None
) -> Result:
    policy: Policy
    if name == BELADY:
        policy = Belady(capacity.amount, trace.objects)
    else:
        policy = make_policy(name, capacity, setup.aims)
    learning = None
    # The predictor advises `auto` only on contents whose features were given.
    if name in PREDICTORS and (name != AUTO or (trace.features and trace.catalogue())):
        learning = Learning(PREDICTORS[name](setup.tuning), trace.catalogue())
    return run(trace, name, policy, capacity, learning, setup.warmup, advance)


def run(
    trace: Trace,
    name: str,
    policy: Policy,
    capacity: Capacity,
    learning: Learning | None,
    warmup: float,
    advance: Advance = lambda _: None,
) -> Result:
    result, warm = Result(name, capacity), trace.warm_count(warmup)
    driver = _Driver(policy, capacity, learning, result)
    by_request = learning or isinstance(policy, Prefetching)
    # Only a plug-in can tell one name from another. For the rest, numbers are quicker keys.
    urls = None
    if isinstance(policy, Plugged):
        urls = np.array([item.url for item in trace.items], dtype=object)
    weights = np.maximum(trace.sizes, 1)
    play = (
        _standard_lru(capacity.amount) if name == "lru" and not capacity.in_bytes else policy.play
    )
    hits = bytearray()
    for begin, end in ((0, warm), (warm, len(trace))):
        driver.start_counting()
        for start in range(begin, end, _STEP):
            objects = trace.objects[start : min(start + _STEP, end)]
            if by_request:
                hits.extend(map(driver.serve, trace.between(start, start + len(objects))))
            else:
                keys: list[Any] = (objects if urls is None else urls[objects]).tolist()
                hits += play(
                    keys, weights[objects].tolist() if capacity.in_bytes else [1] * len(keys)
                )
            advance(len(objects))

    outcomes, sizes = np.frombuffer(hits, dtype=bool), trace.sizes[trace.objects[warm:]]
    result.requests, result.hits = len(sizes), int(outcomes[warm:].sum())
    result.bytes, result.hit_bytes = int(sizes.sum()), int(sizes.sum(where=outcomes[warm:]))
    result.origin_fetches = result.requests - result.hits + result.prefetches
    result.retrainings = learning.retrainings if learning else 0
    parts = np.array_split(outcomes, min(_TIMELINE_POINTS, len(outcomes)))
    result.timeline = [float(part.mean()) for part in parts]
    return result


def _standard_lru(objects: int) -> Callable[[list[str], list[int]], bytearray]:
    """The standard library's LRU is written in C, and reports run LRU at many capacities.

    Each miss draws the next serial number, so a request hit if its number is not a new highest.
    """
    serials, highest = itertools.count(), -1
    serial_of = functools.lru_cache(objects)(functools.partial(next, serials))

    def play(keys: list[str], _: list[int]) -> bytearray:
        nonlocal highest
        drawn = np.fromiter(map(serial_of, keys), np.int64, len(keys))
        before = np.maximum.accumulate(np.concatenate([[highest], drawn]))
        highest = int(before[-1])
        return bytearray(drawn <= before[:-1])

    return play


class _Driver:
    """Does for one request what the head does: consult, decide, prefetch."""

    def __init__(
        self, policy: Policy, capacity: Capacity, learning: Learning | None, result: Result
    ) -> None:
        self._policy = policy
        self._capacity = capacity
        self._learning = learning
        self._result = result
        self._second = 0
        self._arriving: set[str] = set()
        self._wasted_before = 0

    def start_counting(self) -> None:
        result = self._result
        self._wasted_before += result.wasted_bytes
        result.prefetches = result.prefetched_bytes = result.wasted_bytes = 0

    def serve(self, access: Access) -> bool:
        policy, request = self._policy, as_request(access)
        if self._learning and isinstance(policy, AdvisedPolicy):
            policy.hear(self._learning.answer(policy.ask([request])))
        if hit := request.key in policy:
            policy.hit(request.key)
        else:
            policy.miss(request.key, self._capacity.weight(request.size))
        if isinstance(policy, Prefetching):
            if self._second != (second := int(request.time)):
                self._second, self._arriving = second, set()
            hit &= request.key not in self._arriving  # a prefetch takes until the next second
            self._prefetch(policy, request)
        return hit

    def _prefetch(self, policy: Prefetching, request: Request) -> None:
        for wish in policy.wishes(request, recipe=""):
            self._result.prefetches += 1
            self._result.prefetched_bytes += wish.size
            self._arriving.add(wish.key)
            policy.prefetched(wish.key, self._capacity.weight(wish.size))
        self._result.wasted_bytes = policy.wasted_bytes - self._wasted_before

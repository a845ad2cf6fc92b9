"""The simulator: the live region's policy objects, with dictionaries in place of HTTP and Redis."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fogcache._errors import InputError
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
from fogcache.policy.planning._planner import PlannerSetup
from fogcache.policy.planning._plans import PLANNERS, Q_LEARNING, RSVD
from fogload._bodies import CONTENT_TYPE
from fogload._progress import note
from fogload._results import Result
from fogload.traces._trace import Access, Trace

_STEP = 4096
_TIMELINE_POINTS = 40

Advance = Callable[[int], None]
Serve = Callable[[int, int], bytearray]  # from a run of the trace to a 1 for each hit


@dataclass(frozen=True, slots=True)
class Setup:
    warmup: float = 0.0
    tuning: Tuning = field(default_factory=Tuning)
    aims: Aims = field(default_factory=Aims)
    planner: PlannerSetup = field(default_factory=PlannerSetup)
    faps: int = 3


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


def check_planner(
    name: str, capacity: Capacity, faps: int, trace: Trace, setup: PlannerSetup
) -> None:
    """Say what a planner would find out only after a long run, or never."""
    if name == Q_LEARNING:
        from fogcache.policy.planning._registry import check_table

        check_table(capacity, faps, len(trace.names))
    if name != RSVD:
        return
    mapped, known = setup.coverage.mapped, {f"fap-{n}" for n in range(1, faps + 1)}
    if strangers := sorted(set().union(*mapped.values()) - known):
        raise InputError(f"the map places {strangers[0]}, but the F-APs are fap-1 to fap-{faps}")
    if mapped and mapped.keys().isdisjoint(trace.user_names):
        note("the map places none of the trace's users")
    if setup.source and {item.url for item in trace.items}.isdisjoint(r[1] for r in setup.source):
        note("the source rates none of the trace's contents")


def simulate(
    trace: Trace, name: str, capacity: Capacity, setup: Setup, advance: Advance = lambda _: None
) -> Result:
    if name in PLANNERS:
        from fogload._planned import PlannedRegion

        result = Result(name, capacity)
        region = PlannedRegion(trace, capacity, setup.faps, setup.planner, result)
        return _score(
            trace,
            result,
            region.start_counting,
            _one_by_one(trace, region.serve),
            setup.warmup,
            advance,
        )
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
    result = Result(name, capacity)
    driver = _Driver(policy, capacity, learning, result)
    # Only a plug-in can tell one name from another. For the rest, numbers are quicker keys.
    urls = None
    if isinstance(policy, Plugged):
        urls = np.array([item.url for item in trace.items], dtype=object)
    weights = np.maximum(trace.sizes, 1)
    play = (
        _standard_lru(capacity.amount) if name == "lru" and not capacity.in_bytes else policy.play
    )

    def at_once(start: int, stop: int) -> bytearray:
        objects = trace.objects[start:stop]
        keys: list[Any] = (objects if urls is None else urls[objects]).tolist()
        return play(keys, weights[objects].tolist() if capacity.in_bytes else [1] * len(keys))

    by_request = learning or isinstance(policy, Prefetching)
    serve = _one_by_one(trace, driver.serve) if by_request else at_once
    _score(trace, result, driver.start_counting, serve, warmup, advance)
    result.retrainings = learning.retrainings if learning else 0
    return result


def _one_by_one(trace: Trace, serve: Callable[[Access, Request], bool]) -> Serve:
    return lambda *span: bytearray(serve(each, as_request(each)) for each in trace.between(*span))


def _score(
    trace: Trace,
    result: Result,
    start_counting: Callable[[], None],
    serve: Serve,
    warmup: float,
    advance: Advance,
) -> Result:
    hits, warm = bytearray(), trace.warm_count(warmup)
    for begin, end in ((0, warm), (warm, len(trace))):
        start_counting()
        for start in range(begin, end, _STEP):
            hits += serve(start, min(start + _STEP, end))
            advance(len(hits) - start)

    outcomes, sizes = np.frombuffer(hits, dtype=bool), trace.sizes[trace.objects[warm:]]
    result.requests, result.hits = len(sizes), int(outcomes[warm:].sum())
    result.bytes, result.hit_bytes = int(sizes.sum()), int(sizes.sum(where=outcomes[warm:]))
    result.origin_fetches = result.requests - result.hits + result.prefetches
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

    def serve(self, _: Access, request: Request) -> bool:
        policy = self._policy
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

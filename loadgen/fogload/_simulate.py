"""The simulator: the live region's policy objects, with dictionaries in place of HTTP and Redis."""

from collections import defaultdict
from collections.abc import Callable

from fogcache._units import Capacity
from fogcache.policy._audience import Profile
from fogcache.policy._base import Policy
from fogcache.policy._belady import Belady
from fogcache.policy._features import Features
from fogcache.policy._ftrl import Ftrl
from fogcache.policy._learned import LearnedPolicy
from fogcache.policy._predictor import PREDICTORS, Predictor, Tuning
from fogcache.policy._questions import Answer, Question, Request
from fogcache.policy._registry import BELADY, POLICIES
from fogload._bodies import CONTENT_TYPE
from fogload._results import Result
from fogload.traces._trace import Access, Trace

_PROGRESS_STEP = 1000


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
    trace: Trace,
    name: str,
    capacity: Capacity,
    *,
    warmup: float = 0.0,
    tuning: Tuning | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> Result:
    policy: Policy
    if name == BELADY:
        policy = Belady(capacity.amount, [access.item.url for access in trace.accesses])
    else:
        policy = POLICIES[name](capacity.amount)
    learning = None
    if isinstance(policy, LearnedPolicy):
        learning = Learning(PREDICTORS[name](tuning or Tuning()), trace.catalogue())
    return run(trace, name, policy, capacity, learning, warmup=warmup, advance=advance)


def run(
    trace: Trace,
    name: str,
    policy: Policy,
    capacity: Capacity,
    learning: Learning | None,
    *,
    warmup: float,
    advance: Callable[[int], None] = lambda _: None,
) -> Result:
    result = Result(name, capacity)
    warm = trace.warm_count(warmup)
    for index, access in enumerate(trace.accesses):
        item = access.item
        if learning and isinstance(policy, LearnedPolicy):
            policy.hear(learning.answer(policy.ask([as_request(access)])))
        hit = item.url in policy
        if hit:
            policy.hit(item.url)
        else:
            policy.miss(item.url, capacity.weight(item.size))
        if index >= warm:
            result.count(item.size, hit)
        if (index + 1) % _PROGRESS_STEP == 0:
            advance(_PROGRESS_STEP)
    advance(len(trace.accesses) % _PROGRESS_STEP)
    result.origin_fetches = result.requests - result.hits
    result.retrainings = learning.retrainings if learning else 0
    return result

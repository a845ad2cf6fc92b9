"""The policies of the study, and `preference` with each repair left out, under the protocol."""

import copy
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from fogcache._units import Capacity
from fogcache.policy._base import Policy
from fogcache.policy._features import Features, Vector
from fogcache.policy._learned import Jiang, LearnedPolicy, Preference
from fogcache.policy._library import Content
from fogcache.policy._predictor import Predictor, PrintedPredictor, RepairedPredictor, Tuning
from fogcache.policy._questions import Answer, Question
from fogcache.policy._regional import RegionalModel
from fogcache.policy._registry import POLICIES
from fogload._simulate import Learning, as_request, run
from fogload.studies._jiang_protocol import Protocol
from fogload.traces._trace import Access, Trace

OPTIMAL = "optimal"


class _Untaught(RegionalModel):
    def step(self, gradient: Vector) -> None:
        pass


class _WithoutRegional(RepairedPredictor):
    bound = None

    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning)
        self.regional = _Untaught()


class _WithoutCounts(RepairedPredictor):
    def _counts(self, contents: list[Content]) -> list[float]:
        return [0.0] * len(contents)


class _WithFirstRequests(RepairedPredictor):
    skips_first_requests = False


class _WithBias(RepairedPredictor):
    sampling_bias = 0.0


class _WithoutUsers(RepairedPredictor):
    bound = 0.0


# A plain LearnedPolicy keeps the score that a content had at admission.
VARIANTS: dict[str, tuple[type[LearnedPolicy], type[Predictor]]] = {
    "jiang": (Jiang, PrintedPredictor),
    "preference": (Preference, RepairedPredictor),
    "without 1: renewed scores": (LearnedPolicy, RepairedPredictor),
    "without 2: regional model": (Preference, _WithoutRegional),
    "without 3: request count": (Preference, _WithoutCounts),
    "without 4: skipping first requests": (Preference, _WithFirstRequests),
    "without 5: bias correction": (Preference, _WithBias),
    "without the per-user part": (Preference, _WithoutUsers),
}


@dataclass(slots=True)
class Run:
    """For each scored request: whether it hit, its predicted popularity, and `watched`'s."""

    hits: list[bool] = field(default_factory=list)
    predicted: list[float] = field(default_factory=list)
    watched: list[float] = field(default_factory=list)

    @property
    def hit_ratio(self) -> float:
        return sum(self.hits) / len(self.hits)


def run_learned(
    protocol: Protocol, catalogue: dict[str, Features], name: str, sizes: list[int], watched: str
) -> dict[int, Run]:
    """The first period trains the models. Each cache then starts empty, as in the paper."""
    kind, predictor = VARIANTS[name]
    trained = Learning(predictor(Tuning(presence=math.inf)), catalogue)
    for access in protocol.training:
        trained.answer(Question([as_request(access)], [], 0))
    runs = {}
    for size in sizes:
        learning, policy = copy.deepcopy(trained), kind(size)
        result = runs[size] = Run()
        for access in _with_presence(protocol, learning):
            answer = learning.answer(policy.ask([as_request(access)]))
            policy.hear(answer)
            result.hits.append(_serve(policy, access))
            result.predicted.append(answer.popularity[access.item.url])
            result.watched.append(learning.predictor.popularity([watched])[watched])
    return runs


def run_unlearned(protocol: Protocol, name: str, size: int) -> Run:
    """The optimal policy is Algorithm 1 with each content's real number of requests to come."""
    if name != OPTIMAL:
        classic = POLICIES[name](size)
        return Run([_serve(classic, access) for access in protocol.scored])
    policy, result = Preference(size), Run()
    to_come = Counter(access.item.url for access in protocol.scored)
    for access in protocol.scored:
        to_come[access.item.url] -= 1
        policy.hear(Answer({access.item.url: to_come[access.item.url]}, 1))
        result.hits.append(_serve(policy, access))
    return result


def run_whole_trace(trace: Trace, name: str, size: int) -> float:
    """All users, with the second half scored."""
    kind, predictor = VARIANTS[name]
    learning = Learning(predictor(Tuning()), trace.catalogue())
    return run(trace, name, kind(size), Capacity(size), learning, warmup=0.5).hit_ratio


def _with_presence(protocol: Protocol, learning: Learning) -> Iterator[Access]:
    """The scored requests, with the user set brought up to date in each monitoring cycle."""
    hour = None
    for access in protocol.scored:
        if hour != (hour := protocol.hour(access.time)):
            for user in protocol.users:
                learning.set_present(user, access.time, protocol.is_present(user, access.time))
        yield access


def _serve(policy: Policy, access: Access) -> bool:
    if hit := access.item.url in policy:
        policy.hit(access.item.url)
    else:
        policy.miss(access.item.url, 1)
    return hit

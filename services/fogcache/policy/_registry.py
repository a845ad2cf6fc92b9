"""Policies by name: the built-in ones, and those that other packages plug in."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points

from fogcache._errors import InputError
from fogcache._units import Capacity
from fogcache.policy._auto import Auto
from fogcache.policy._base import AdvisedPolicy, Policy
from fogcache.policy._learned import Jiang, Preference
from fogcache.policy._lfu import Lfu
from fogcache.policy._plugin import EvictionPolicy, Plugged
from fogcache.policy._prefetch import DEFAULT_BUDGET, Prefetching
from fogcache.policy._queues import Fifo, Lru
from fogcache.policy._s3fifo import S3Fifo
from fogcache.policy._shadows import Label, Shadows
from fogcache.policy._sieve import Sieve
from fogcache.policy.planning._plans import PLANNERS, Placed

AUTO = DEFAULT_POLICY = "auto"
BELADY = "belady"

POLICIES: dict[str, type[Policy]] = {
    "fifo": Fifo,
    "lru": Lru,
    "lfu": Lfu,
    "sieve": Sieve,
    "s3fifo": S3Fifo,
    "jiang": Jiang,
    "preference": Preference,
    AUTO: Auto,
}


@dataclass(frozen=True, slots=True)
class Aims:
    """What only `auto` can be asked for."""

    by_bytes: bool = False
    prefetch: bool = False
    budget: float = DEFAULT_BUDGET


def check_policy(name: str, *, simulated: bool = False) -> str:
    """Return the registered spelling of `name`, or say what could be chosen."""
    name = name.strip().lower()
    if name == BELADY and not simulated:
        raise InputError("belady needs the future, so it runs only in `fogload simulate`")
    if name not in (*POLICIES, *PLANNERS, BELADY):
        if name not in _plugins():
            names = [*POLICIES, *[BELADY] * simulated, *PLANNERS, *_plugins()]
            raise InputError(f"unknown policy {name!r}; choose from {', '.join(names)}")
        _load(name)
    return name


def make_policy(name: str, capacity: Capacity, aims: Aims) -> Policy:
    if name in PLANNERS:
        return Placed(capacity.amount)
    if name == AUTO and aims.prefetch:
        return Prefetching(
            capacity.amount, budget=aims.budget, in_bytes=capacity.in_bytes, by_bytes=aims.by_bytes
        )
    return _maker(name, aims)(capacity.amount)


def make_shadows(name: str, capacity: Capacity, aims: Aims) -> Shadows:
    """Four classic policies, and at half and twice the capacity, two of them and the live one.

    What cannot run without the predictor has no shadows of its own.
    """
    labels: list[Label] = [(rival, 1.0) for rival in ("lru", "s3fifo", "sieve", "lfu")]
    own = [name] if name == AUTO or not (is_learned(name) or name in PLANNERS) else []
    labels += [(each, scale) for each in ("lru", "s3fifo", *own) for scale in (0.5, 2.0)]
    return Shadows(capacity.amount, {label: _maker(label[0], aims) for label in labels})


def is_learned(name: str) -> bool:
    return name in POLICIES and issubclass(POLICIES[name], AdvisedPolicy)


def _maker(name: str, aims: Aims) -> Callable[[int], Policy]:
    if name == AUTO:
        return partial(Auto, by_bytes=aims.by_bytes)
    return POLICIES.get(name) or partial(Plugged, _load(name))


@cache
def _plugins() -> dict[str, EntryPoint]:
    found = entry_points(group="fogcache.policies")
    return {
        each.name.lower(): each for each in found if re.fullmatch(r"[A-Za-z][\w.-]*", each.name)
    }


def _load(name: str) -> type[EvictionPolicy]:
    try:
        kind = _plugins()[name].load()
    except Exception as error:
        raise InputError(f"the policy {name!r} cannot be loaded: {error!r}") from error
    if not (isinstance(kind, type) and issubclass(kind, EvictionPolicy)):
        raise InputError(f"the policy {name!r} is not a subclass of fogcache.policy.EvictionPolicy")
    return kind

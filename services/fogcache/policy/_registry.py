"""Policies by name."""

from fogcache._errors import InputError
from fogcache.policy._base import Policy
from fogcache.policy._learned import Jiang, LearnedPolicy, Preference
from fogcache.policy._lfu import Lfu
from fogcache.policy._queues import Fifo, Lru
from fogcache.policy._s3fifo import S3Fifo
from fogcache.policy._sieve import Sieve

DEFAULT_POLICY = "preference"
BELADY = "belady"

POLICIES: dict[str, type[Policy]] = {
    "fifo": Fifo,
    "lru": Lru,
    "lfu": Lfu,
    "sieve": Sieve,
    "s3fifo": S3Fifo,
    "jiang": Jiang,
    "preference": Preference,
}


def check_policy(name: str, *, simulated: bool = False) -> str:
    """Return the registered spelling of `name`, or say what could be chosen."""
    names = [*POLICIES, BELADY] if simulated else list(POLICIES)
    name = name.strip().lower()
    if name in names:
        return name
    if name == BELADY:
        raise InputError("belady needs the future, so it runs only in `fogload simulate`")
    raise InputError(f"unknown policy {name!r}; choose from {', '.join(names)}")


def is_learned(name: str) -> bool:
    return name in POLICIES and issubclass(POLICIES[name], LearnedPolicy)

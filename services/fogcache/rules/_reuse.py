"""Whether a stored response may answer a request (RFC 9111 sections 4 and 5.2.1, and RFC 5861)."""

import math
from enum import Enum, auto

from fogcache.rules._dates import parse_seconds
from fogcache.rules._directives import Directives
from fogcache.rules._storing import Freshness

ERROR_STATUSES = frozenset({500, 502, 503, 504})


class Reuse(Enum):
    FRESH = auto()
    STALE = auto()  # the client said that it accepts this
    STALE_WHILE_REVALIDATING = auto()
    VALIDATE = auto()


def reuse(wants: Directives, freshness: Freshness, now: float) -> Reuse:
    age = freshness.age(now)
    left = freshness.lifetime - age
    if "no-cache" in wants:
        return Reuse.VALIDATE
    if (max_age := parse_seconds(wants.get("max-age"))) is not None and age >= max_age:
        return Reuse.VALIDATE
    if (min_fresh := parse_seconds(wants.get("min-fresh"))) is not None and left < min_fresh:
        return Reuse.VALIDATE
    if left > 0:
        return Reuse.FRESH
    if freshness.strict:
        return Reuse.VALIDATE
    if "max-stale" in wants:
        limit = math.inf if wants["max-stale"] is None else parse_seconds(wants["max-stale"]) or 0
        return Reuse.STALE if -left < limit else Reuse.VALIDATE
    # With max-age and no max-stale, the client does not wish for a stale response.
    if max_age is None and -left < freshness.while_revalidate:
        return Reuse.STALE_WHILE_REVALIDATING
    return Reuse.VALIDATE


def may_replace_error(wants: Directives, freshness: Freshness, now: float) -> bool:
    """RFC 5861 section 4. Either the response or the request may open the window."""
    window = max(freshness.if_error, parse_seconds(wants.get("stale-if-error")) or 0)
    overdue = freshness.age(now) - freshness.lifetime
    return not freshness.strict and window > 0 and overdue < window

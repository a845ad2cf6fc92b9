"""Whether a shared cache may store a response, and for how long (RFC 9111 sections 3 and 4.2)."""

import re
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime
from enum import StrEnum

from fogcache.rules._headers import Headers, combined, tokens

_DIRECTIVE = re.compile(r'([^\s,="]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')
_MAX_SECONDS = 2**31  # section 1.2.2


class Refusal(StrEnum):
    """Why a response is not stored. It is the `detail` in Cache-Status."""

    STATUS = "status"
    NO_STORE = "no-store"
    PRIVATE = "private"
    NO_CACHE = "no-cache"
    AUTHORIZATION = "authorization"
    SET_COOKIE = "set-cookie"
    VARY = "vary"
    NO_LIFETIME = "no-lifetime"
    EXPIRED = "expired"
    TOO_LARGE = "too-large"


@dataclass(frozen=True, slots=True)
class Freshness:
    """`born` is when the response's age was zero, on this cache's clock."""

    born: float
    lifetime: float

    def age(self, now: float) -> float:
        return max(now - self.born, 0.0)

    def is_fresh(self, now: float) -> bool:
        return self.age(now) < self.lifetime


def directives(headers: Headers) -> dict[str, str]:
    """Cache-Control by lower-case name. Of repeats, the first counts (section 4.2.1)."""
    found: dict[str, str] = {}
    for name, quoted, plain in _DIRECTIVE.findall(combined(headers, "cache-control") or ""):
        found.setdefault(name.lower(), quoted or plain)
    return found


def judge(
    request: Headers,
    status: int,
    response: Headers,
    *,
    sent: float,
    received: float,
    default_lifetime: float,
) -> Freshness | Refusal:
    """Judge the response to a GET."""
    control = directives(response)
    if status != 200:
        return Refusal.STATUS
    if "no-store" in control or "no-store" in directives(request):
        return Refusal.NO_STORE
    if "private" in control:
        return Refusal.PRIVATE
    if "no-cache" in control:  # it may be stored, but never reused without revalidation
        return Refusal.NO_CACHE
    if combined(request, "authorization") is not None and not _is_shared(control):
        return Refusal.AUTHORIZATION
    if combined(response, "set-cookie") is not None:
        return Refusal.SET_COOKIE
    if "*" in tokens(response, "vary"):
        return Refusal.VARY

    date = _parse_date(combined(response, "date")) or received
    if (seconds := control.get("s-maxage", control.get("max-age"))) is not None:
        lifetime: float = _parse_seconds(seconds)
    elif (expires := combined(response, "expires")) is not None:
        lifetime = (_parse_date(expires) or date) - date
    elif default_lifetime:
        lifetime = default_lifetime
    else:
        return Refusal.NO_LIFETIME

    # Section 4.2.3. Date counts whole seconds, so its last second proves no age.
    reported = _parse_seconds((combined(response, "age") or "").partition(",")[0].strip())
    age = max(int(received) - date, reported + received - sent)
    freshness = Freshness(received - age, lifetime)
    return freshness if freshness.is_fresh(received) else Refusal.EXPIRED


def may_reuse(request: Headers, stored: Headers, age: float) -> bool:
    """Whether the request accepts a fresh stored response (section 5.2.1)."""
    control = directives(request)
    if "no-cache" in control or ("max-age" in control and age > _parse_seconds(control["max-age"])):
        return False
    # The origin may answer a signed-in user differently, unless it has said otherwise.
    return combined(request, "authorization") is None or _is_shared(directives(stored))


def selectors(request: Headers, response: Headers) -> dict[str, str | None]:
    """The request's values for the fields that the response varies on (section 4.1)."""
    return {name: combined(request, name) for name in tokens(response, "vary")}


def _is_shared(control: dict[str, str]) -> bool:
    """Section 3.5."""
    return not control.keys().isdisjoint(("public", "s-maxage", "must-revalidate"))


def _parse_seconds(text: str) -> int:
    """What is not a number counts as 0, which errs towards stale."""
    if not (text.isascii() and text.isdigit()):
        return 0
    return min(int(text.lstrip("0")[:11] or 0), _MAX_SECONDS)


def _parse_date(text: str | None) -> float | None:
    try:
        moment = parsedate_to_datetime(text or "")
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None

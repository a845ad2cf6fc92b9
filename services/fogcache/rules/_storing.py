"""Whether a shared cache may store a response, and for how long (RFC 9111 sections 3 and 4.2)."""

from dataclasses import dataclass
from enum import StrEnum

from fogcache.rules._dates import parse_date, parse_seconds
from fogcache.rules._directives import Directives, request_directives, response_directives
from fogcache.rules._headers import Fields, Headers, names_in, without

# RFC 9110 section 15.1, less 206: ranges are cut from whole objects.
_HEURISTIC_STATUSES = frozenset({200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501})
_UNDERSTOOD_STATUSES = (
    _HEURISTIC_STATUSES
    | {201, 202, 205, 302, 303, 307, 421, 422, 426}
    | {*range(400, 418), *range(500, 506)}
)
# These answer the request's own conditions or rate, not the resource (and see RFC 6585).
_NEVER_STORED = frozenset({206, 304, 407, 412, 416, 428, 429, 431, 511})
# Besides *, the fields in which the cache itself tells the origin who is asking.
_UNMATCHABLE = frozenset({"*", "forwarded", "x-forwarded-for"})
_HEURISTIC_SHARE = 0.1


class Refusal(StrEnum):
    """Why a response is not stored. It is the `detail` in Cache-Status."""

    STATUS = "status"
    NO_STORE = "no-store"
    PRIVATE = "private"
    AUTHORIZATION = "authorization"
    SET_COOKIE = "set-cookie"
    VARY = "vary"
    NO_LIFETIME = "no-lifetime"
    TOO_LARGE = "too-large"
    NO_ROOM = "no-room"


@dataclass(frozen=True, slots=True)
class Defaults:
    """What the operator allows where the origin is silent, in seconds."""

    lifetime: float = 0.0
    max_heuristic: float = 86400.0
    if_error: float = 0.0


@dataclass(frozen=True, slots=True)
class Freshness:
    """`born` is when the response's age was zero, on this cache's clock.

    A `strict` response is never served stale. A `shared` one may also answer a request that has
    Authorization. The last two are the windows of RFC 5861.
    """

    born: float
    lifetime: float
    strict: bool = False
    shared: bool = False
    while_revalidate: float = 0.0
    if_error: float = 0.0

    def age(self, now: float) -> float:
        return max(now - self.born, 0.0)


def judge(
    request: Fields, status: int, response: Fields, sent: float, received: float, defaults: Defaults
) -> Freshness | Refusal:
    """Judge the response to a GET."""
    control, targeted = response_directives(response)
    shared = not control.keys().isdisjoint(("public", "s-maxage", "must-revalidate"))  # 3.5
    if refusal := _refusal(request, status, response, control, shared):
        return refusal

    date = parse_date(response.get("date"), received) or received
    lifetime = _explicit_lifetime(control, None if targeted else response.get("expires"), date)
    if lifetime is None:
        if status not in _HEURISTIC_STATUSES and "public" not in control:
            return Refusal.NO_LIFETIME
        lifetime = _implicit_lifetime(status, response, date, defaults)
    always_validate = "no-cache" in control and not _withheld(control)
    strict = always_validate or not control.keys().isdisjoint(
        ("must-revalidate", "proxy-revalidate", "s-maxage")
    )
    # Section 4.2.3. Date counts whole seconds, so its last second proves no age.
    reported = parse_seconds(response.get("age", "").partition(",")[0].strip()) or 0
    age = max(int(received) - date, reported + received - sent)
    if_error = parse_seconds(control.get("stale-if-error"))
    freshness = Freshness(
        born=received - age,
        lifetime=0.0 if always_validate else max(lifetime, 0.0),
        strict=strict,
        shared=shared,
        while_revalidate=0 if strict else parse_seconds(control.get("stale-while-revalidate")) or 0,
        if_error=0 if strict else defaults.if_error if if_error is None else if_error,
    )
    # The operator's window alone is no reason to keep a page that may be personal.
    reusable = freshness.lifetime or freshness.while_revalidate or (if_error and not strict)
    if not (reusable or "etag" in response or "last-modified" in response):
        return Refusal.NO_LIFETIME
    return freshness


def stored_headers(headers: Headers, response: Fields) -> Headers:
    """Less the lines that are worked out for each client, and those named by `no-cache="..."`."""
    return without(headers, {"age", "content-length", *_withheld(response_directives(response)[0])})


def tags_of(response: Fields) -> list[str]:
    tags = response.get("surrogate-key", "").split() + response.get("cache-tag", "").split(",")
    return sorted({tag.strip() for tag in tags} - {""})


def _refusal(
    request: Fields, status: int, response: Fields, control: Directives, shared: bool
) -> Refusal | None:
    understood = status in _UNDERSTOOD_STATUSES
    if status in _NEVER_STORED or not 200 <= status < 600:
        return Refusal.STATUS
    if "must-understand" in control:  # section 5.2.2.3: it overrides no-store
        if not understood:
            return Refusal.STATUS
    elif "no-store" in control:
        return Refusal.NO_STORE
    if "no-store" in request_directives(request):
        return Refusal.NO_STORE
    if "private" in control:
        return Refusal.PRIVATE
    if "authorization" in request and not shared:
        return Refusal.AUTHORIZATION
    if "set-cookie" in response and "set-cookie" not in _withheld(control):
        return Refusal.SET_COOKIE
    if not _UNMATCHABLE.isdisjoint(names_in(response.get("vary", ""))):
        return Refusal.VARY
    return None


def _explicit_lifetime(control: Directives, expires: str | None, date: float) -> float | None:
    """Section 4.2.1. What is present but invalid means already stale."""
    for name in ("s-maxage", "max-age"):
        if name in control:
            return parse_seconds(control[name]) or 0
    return None if expires is None else (parse_date(expires, date) or date) - date


def _implicit_lifetime(status: int, response: Fields, date: float, defaults: Defaults) -> float:
    """The operator's default, or else section 4.2.2's share of the time since the last change."""
    if defaults.lifetime and status < 400:
        return defaults.lifetime
    modified = parse_date(response.get("last-modified"), date) or date
    return min((date - modified) * _HEURISTIC_SHARE, defaults.max_heuristic)


def _withheld(control: Directives) -> list[str]:
    """Section 5.2.2.4."""
    return names_in(control.get("no-cache") or "")

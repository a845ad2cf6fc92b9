"""Asking the origin whether a stored response still holds (RFC 9111 sections 3.2 and 4.3)."""

from fogcache.rules._dates import parse_date
from fogcache.rules._headers import Fields, Headers, without

# The request fields that a cache answers itself, from the whole object.
CLIENT_CONDITIONS = frozenset({"if-modified-since", "if-none-match", "if-range", "range"})
# These describe the stored bytes, which a 304 does not replace.
_NOT_UPDATED = frozenset({"content-encoding", "content-length", "content-range"})


def conditions(stored: Fields) -> Headers:
    pairs = (("if-none-match", "etag"), ("if-modified-since", "last-modified"))
    return [(condition, stored[validator]) for condition, validator in pairs if validator in stored]


def confirms(stored: Fields, reply: Fields) -> bool:
    """Whether a 304 is about the stored response (section 4.3.4)."""
    if "etag" in reply and "etag" in stored:
        return opaque_tag(reply["etag"]) == opaque_tag(stored["etag"])
    return "last-modified" not in stored or (
        reply.get("last-modified", stored["last-modified"]) == stored["last-modified"]
    )


def head_confirms(stored: Fields, size: int, reply: Fields) -> bool:
    """Whether a 200 to a HEAD describes the stored response (section 4.3.5)."""
    return reply.get("content-length", str(size)) == str(size) and all(
        reply[name] == stored.get(name) for name in ("etag", "last-modified") if name in reply
    )


def updated(stored: Headers, reply: Headers) -> Headers:
    # A server that compresses weakens the tag of a 200, but often not that of a 304.
    keeps_tag = any(name == "etag" for name, _ in stored)
    news = without(reply, _NOT_UPDATED | {"etag"} if keeps_tag else _NOT_UPDATED)
    return without(stored, {name for name, _ in news}) + news


def strong_validators(stored: Fields, now: float) -> list[str]:
    """Those that promise the very same bytes (RFC 9110 section 8.8), the entity tag first."""
    etag, modified = stored.get("etag", "W/"), stored.get("last-modified", "")
    found = [] if etag.startswith("W/") else [etag]
    changed, date = parse_date(modified, now), parse_date(stored.get("date"), now)
    if changed is not None and date is not None and date - changed >= 1:
        found.append(modified)
    return found


def opaque_tag(etag: str) -> str:
    """What the weak comparison compares."""
    return etag.removeprefix("W/")

"""Vary (RFC 9111 section 4.1): which requests share a stored response."""

import re
from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b

from fogcache.rules._headers import Fields, names_in

_ALIASES = {"x-gzip": "gzip", "x-compress": "compress"}
_SPACE = re.compile(r"[ \t]+")
_LONGEST_REMEMBERED = 256


def varies_on(response: Fields) -> list[str]:
    return sorted(set(names_in(response.get("vary", ""))))


def variant(names: Sequence[str], request: Fields) -> str:
    """A digest of the request's values for `names`. They may be cookies, so they are not kept."""
    if not names:
        return ""
    values = tuple([(name, request.get(name)) for name in names])
    is_short = sum([len(value or "") for _, value in values]) <= _LONGEST_REMEMBERED
    return _remembered(values) if is_short else _digest(values)


def _digest(values: tuple[tuple[str, str | None], ...]) -> str:
    normal = [(name, value and _normalise(name, value)) for name, value in values]
    return blake2b(ascii(normal).encode(), digest_size=16).hexdigest()


_remembered = lru_cache(maxsize=1024)(_digest)


def _normalise(name: str, value: str) -> str:
    """Only changes that cannot alter the meaning. Some origins do read an order into languages."""
    if name not in ("accept-encoding", "accept-language", "accept-charset"):
        return value
    members = []
    for member in filter(None, _SPACE.sub("", value.lower()).split(",")):
        token, _, weight = member.partition(";q=")
        weight = weight.rstrip("0").rstrip(".") if "." in weight else weight
        members.append(_ALIASES.get(token, token) + ("" if weight in ("", "1") else f";q={weight}"))
    return ",".join(members if name == "accept-language" else sorted(set(members)))

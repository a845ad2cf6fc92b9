"""Cache-Control (RFC 9111 section 5.2) and CDN-Cache-Control (RFC 9213), as names and arguments."""

import re
from collections.abc import Mapping
from functools import lru_cache

import http_sf

from fogcache.rules._headers import Fields

# A directive with no argument maps to None.
Directives = Mapping[str, str | None]

_MEMBER = re.compile(r'(?:"(?:[^"\\]|\\.)*+"|[^,])+')
_QUOTED = re.compile(r'"((?:[^"\\]|\\.)*+)"')
_NAME = re.compile(r"[^\s=;]*")
_SECONDS = ("max-age", "s-maxage", "stale-while-revalidate", "stale-if-error")


@lru_cache(maxsize=256)
def parse_directives(value: str) -> Directives:
    """Of repeats the first counts (section 4.2.1), except that the strictest no-cache does."""
    found: dict[str, str | None] = {}
    for member in map(str.strip, _MEMBER.findall(value)):
        name = _NAME.match(member)[0]  # type: ignore[index]
        rest = member[len(name) :]
        name = name.lower()
        # What follows a name in any other way is kept, so that `max-age =5` is no valid number.
        argument = rest.removeprefix("=") if rest else None
        if argument and (quoted := _QUOTED.fullmatch(argument)):
            argument = re.sub(r"\\(.)", r"\1", quoted[1])
        if name == "no-cache" and (name in found or not rest.startswith("=")):
            found[name] = None
        found.setdefault(name, argument)
    return found


def request_directives(request: Fields) -> Directives:
    value = request.get("cache-control")
    if value is None:  # HTTP/1.0 clients have only Pragma (section 5.4)
        value = "no-cache" if "no-cache" in parse_directives(request.get("pragma", "")) else ""
    return parse_directives(value)


def response_directives(response: Fields) -> tuple[Directives, bool]:
    """The directives in force, and whether they are targeted, which also sets Expires aside."""
    if (value := response.get("cdn-cache-control")) and (targeted := _parse_targeted(value)):
        return targeted, True
    return parse_directives(response.get("cache-control", "")), False


@lru_cache(maxsize=256)
def _parse_targeted(value: str) -> Directives | None:
    """A field that is not a valid structured dictionary is ignored (RFC 9213 section 2.1)."""
    try:
        members = http_sf.parse(value.encode("latin-1", "replace"), tltype="dictionary")
    except ValueError:
        return None
    assert isinstance(members, dict)
    found: dict[str, str | None] = {}
    for name, member in members.items():
        argument = member[0] if isinstance(member, tuple) else member
        if name in _SECONDS and (type(argument) is not int or argument < 0):
            return None
        if argument is not False:
            found[name] = str(argument) if type(argument) in (int, str) else None
    return found

"""Which part of a stored object a request asks for (RFC 9110 sections 13 and 14)."""

import re
from dataclasses import dataclass

from fogcache.rules._headers import Headers, combined

_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})", re.IGNORECASE)
_ENTITY_TAG = re.compile(r'"[^"]*"')


@dataclass(frozen=True, slots=True)
class Selection:
    """The status to answer with, and the bytes from `start` up to `stop`."""

    status: int
    start: int = 0
    stop: int = 0

    def framing(self, size: int) -> Headers:
        length = ("content-length", str(self.stop - self.start))
        if self.status == 206:
            return [length, ("content-range", f"bytes {self.start}-{self.stop - 1}/{size}")]
        if self.status == 416:
            return [length, ("content-range", f"bytes */{size}")]
        return [] if self.status == 304 else [length]


def select(method: str, request: Headers, stored: Headers, size: int) -> Selection:
    """Several ranges, or a malformed one, get the whole object, as section 14.2 allows."""
    etag = combined(stored, "etag")
    if (known := combined(request, "if-none-match")) is not None:
        if known == "*" or (etag and etag.removeprefix("W/") in _ENTITY_TAG.findall(known)):
            return Selection(304)
    elif (since := combined(request, "if-modified-since")) and since == combined(
        stored, "last-modified"
    ):
        return Selection(304)

    whole = Selection(200, 0, size)
    match = _RANGE.fullmatch(combined(request, "range") or "")
    if method != "GET" or not match or not any(match.groups()):
        return whole
    condition = combined(request, "if-range")
    if condition is not None and (condition != etag or condition.startswith("W/")):
        return whole
    first, last = match.groups()
    if not first:
        start, stop = max(size - int(last), 0), size
    elif last and int(last) < int(first):
        return whole
    else:
        start, stop = int(first), min(int(last) + 1, size) if last else size
    return Selection(206, start, stop) if start < stop else Selection(416)

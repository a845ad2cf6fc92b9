"""Which part of an object a request asks for (RFC 9110 sections 13 and 14, RFC 9111 4.3.2)."""

import re
from dataclasses import dataclass

from fogcache.rules._dates import parse_date
from fogcache.rules._headers import Fields, Headers, without
from fogcache.rules._validation import opaque_tag, strong_validators

Span = tuple[int, int]

_RANGE = re.compile(r"([0-9]{0,30})-([0-9]{0,30})")
_ENTITY_TAG = re.compile(r'"[^"]*"|[^\s,"]+(?:"[^"]*")?')
_MAX_RANGES = 16
_NOT_IN_304 = ("content-encoding", "content-language", "content-type")


@dataclass(frozen=True, slots=True)
class Selection:
    """The answer's status and headers, and its body as spans of the object and literal bytes.

    A span that ends at -1 runs to the end of an object whose size is not yet known.
    """

    status: int
    headers: Headers
    parts: list[Span | bytes]


def select(
    method: str,
    request: Fields,
    status: int,
    headers: Headers,
    stored: Fields,
    size: int | None,
    now: float,
    boundary: str,
) -> Selection:
    """`headers` and `stored` are the same stored response, with no Content-Length."""
    if 200 <= status < 300 and _is_unmodified(request, stored, now):
        return Selection(304, without(headers, _NOT_IN_304), [])
    spans = None
    if "range" in request and method == "GET" and status == 200 and size:
        condition = request.get("if-range")
        if condition is None or condition in strong_validators(stored, now):
            spans = _spans(request["range"], size)
    if spans is None or size is None:
        length = [] if size is None or status == 204 else [("content-length", str(size))]
        whole: list[Span | bytes] = [(0, -1 if size is None else size)]
        return Selection(status, headers + length, [] if method == "HEAD" or size == 0 else whole)
    if not spans:
        refusal = [("content-range", f"bytes */{size}"), ("content-length", "0")]
        return Selection(416, [("date", stored.get("date", "")), *refusal], [])
    if len(spans) == 1:
        [(start, stop)] = spans
        framing = [
            ("content-range", _range(start, stop, size)),
            ("content-length", str(stop - start)),
        ]
        return Selection(206, headers + framing, [(start, stop)])
    return _multipart(headers, stored, spans, size, boundary)


def _is_unmodified(request: Fields, stored: Fields, now: float) -> bool:
    if (known := request.get("if-none-match")) is not None:
        tags = map(opaque_tag, _ENTITY_TAG.findall(known))
        return known == "*" or ("etag" in stored and opaque_tag(stored["etag"]) in tags)
    if (since := parse_date(request.get("if-modified-since"), now)) is None:
        return False
    modified = parse_date(stored.get("last-modified", stored.get("date")), now)
    return modified is not None and modified <= since


def _spans(value: str, size: int) -> list[Span] | None:
    """None means the whole object: section 14.2 allows it for a malformed or a wasteful Range."""
    unit, _, ranges = value.partition("=")
    members = [member for each in ranges.split(",") if (member := each.strip())]
    if unit.lower() != "bytes" or not 0 < len(members) <= _MAX_RANGES:
        return None
    spans = []
    for member in members:
        match = _RANGE.fullmatch(member)
        if not match or member == "-":
            return None
        first, last = match.groups()
        if not first:
            start, stop = max(size - int(last), 0), size
        elif last and int(last) < int(first):
            return None
        else:
            start, stop = int(first), min(int(last) + 1, size) if last else size
        if start < stop:
            spans.append((start, stop))
    return spans if sum(stop - start for start, stop in spans) <= size else None


def _multipart(
    headers: Headers, stored: Fields, spans: list[Span], size: int, boundary: str
) -> Selection:
    kind = f"Content-Type: {stored['content-type']}\r\n" if "content-type" in stored else ""
    parts: list[Span | bytes] = []
    for start, stop in spans:
        head = f"\r\n--{boundary}\r\n{kind}Content-Range: {_range(start, stop, size)}\r\n\r\n"
        parts += [head.encode("latin-1"), (start, stop)]
    parts.append(f"\r\n--{boundary}--\r\n".encode())
    length = sum(len(part) if isinstance(part, bytes) else part[1] - part[0] for part in parts)
    framing = [
        ("content-type", f"multipart/byteranges; boundary={boundary}"),
        ("content-length", str(length)),
    ]
    return Selection(206, without(headers, ("content-type",)) + framing, parts)


def _range(start: int, stop: int, size: int) -> str:
    return f"bytes {start}-{stop - 1}/{size}"

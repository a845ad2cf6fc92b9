"""HTTP dates and delta-seconds, read strictly: a lenient guess could make stale content fresh."""

import re
from datetime import UTC, datetime
from functools import lru_cache

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?P<month>{'|'.join(_MONTHS)})"
_DAY = "(?:mon|tue|wed|thu|fri|sat|sun)"
_CLOCK = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>[0-5]\d|60)"
# RFC 9110 section 5.6.7. RFC 9111 section 4.2 asks caches to ignore letter case.
_FORMATS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"{_DAY}, (?P<day>\d\d) {_MONTH} (?P<year>\d{{4}}) {_CLOCK} GMT",
        rf"{_DAY}[a-z]*day, (?P<day>\d\d)-{_MONTH}-(?P<year>\d\d) {_CLOCK} GMT",
        rf"{_DAY} {_MONTH} (?P<day>[ \d]\d) {_CLOCK} (?P<year>\d{{4}})",
    )
]
MAX_SECONDS = 2**31  # RFC 9111 section 1.2.2
_YEAR = 365.2425 * 86400


def parse_date(text: str | None, now: float) -> float | None:
    return _parse_date(text, 1970 + int(now / _YEAR)) if text and len(text) < 40 else None


@lru_cache(maxsize=256)
def _parse_date(text: str, this_year: int) -> float | None:
    match = next((found for form in _FORMATS if (found := form.fullmatch(text))), None)
    if match is None:
        return None
    year = int(match["year"])
    if len(match["year"]) == 2:  # the latest such year that is not over 50 years ahead
        year = this_year + 50 - (this_year + 50 - year) % 100
    month = _MONTHS.index(match["month"].lower()) + 1
    day, hour, minute, second = (int(match[part]) for part in ("day", "hour", "minute", "second"))
    try:
        return datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp() + second
    except ValueError:
        return None


def parse_seconds(text: str | None) -> int | None:
    if not (text and text.isascii() and text.isdigit()):
        return None
    return min(int(text.lstrip("0")[:11] or 0), MAX_SECONDS)

"""Times and numbers, in the spellings that logs and spreadsheets use."""

import contextlib
import math
import re
import warnings
from datetime import UTC, datetime
from functools import lru_cache

from dateutil import parser

_GROUPED = re.compile(r"\d{1,3}([,.'\s])\d{3}(?:\1\d{3})*")
_LOG_TIME = re.compile(
    r"\[?(\d\d?)/([A-Za-z]{3})/(\d{4}):(\d\d:\d\d:\d\d(?:\.\d+)?) ?([+-][\d:]+)?\]?"
)
_NUMERIC_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)\b(.*)")
_WRITTEN_DATE = re.compile(r"^\d{4}[/.-]\d\d?[/.-]\d|[A-Za-z]{3}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# The abbreviations with one meaning. CST, IST and BST have several.
_ZONES = {
    "UTC": 0,
    "GMT": 0,
    "Z": 0,
    "CET": 1,
    "CEST": 2,
    "EST": -5,
    "EDT": -4,
    "PST": -8,
    "PDT": -7,
}
_LARGEST_SIZE = 1e13
_LATEST_SECONDS = 1e11  # the year 5138: anything later is in a finer unit


class BadRowError(Exception):
    """The message is the reason, the same for all rows of a kind."""


def whole_number(text: str, role: str) -> int:
    """-1 where none is given."""
    if text.isdecimal() and len(text) < 14:
        return int(text)
    if text in ("", "-"):
        return -1
    if grouped := _GROUPED.fullmatch(text):  # in a whole number, 1.234 can only mean 1234
        text = text.replace(grouped[1], "")
    with contextlib.suppress(ValueError):
        if (number := float(text.replace(",", "."))).is_integer() and 0 <= number < _LARGEST_SIZE:
            return int(number)
    raise BadRowError(f"the {role} is not a whole number")


@lru_cache(maxsize=1024)
def seconds(text: str) -> tuple[float, float]:
    """Unix time, read day first and month first. Where an order gives no date, that one is NaN.

    A time with no zone is UTC.
    """
    try:
        number = float(text)
    except ValueError:
        pass
    else:
        return (_unix(number),) * 2
    if (grouped := _GROUPED.fullmatch(text)) or re.fullmatch(r"\d+,\d+", text):
        return (
            _unix(float(text.replace(grouped[1], "") if grouped else text.replace(",", "."))),
        ) * 2
    if (match := _LOG_TIME.fullmatch(text)) and match[2].lower() in _MONTHS:
        day, month, year, clock, zone = match.groups()
        text = f"{year}-{_MONTHS.index(month.lower()) + 1:02}-{day:0>2}T{clock}{zone or ''}"
    if match := _NUMERIC_DATE.fullmatch(text):
        one, separator, other, year, rest = match.groups()
        year = year if len(year) == 4 else ("19" if year >= "70" else "20") + year
        day_first = _moment(f"{year}-{other:0>2}-{one:0>2}{rest}") if int(other) <= 12 else math.nan
        month_first = _moment(f"{year}-{one:0>2}-{other:0>2}{rest}") if int(one) <= 12 else math.nan
        readings = day_first, day_first if separator == "." else month_first
    else:
        readings = (_moment(text),) * 2
    if all(map(math.isnan, readings)):
        raise BadRowError("the time is not understood; write it like 2016-10-17T09:30:00+02:00")
    return readings


def _unix(number: float) -> float:
    if not math.isfinite(number):
        raise BadRowError("the time is not a finite number")
    while number > _LATEST_SECONDS:
        number /= 1000
    return number


def _moment(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        if not _WRITTEN_DATE.search(text):
            return math.nan
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # an unknown zone must not pass as UTC
                zones = {name: 3600 * hours for name, hours in _ZONES.items()}
                # dateutil reads UTC+2 as POSIX does, which is two hours behind.
                text = re.sub(r"(?:UTC|GMT)(?=[+-]\d)", "", text)
                moment, again = (
                    parser.parse(text, default=datetime(year, month, month), tzinfos=zones)
                    for year, month in ((2000, 1), (2004, 2))
                )
        except (ValueError, OverflowError, Warning):
            return math.nan
        if moment != again:  # a part of the date was missing
            return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

"""Plain CSV with a header. Only the column that names the content is required."""

import contextlib
import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from fogcache._tables import Table
from fogcache.policy._features import parse_features
from fogload.traces._trace import Collector

_COLUMNS = {
    "key": ("key", "url", "uri", "path", "object", "objectid", "objid", "content", "contentid",
            "item", "itemid", "movieid", "id"),
    "time": ("time", "timestamp", "ts", "datetime", "date"),
    "user": ("user", "userid", "client", "clientid", "clientip", "ip", "host"),
    "size": ("size", "bytes", "objsize", "length"),
    "features": ("features", "genres", "tags"),
    "fap": ("fap",),
    "method": ("method",),
    "status": ("status", "response"),
}  # fmt: skip
_KEPT_STATUSES = {"200", "206", "304"}
_GROUPED = re.compile(r"\d{1,3}([,.'\s])\d{3}(?:\1\d{3})*")
_LARGEST_SIZE = 1e13
_LATEST_SECONDS = 1e11  # the year 5138: anything later is in a finer unit


class _BadRowError(Exception):
    """The message is the reason, the same for all rows of a kind."""


def accepts(path: Path) -> bool:
    return not path.is_dir()


def read(path: Path, collector: Collector) -> None:
    table = Table(path, _COLUMNS, required=["key"])
    collector.notes += table.notes
    collect_rows(table, path, collector)


def collect_rows(
    rows: Iterable[tuple[int, dict[str, str] | None]], path: Path, collector: Collector
) -> None:
    """Each row is its line number and its fields by role."""
    for index, (line, row) in enumerate(rows):
        try:
            _collect(index, row, collector)
        except _BadRowError as error:
            collector.skip(str(error), f"line {line} of {path.name}")


def _collect(index: int, row: dict[str, str] | None, collector: Collector) -> None:
    if row is None:
        raise _BadRowError("its fields do not match the header")
    if not row["key"]:
        raise _BadRowError("it names no content")
    if row.get("method", "GET").upper() != "GET":
        raise _BadRowError("the method is not GET")
    if row.get("status", "200") not in _KEPT_STATUSES:
        raise _BadRowError("the status is not 200, 206 or 304")
    collector.add(
        _seconds(row["time"]) if "time" in row else index,
        row.get("user", ""),
        row["key"],
        _whole_number(row, "size"),
        _whole_number(row, "fap"),
    )
    if row.get("features") and row["key"] not in collector.features:
        collector.features[row["key"]] = parse_features(row["features"])


def _whole_number(row: dict[str, str], column: str) -> int | None:
    text = row.get(column, "")
    if text in ("", "-"):
        return None
    if grouped := _GROUPED.fullmatch(text):  # in a whole number, 1.234 can only mean 1234
        text = text.replace(grouped[1], "")
    with contextlib.suppress(ValueError):
        if (number := float(text)).is_integer() and 0 <= number < _LARGEST_SIZE:
            return int(number)
    raise _BadRowError(f"the {column} is not a whole number")


def _seconds(text: str) -> float:
    """Unix time, in seconds or a finer unit, or ISO 8601. A time with no zone is UTC."""
    try:
        seconds = float(text)
    except ValueError:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            seconds = math.nan
        else:
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not math.isfinite(seconds):
        raise _BadRowError("the time is neither Unix time nor ISO 8601 (2016-10-17T09:30:00Z)")
    while seconds > _LATEST_SECONDS:
        seconds /= 1000
    return seconds

"""Web servers' and proxies' logs: Common and Combined, Squid's, and JSON lines."""

import json
import re
from collections.abc import Mapping
from typing import Any

from fogcache._tables import Row, column_name
from fogload.traces._csv import COLUMNS

# Apache's vhost_combined puts host:port first. A request may hold a bare quote.
_COMMON = re.compile(
    r'(?:(?P<site>\S+):\d+ +)?(?P<user>\S+) +\S+ .*?\[(?P<time>[^\]]+)\] +"(?P<request>.*?)" +'
    r"(?P<status>\d{3}) +(?P<size>\d+|-)(?!\S)"
)
_SQUID = re.compile(
    r"(?P<time>\d+\.\d+) +-?\d+ +(?P<user>\S+) +\w+/(?P<status>\d{3}) +(?P<size>\d+) +"
    r"(?P<method>\S+) +(?P<key>\S+)"
)
# In these logs `host` is the site, and an `id` is the request's.
_JSON_NAMES = {
    role: [name for name in names if name not in ("host", "id", "file", "date")]
    for role, names in COLUMNS.items()
} | {"site": ["host", "httphost"], "query": ["args", "querystring"]}
_JSON_NAMES["key"].insert(0, "requesturi")


def common(line: str) -> Row | None:
    return _sited(match.groupdict("")) if (match := _COMMON.match(line)) else None


def squid(line: str) -> Row | None:
    return match.groupdict() if (match := _SQUID.match(line)) else None


def json_line(line: str) -> Row | None:
    """nginx's, with its variables' names; Caddy's, with its nested request; and an F-AP's own."""
    try:
        record = json.loads(line) if line.startswith("{") else None
    except (ValueError, RecursionError):
        return None
    if record is None:
        return None
    fields = _flat(record)
    if isinstance(record.get("request"), dict):
        fields |= _flat(record["request"])
    row = {
        role: fields[found[0]]
        for role, names in _JSON_NAMES.items()
        if (found := [name for name in names if name in fields])
    }
    if "user" in row and row["user"] == fields.get("remoteaddr"):  # older Caddy adds the port
        row["user"] = re.sub(r"^(\[.*\]|[\d.]+):\d+$", r"\1", row["user"])
    if "request" in row and "requesturi" not in fields and " /" in row["request"]:
        row.pop("key", None)  # nginx's $uri has no query, and $request does
    elif row.get("query") and "key" in row and "?" not in row["key"]:
        row["key"] += f"?{row['query']}"
    return _sited(row)


def _flat(record: Mapping[str, Any]) -> Row:
    return {
        column_name(name): str(value)
        for name, value in record.items()
        if isinstance(value, str | int | float) and value not in ("", "-")
    }


def _sited(row: Row) -> Row:
    """Where a log names the site, equal paths on two sites are two objects."""
    if site := row.pop("site", ""):
        if "key" in row:
            row["key"] = f"/{site.lower()}{row['key']}"
        elif "request" in row:
            row["request"] = row["request"].replace(" /", f" /{site.lower()}/", 1)
    return row

"""CSV and TSV, by the usual column names or by a mapping. Only the content's column is required."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import tee

from fogcache._errors import InputError
from fogcache._tables import NoHeaderError, Row, Table, column_name
from fogload.traces._collector import Collector
from fogload.traces._source import Source

NAME = "CSV"
COLUMNS = {
    "key": ("key", "url", "uri", "path", "requesturi", "requesturl", "csuristem", "object",
            "objectid", "objid", "content", "contentid", "item", "itemid", "movieid", "videoid",
            "resource", "page", "file", "id"),
    "request": ("request",),
    "time": ("time", "timestamp", "ts", "datetime", "timeiso8601", "timelocal", "msec", "unixtime",
             "epoch", "date"),
    "day": ("date",),
    "user": ("user", "userid", "username", "client", "clientid", "clientip", "remoteip",
             "remoteaddr", "remotehost", "cip", "ip", "host"),
    "size": ("size", "bytes", "objsize", "objectsize", "sizebytes", "bodybytessent", "bytessent",
             "scbytes", "contentlength", "length"),
    "features": ("features", "genres", "tags"),
    "fap": ("fap",),
    "method": ("method", "requestmethod", "httpmethod", "csmethod"),
    "status": ("status", "statuscode", "httpstatus", "scstatus", "response"),
}  # fmt: skip
_CLOCK = re.compile(r"\d\d?:\d\d.*")


def parse_mapping(text: str) -> dict[str, str]:
    """Reads "key=Page,time=3"."""
    pairs = [item.partition("=") for item in text.split(",")]
    mapping = {role.strip().lower(): column_name(column) for role, _, column in pairs}
    if not all(mapping.values()) or not mapping.keys() <= COLUMNS.keys():
        roles = ", ".join(role for role in COLUMNS if role != "day")
        raise InputError(f"{text!r} is not like key=page,time=3; the roles are {roles}")
    return mapping


def accepts(source: Source) -> bool:
    try:
        _table(source.sample or [], source.name, {})
    except NoHeaderError:
        return False
    return True


def read(source: Source, collector: Collector) -> None:
    table = _table(source.lines, source.name, collector.reading.columns)
    for line in table.titles:
        collector.skip("it is above the header", line, source.name)

    def rows() -> Iterator[tuple[int, Row | None]]:
        for line, row in table:
            if row and "day" in row and _CLOCK.fullmatch(row.get("time", "")):
                row["time"] = f"{row['day']} {row['time']}"
            yield line, row

    collector.collect(rows(), source.name)


def _table(lines: Iterable[str], name: str, mapping: dict[str, str]) -> Table:
    columns: Mapping[str, Sequence[str]] = {role: [column] for role, column in mapping.items()}
    if not mapping or not all(map(str.isdecimal, mapping.values())):
        taken = set(mapping.values())
        usual = {
            role: [each for each in names if each not in taken] for role, names in COLUMNS.items()
        }
        columns = usual | dict(columns)
    elif "key" not in mapping:
        raise InputError("--columns must say which column is the key")
    if mapping:
        return Table(lines, name, columns, list(dict.fromkeys(["key", *mapping])))
    # A request line, "GET /a HTTP/1.1", serves as the key where there is no other.
    first, second = tee(lines)
    try:
        return Table(first, name, columns, ["key"])
    except NoHeaderError:
        return Table(second, name, columns, ["request"])

"""An F-AP's access log: one JSON object a line."""

import json
from pathlib import Path

from fogcache._tables import read_text
from fogload.traces._csv import collect_rows
from fogload.traces._trace import Collector

_ROLES = {
    "url": "key",
    "time": "time",
    "user": "user",
    "size": "size",
    "method": "method",
    "status": "status",
}


def accepts(path: Path) -> bool:
    return path.is_file() and read_text(path)[0].lstrip().startswith("{")


def read(path: Path, collector: Collector) -> None:
    lines = enumerate(read_text(path)[0].split("\n"), start=1)
    collect_rows(((number, _row(line)) for number, line in lines if line.strip()), path, collector)


def _row(line: str) -> dict[str, str] | None:
    try:
        record = json.loads(line)
        return {"key": ""} | {
            role: str(record[name]) for name, role in _ROLES.items() if name in record
        }
    except (ValueError, TypeError):
        return None

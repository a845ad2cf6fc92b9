"""The file of `fogcache export` and `import`: a heading, records and a count, as JSON lines."""

import json
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fogcache._errors import FogError, InputError
from fogcache._remote import Remote
from fogcache._wire import Record, from_json
from fogcache.store._archive import check

_FORMAT, _VERSION = "fogcache export", 1
_BATCH_BYTES = 2**19


def export(remote: Remote, path: Path) -> str:
    """The file appears only when it is whole, and for its owner alone. Return what it holds."""
    heading = {"format": _FORMAT, "version": _VERSION, "user_key": _user_key(remote)}
    counts: Counter[str] = Counter()
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file")
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            print(json.dumps(heading), file=file)
            line = ""
            for line in remote.lines("/_internal/export"):
                print(line, file=file)
                if "kind" in (fields := json.loads(line)):
                    _count(counts, Record(**fields))
        if "records" not in json.loads(line or "{}"):
            raise FogError("the region store failed during the export")
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
    return _describe(counts)


def import_(remote: Remote, path: Path, warn: Callable[[str], None]) -> str:
    """The whole file is checked before any of it is sent. Importing it twice does no harm."""
    counts: Counter[str] = Counter()
    for record in _records(path):
        _count(counts, record)
    if counts["user"] and _heading(path).get("user_key") != _user_key(remote):
        warn(
            "this region has another user key, so it will not know the imported users until it is "
            "given the old one (FOGCACHE_USER_KEY, or the file user-key in the data folder)"
        )
    batch: list[dict[str, Any]] = []
    size = 0
    for record in _records(path):
        batch.append({name: getattr(record, name) for name in ("kind", "policy", "name", "fields")})
        size += sum(map(len, record.fields.values()))
        if size > _BATCH_BYTES:
            remote.call("POST", "/_internal/import", {"records": batch})
            batch, size = [], 0
    remote.call("POST", "/_internal/import", {"records": batch})
    return _describe(counts)


def _user_key(remote: Remote) -> str:
    """A hash that tells two keys apart, and gives neither away."""
    return remote.user_token(_FORMAT).partition(".")[0]


def _heading(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            heading = json.loads(file.readline(1000))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError:
        heading = None
    if not isinstance(heading, dict) or heading.get("format") != _FORMAT:
        raise InputError(f"{path} is not a file from `fogcache export`")
    if heading.get("version") != _VERSION:
        raise InputError(
            f"{path} has export format {heading.get('version')}, and this release reads format "
            f"{_VERSION}; use the release that wrote it, or a later one"
        )
    return heading


def _records(path: Path) -> Iterator[Record]:
    _heading(path)
    count = 0
    with path.open("rb") as file:
        for number, line in enumerate(file, start=1):
            if number == 1 or not line.strip():
                continue
            try:
                if json.loads(line) == {"records": count}:
                    return
                check(record := from_json(Record, line))
            except ValueError as error:
                cause = str(error).splitlines()[0]
                raise InputError(f"line {number} of {path} is damaged: {cause}") from error
            count += 1
            yield record
    raise InputError(f"{path} is cut short, after {count:,} records")


def _count(counts: Counter[str], record: Record) -> None:
    counts[record.kind] += len(record.fields) if record.kind in ("catalogue", "contents") else 1


def _describe(counts: Counter[str]) -> str:
    models = counts["regional"] + counts["hazard"] + counts["planner"]
    return (
        f"{counts['user']:,} users, {counts['contents']:,} contents, "
        f"{counts['catalogue']:,} catalogue entries and {models:,} shared models"
    )

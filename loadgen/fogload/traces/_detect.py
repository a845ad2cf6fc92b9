"""Opens what the user names, and finds each input's format from its content."""

import contextlib
import io
import re
import sys
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, cast

from fogcache._errors import InputError
from fogcache._tables import Row, Table, read_lines
from fogcache.policy._features import parse_features
from fogload.traces import _csv, _plain, _web_logs
from fogload.traces._collector import Collector, Reading
from fogload.traces._movielens import LAYOUTS, read_films
from fogload.traces._source import DAMAGE, Source
from fogload.traces._trace import Trace

Entry = Path | zipfile.Path
LineFormats = dict[str, Callable[[str], Row | None]]

# The formats with one request a line. Those that a table could be mistaken for come after it.
BEFORE_TABLES: LineFormats = {
    "JSON lines": _web_logs.json_line,
    "Common or Combined log": _web_logs.common,
    "Squid log": _web_logs.squid,
    "ratings": _plain.rating,
}
AFTER_TABLES: LineFormats = {"LRB text": _plain.lrb, "one id a line": _plain.bare_id}

_ROTATED = re.compile(r"(.*?)(?:\.(\d{1,3}))?(?:\.(?:gz|xz|zst|bz2))?")
_PACKED = ("", ".gz", ".xz", ".zst", ".bz2")


def read_trace(paths: Path | Sequence[Path], reading: Reading | None = None) -> Trace:
    """Each path is a file, a folder, a zip archive, or - for standard input."""
    paths = [paths] if isinstance(paths, Path) else paths
    collector = Collector(reading or Reading())
    for path in _oldest_first(paths):
        _read_entry(path, collector)
    if collector.reading.features:
        _read_features(collector.reading.features, collector)
    return collector.finish(", ".join(map(str, paths)))


def _oldest_first(entries: Sequence[Entry]) -> list[Entry]:
    """access.log.2.gz, then access.log.1, then access.log. Others stay in the order given."""
    parts = [_ROTATED.fullmatch(entry.name).groups("0") for entry in entries]  # type: ignore[union-attr]
    stems = [stem for stem, _ in parts]
    order = sorted(range(len(parts)), key=lambda n: (stems.index(stems[n]), -int(parts[n][1])))
    return [entries[n] for n in order]


def _read_entry(entry: Entry, collector: Collector) -> None:
    if entry.is_dir():
        _read_folder(entry, collector)
        return
    with _open(entry) as source:
        if source.start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(source.stream.read()))
            _read_folder(zipfile.Path(archive), collector, source.name)
            return
        _read_source(source, collector)
    if wanted := LAYOUTS.get(_ROTATED.fullmatch(entry.name.lower())[1]):  # type: ignore[index]
        if films := _find(cast(Entry, entry.parent), wanted):
            with _open(films) as source:
                read_films(source, collector)
        else:
            collector.notes.append(
                f"there is no {wanted} beside {entry.name}, so the films have no genres"
            )


def _read_folder(folder: Entry, collector: Collector, name: str = "") -> None:
    """A data set, a folder that holds just that, or a folder of logs."""
    entries: list[Entry] = [
        each for each in folder.iterdir() if not each.name.startswith((".", "__"))
    ]
    if ratings := next(filter(None, (_find(folder, wanted) for wanted in LAYOUTS)), None):
        entries = [ratings]
    elif len(entries) != 1:
        entries = sorted((each for each in entries if each.is_file()), key=lambda each: each.name)
    if not entries:
        raise InputError(f"{name or folder} holds no files")
    for entry in _oldest_first(entries):
        _read_entry(entry, collector)


def _find(folder: Entry, wanted: str) -> Entry | None:
    names = [wanted + suffix for suffix in _PACKED]
    return next((each for each in folder.iterdir() if each.name.lower() in names), None)


@contextlib.contextmanager
def _open(entry: Entry) -> Iterator[Source]:
    name = "standard input" if entry == Path("-") else entry.name
    try:
        stream: IO[bytes] = sys.stdin.buffer if entry == Path("-") else entry.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {entry}: {error.strerror}") from error
    try:
        with stream:
            yield Source(stream, name)
    except (*DAMAGE, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is damaged or cut off: {error}") from error


def _read_source(source: Source, collector: Collector) -> None:
    if source.sample is None:
        collector.formats.append("oracleGeneral")
        _plain.read_oracle_general(source, collector)
    elif not source.sample and not next(source.numbered(), None):
        collector.notes.append(f"{source.name} is empty")
    elif collector.reading.columns or (not _match(source, BEFORE_TABLES) and _csv.accepts(source)):
        collector.formats.append(_csv.NAME)
        _csv.read(source, collector)
    elif name := _match(source, BEFORE_TABLES) or _match(source, AFTER_TABLES):
        parse = (BEFORE_TABLES | AFTER_TABLES)[name]
        collector.formats.append(name)
        collector.collect(((n, parse(line)) for n, line in source.numbered()), source.name)
    else:
        raise InputError(
            f"{source.name} is in no known format. If it is a table, it has no header line with a "
            "column named key, url or the like; name the columns, as in --columns key=2,time=1"
        )


def _match(source: Source, formats: LineFormats) -> str | None:
    return next((name for name, parse in formats.items() if source.mostly(parse)), None)


def _read_features(path: Path, collector: Collector) -> None:
    columns = {role: _csv.COLUMNS[role] for role in ("key", "features")}
    for line, row in Table(read_lines(path), path.name, columns, list(columns)):
        if row is None:
            collector.skip("its fields do not match the header", line, path.name)
        else:
            collector.features[row["key"]] = parse_features(row["features"])

"""Finds the reader for a path."""

from pathlib import Path

from fogcache._errors import InputError
from fogload._bodies import DEFAULT_SIZE
from fogload.traces import _csv, _json_lines, _movielens
from fogload.traces._trace import Collector, Trace

READERS = (_movielens, _json_lines, _csv)


def read_trace(path: Path, *, size: int = DEFAULT_SIZE, limit: int | None = None) -> Trace:
    """`size` stands in for objects whose size the trace does not give."""
    for reader in READERS:
        if reader.accepts(path):
            collector = Collector()
            reader.read(path, collector)
            return collector.finish(str(path), size, limit)
    raise InputError(f"{path} is a folder, but not a MovieLens one: it has no ratings.csv")

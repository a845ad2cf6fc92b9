"""A MovieLens folder: ratings.csv, and movies.csv for genres and years. A rating is a request."""

import re
from pathlib import Path

from fogcache._tables import Table
from fogcache.policy._features import parse_features
from fogload.traces import _csv
from fogload.traces._trace import Collector

_COLUMNS = {"key": ("movieid",), "title": ("title",), "genres": ("genres",)}
_YEAR = re.compile(r"\(([0-9]{3})[0-9]\)\s*$")


def accepts(path: Path) -> bool:
    return (path / "ratings.csv").is_file()


def read(path: Path, collector: Collector) -> None:
    _csv.read(path / "ratings.csv", collector)
    if not (path / "movies.csv").is_file():
        collector.notes.append(f"{path} has no movies.csv, so the films have no genres")
        return
    table = Table(path / "movies.csv", _COLUMNS, required=list(_COLUMNS))
    collector.notes += table.notes
    for line, row in table:
        if row is None:
            collector.skip("a film's fields do not match the header", f"line {line} of movies.csv")
            continue
        features = collector.features[row["key"]] = parse_features(row["genres"])
        if year := _YEAR.search(row["title"]):
            features[f"{year[1]}0s"] = 1.0

"""The lists of films that come with MovieLens and MovieTweetings: genres and decades."""

import re
from collections.abc import Iterator

from fogcache._tables import Row, Table
from fogcache.policy._features import parse_features
from fogload.traces._collector import Collector
from fogload.traces._source import Source

# Each layout's ratings, and its films. A rating counts as a request.
LAYOUTS = {"ratings.csv": "movies.csv", "ratings.dat": "movies.dat", "u.data": "u.item"}

_COLUMNS = {"key": ("movieid",), "title": ("title",), "genres": ("genres",)}
_YEAR = re.compile(r"\(([0-9]{3})[0-9]\)\s*$")
_GENRES_100K = (
    "unknown", "Action", "Adventure", "Animation", "Children's", "Comedy", "Crime", "Documentary",
    "Drama", "Fantasy", "Film-Noir", "Horror", "Musical", "Mystery", "Romance", "Sci-Fi",
    "Thriller", "War", "Western",
)  # fmt: skip


def read_films(source: Source, collector: Collector) -> None:
    is_csv = not source.mostly(_film)
    rows = Table(source.lines, source.name, _COLUMNS, list(_COLUMNS)) if is_csv else _films(source)
    for line, row in rows:
        if row is None:
            collector.skip("a film lacks its title or its genres", line, source.name)
            continue
        features = collector.features[row["key"]] = parse_features(row["genres"])
        if year := _YEAR.search(row["title"]):
            features[f"{year[1]}0s"] = 1.0


def _films(source: Source) -> Iterator[tuple[int, Row | None]]:
    return ((number, _film(line)) for number, line in source.numbered())


def _film(line: str) -> Row | None:
    if len(fields := line.split("::")) == 3:
        return dict(zip(_COLUMNS, fields, strict=True))
    if len(fields := line.split("|")) == 5 + len(_GENRES_100K):
        genres = [
            genre for genre, flag in zip(_GENRES_100K, fields[5:], strict=True) if flag == "1"
        ]
        return {"key": fields[0], "title": fields[1], "genres": "|".join(genres)}
    return None

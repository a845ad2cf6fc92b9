"""The two files that `rsvd` can be given: a coverage map, and a source domain's ratings."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from fogcache._errors import InputError
from fogcache._tables import Row, Table, read_lines
from fogcache.policy.planning._coverage import Coverage
from fogcache.policy.planning._planner import Rating

_MAP_COLUMNS = {
    "kind": ("kind", "type"),
    "name": ("name", "id"),
    "x": ("x",),
    "y": ("y",),
    "radius": ("radius", "range"),
}
_SOURCE_COLUMNS = {
    "user": ("user", "userid"),
    "key": ("key", "url", "path", "item", "itemid", "movieid", "file"),
    "rating": ("rating", "count", "requests", "weight"),
}
_KINDS = {"fap": "fap", "f-ap": "fap", "station": "fap", "user": "user"}
_RADIUS = 300.0  # the paper's R

Rename = Callable[[str], str]


def read_coverage(path: Path | None, identify: Rename = str) -> Coverage:
    """Without a map, every F-AP covers every user. `identify` gives a user's name in the region."""
    if path is None:
        return Coverage({}, everywhere=True)
    places: dict[str, dict[str, tuple[float, float, float]]] = {"fap": {}, "user": {}}
    for where, row in _rows(path, _MAP_COLUMNS, ["kind", "name", "x", "y"]):
        if not (kind := _KINDS.get(row["kind"].lower())):
            raise InputError(f"{where}: the kind is {row['kind']!r}, not fap or user")
        if row["name"] in places[kind]:
            raise InputError(f"{where}: {row['name']!r} has a position already")
        radius = _number(row, "radius", where, least=0) if row.get("radius") else _RADIUS
        places[kind][row["name"]] = _number(row, "x", where), _number(row, "y", where), radius
    if not places["fap"]:
        raise InputError(f"{path} places no F-AP")
    return Coverage(
        {
            identify(user): frozenset(
                fap
                for fap, (x, y, radius) in places["fap"].items()
                if math.dist((x, y), place[:2]) < radius
            )
            for user, place in places["user"].items()
        }
    )


def read_source(path: Path | None, identify: Rename = str, locate: Rename = str) -> list[Rating]:
    """A row with no rating counts as one request. `locate` gives a content's key in the region."""
    if path is None:
        return []
    ratings = [
        (
            identify(row["user"]),
            locate(row["key"]),
            _number(row, "rating", where, least=0) if row.get("rating") else 1.0,
        )
        for where, row in _rows(path, _SOURCE_COLUMNS, ["user", "key"])
    ]
    if not ratings:
        raise InputError(f"{path} holds no ratings")
    return ratings


def _rows(
    path: Path, columns: Mapping[str, Sequence[str]], required: list[str]
) -> Iterator[tuple[str, Row]]:
    for line, row in Table(read_lines(path), str(path), columns, required, ragged=True):
        where = f"line {line} of {path}"
        if row is None or not all(row[role] for role in required):
            raise InputError(f"{where}: it needs a {', '.join(required[:-1])} and {required[-1]}")
        yield where, row


def _number(row: Row, role: str, where: str, least: float = -math.inf) -> float:
    if re.fullmatch(r"-?[1-9][0-9]{0,2},[0-9]{3}", row[role]):
        raise InputError(f"{where}: {row[role]!r} can be read two ways; write it with no comma")
    try:
        number = float(row[role].replace(",", "."))
    except ValueError:
        number = math.nan
    if not (math.isfinite(number) and number >= least):
        wanted = "a number" if least < 0 else f"a number of {least:g} or more"
        raise InputError(f"{where}: its {role} is {row[role]!r}, not {wanted}")
    return number

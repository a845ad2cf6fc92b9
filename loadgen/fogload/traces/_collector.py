"""Gathers the rows that readers find, and counts by reason those that are left out."""

from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fogcache._errors import InputError
from fogcache._tables import Row
from fogcache.policy._features import Features, parse_features
from fogload._bodies import DEFAULT_SIZE
from fogload.traces._trace import Trace
from fogload.traces._values import BadRowError, seconds, whole_number

_KEPT_STATUSES = {200, 206, 304}


@dataclass(frozen=True, slots=True)
class Reading:
    """`size` stands in for objects whose size the trace does not give."""

    size: int = DEFAULT_SIZE
    limit: int | None = None
    columns: dict[str, str] = field(default_factory=dict)
    features: Path | None = None
    day_first: bool | None = None


class Collector:
    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.features: dict[str, Features] = {}
        self.notes: list[str] = []
        self.formats: list[str] = []
        self._day_first, self._sizes = array("d"), array("q")
        self._month_first: dict[int, float] = {}  # only where it differs
        self._users, self._objects, self._faps = array("i"), array("i"), array("i")
        self._user_numbers: dict[str, int] = {}
        self._object_numbers: dict[str, int] = {}
        self._untimed = 0
        self._example = ""
        self._skipped: Counter[str] = Counter()
        self._first_skipped: dict[str, str] = {}

    def collect(self, rows: Iterable[tuple[int, Row | None]], name: str) -> None:
        """Each row is a line number, and its fields by role, or None if it is malformed."""
        for line, row in rows:
            try:
                self._add(row, line, name)
            except BadRowError as error:
                self.skip(str(error), line, name)

    def extend(
        self, times: NDArray[np.number], ids: NDArray[np.integer], sizes: NDArray[np.integer]
    ) -> None:
        """Many requests at once, with numbers for names and no users."""
        if ids.max() < 4 * len(ids):  # small numbers need no sorting
            present = np.bincount(ids := ids.astype(np.intp)) > 0
            unique, places = np.flatnonzero(present), (present.cumsum(dtype=np.int32) - 1)[ids]
        else:
            unique, places = np.unique(ids, return_inverse=True)
        names = list(map(str, unique.tolist()))
        if known := self._object_numbers:
            places = np.array([known.setdefault(name, len(known)) for name in names])[places]
        else:
            known.update(zip(names, range(len(names)), strict=True))
        anonymous = self._user_numbers.setdefault("", len(self._user_numbers))
        for column, values in (
            (self._day_first, times),
            (self._sizes, sizes),
            (self._objects, places),
            (self._users, np.full(len(ids), anonymous, np.int32)),
            (self._faps, np.full(len(ids), -1, np.int32)),
        ):
            column.frombytes(np.ascontiguousarray(values, column.typecode).data.cast("B"))

    def skip(self, reason: str, line: int, name: str) -> None:
        self._skipped[reason] += 1
        self._first_skipped.setdefault(reason, f"line {line} of {name}")

    def finish(self, name: str) -> Trace:
        notes = self.notes + [
            f"left out {count:,} row{'s' * (count > 1)}: {reason} "
            f"(first at {self._first_skipped[reason]})"
            for reason, count in self._skipped.items()
        ]
        if not self._objects:
            raise InputError("; ".join([f"{name} holds no requests", *notes]))
        if 0 < self._untimed < len(self._objects):
            raise InputError(
                "some of the requests have times and some have none; they cannot be ordered"
            )
        times = self._times()
        if 30_000 < times.min() < times.max() < 60_000 and (times % 1).any():
            notes.append("the times were read as seconds; save a spreadsheet's dates as dates")
        order: slice | NDArray[np.intp] = slice(self.reading.limit)  # which copies nothing
        if (times[1:] < times[:-1]).any():
            order = np.argsort(times, kind="stable")[order]
        objects, names, kept = _renumber(np.asarray(self._objects)[order], self._object_numbers)
        users, user_names, _ = _renumber(np.asarray(self._users)[order], self._user_numbers)
        if len(names) == len(objects) > 100:
            notes.append(
                "no object is requested twice; if the wrong column was read, give --columns"
            )
        # A 206 or a 304 logs less than the whole, so the largest figure is the object's size.
        sizes = np.full(len(self._object_numbers), -1)
        np.maximum.at(sizes, np.asarray(self._objects), np.frombuffer(self._sizes, np.int64))
        sizes = sizes[kept]
        has_sizes = bool((sizes >= 0).any())
        return Trace(
            times=times[order],
            users=users,
            objects=objects,
            faps=np.asarray(self._faps)[order],
            user_names=user_names,
            names=names,
            sizes=np.where(sizes < 0, 0 if has_sizes else self.reading.size, sizes),
            features=self.features,
            has_times=not self._untimed,
            has_sizes=has_sizes,
            formats=list(dict.fromkeys(self.formats)),
            notes=notes,
        )

    def _add(self, row: Row | None, line: int, name: str) -> None:
        if row is None:
            raise BadRowError("it does not have the fields that the format needs")
        if "request" in row and "key" not in row:
            method, _, rest = row["request"].partition(" ")
            row["method"], row["key"] = method, rest.strip().partition(" ")[0]
        if row.get("method", "GET").upper() != "GET":
            raise BadRowError("the method is not GET")
        if not (key := row.get("key")):
            raise BadRowError("it names no content")
        if "status" in row and whole_number(row["status"], "status") not in _KEPT_STATUSES:
            raise BadRowError("the status is not 200, 206 or 304")
        size = whole_number(row["size"], "size") if "size" in row else -1
        fap = whole_number(row["fap"], "F-AP") % 2**31 if row.get("fap") else -1
        if "time" in row:
            day_first, month_first = seconds(row["time"])
            if day_first != month_first:
                self._month_first[len(self._objects)] = month_first
                self._example = self._example or f"{row['time']!r} at line {line} of {name}"
        else:
            day_first = len(self._objects)
            self._untimed += 1
        if row.get("features") and key not in self.features:
            self.features[key] = parse_features(row["features"])
        self._day_first.append(day_first)
        self._sizes.append(size)
        self._faps.append(fap)
        self._objects.append(self._object_numbers.setdefault(key, len(self._object_numbers)))
        self._users.append(
            self._user_numbers.setdefault(row.get("user", ""), len(self._user_numbers))
        )

    def _times(self) -> NDArray[np.float64]:
        if not self._month_first:
            return np.asarray(self._day_first)
        readings = {True: np.asarray(self._day_first), False: np.array(self._day_first)}
        readings[False][list(self._month_first)] = list(self._month_first.values())
        orders = (True, False) if self.reading.day_first is None else (self.reading.day_first,)
        possible = [readings[each] for each in orders if not np.isnan(readings[each]).any()]
        if not possible:
            raise InputError(
                f"the dates do not all fit one order of day and month: {self._example}"
            )
        if len(possible) > 1:
            raise InputError(
                f"{self._example} can be read two ways; give --day-first or --month-first"
            )
        return possible[0]


def _renumber(
    numbers: NDArray[np.int32], by_name: dict[str, int]
) -> tuple[NDArray[np.int32], list[str], NDArray[np.bool_]]:
    """Leave out the names that --limit has cut off."""
    kept = np.zeros(len(by_name), dtype=bool)
    kept[numbers] = True
    if kept.all():
        return numbers, list(by_name), kept
    names = list(compress(by_name, kept.tolist()))
    return (kept.cumsum(dtype=np.int32) - 1)[numbers], names, kept

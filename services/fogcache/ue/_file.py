"""The agent's local file: an SQLite database that only its owner can read."""

import json
import sqlite3
from pathlib import Path

import numpy as np

from fogcache._errors import FormatError, InputError
from fogcache.policy._audience import MAX_HISTORY
from fogcache.policy._device import Student
from fogcache.policy._ftrl import Ftrl
from fogcache.policy._lessons import Lesson

VERSION = 1
_APPLICATION = 0x466F6755  # "FogU"
_SCHEMA = f"""
BEGIN;
CREATE TABLE requests (number INTEGER PRIMARY KEY, time REAL, url TEXT, studied INTEGER);
CREATE TABLE models (policy TEXT PRIMARY KEY, state TEXT);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class UeFile:
    """It keeps the latest requests, and one model for each policy that the device has met."""

    def __init__(self, path: Path) -> None:
        try:
            path.touch(mode=0o600)
            self._database = sqlite3.connect(path, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot open the UE file {path}: {error}") from error
        try:
            self._check(path)
        except BaseException:
            self._database.close()
            raise

    def _check(self, path: Path) -> None:
        execute = self._database.execute
        try:
            found = [
                execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version")
            ]
            is_new = found == [0, 0] and not execute("SELECT 1 FROM sqlite_master").fetchone()
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path} is not a UE file: {error}") from error
        if not is_new and found[0] != _APPLICATION:
            raise InputError(f"{path} is another program's database, not a UE file")
        if not is_new and found[1] != VERSION:
            raise FormatError(f"{path} has format {found[1]}, and this release reads {VERSION}")
        for pragma in ("synchronous = NORMAL", "journal_mode = WAL", "secure_delete = ON"):
            execute(f"PRAGMA {pragma}")
        if is_new:
            self._database.executescript(_SCHEMA)

    def record(self, url: str, time: float) -> None:
        with self._database as database:
            row = database.execute("INSERT INTO requests VALUES (NULL, ?, ?, 0)", (time, url))
            oldest = (row.lastrowid or 0) - MAX_HISTORY
            database.execute("DELETE FROM requests WHERE number <= ?", (oldest,))

    def requests(self, *, studied: bool) -> list[tuple[int, str]]:
        query = "SELECT number, url FROM requests WHERE studied = ? ORDER BY number"
        return self._database.execute(query, (studied,)).fetchall()

    def load(self, policy: str) -> Student:
        row = self._database.execute(
            "SELECT state FROM models WHERE policy = ?", (policy,)
        ).fetchone()
        if row is None:
            return Student()
        state = json.loads(row[0])
        student = Student(Ftrl(np.array(state["z"]), np.array(state["q"])))
        for features, offsets, loss in state["lessons"]:
            offsets = None if offsets is None else np.array(offsets)
            student.monitor.add(Lesson(list(np.array(features)), offsets=offsets, loss=loss))
        return student

    def save(self, policy: str, student: Student, studied_to: int) -> None:
        """One transaction, so that a crash can neither lose a request nor teach it twice."""
        lessons = [
            (
                each.features().tolist(),
                None if each.offsets is None else each.offsets.tolist(),
                each.loss,
            )
            for each in student.monitor.lessons
        ]
        state = {"z": student.model.z.tolist(), "q": student.model.q.tolist(), "lessons": lessons}
        with self._database as database:
            database.execute("REPLACE INTO models VALUES (?, ?)", (policy, json.dumps(state)))
            database.execute(
                "UPDATE requests SET studied = 1 WHERE number <= ? AND NOT studied", (studied_to,)
            )

    def erase(self) -> None:
        with self._database as database:
            database.execute("DELETE FROM requests")
            database.execute("DELETE FROM models")
        self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self) -> None:
        self._database.close()

"""Reads text files and delimited tables as editors and spreadsheets really save them."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path

from fogcache._errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ARCHIVES = (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"PK\x03\x04")
_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 20


def read_text(path: Path) -> tuple[str, list[str]]:
    """The file's text, and a note if its encoding had to be guessed."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if data.startswith(_ARCHIVES):
        raise InputError(f"{path} is compressed; unpack it first")
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            try:
                return data.decode(encoding), []
            except UnicodeDecodeError as error:
                raise InputError(f"{path} is marked as {encoding} but is not: {error}") from error
    if b"\0" in data[:4096]:
        raise InputError(f"{path} is binary, or UTF-16 with no byte-order mark; save it as UTF-8")
    try:
        return data.decode(), []
    except UnicodeDecodeError:
        return data.decode("latin-1"), [f"{path.name} is not UTF-8; read it as Latin-1"]


class Table:
    """Rows under a header. `columns` maps each role to the names it may have, best first."""

    def __init__(
        self, path: Path, columns: Mapping[str, Sequence[str]], required: Sequence[str]
    ) -> None:
        self._path = path
        text, self.notes = read_text(path)
        self._lines = io.StringIO(text.rstrip("\x1a"), newline="")
        for number, line in enumerate(islice(self._lines, _LINES_ABOVE_HEADER), start=1):
            self._header_line = number
            self._delimiter = max(_DELIMITERS, key=line.count)
            names = [re.sub(r"[\W_]", "", name).lower() for name in line.split(self._delimiter)]
            self._width = len(names)
            self._positions = {
                role: names.index(found[0])
                for role, aliases in columns.items()
                if (found := [alias for alias in aliases if alias in names])
            }
            if all(role in self._positions for role in required):
                return
        wanted = " and ".join(" or ".join(columns[role][:4]) for role in required)
        raise InputError(
            f"{path} has no header line with a column named {wanted}"
            if text.strip()
            else f"{path} is empty"
        )

    def __iter__(self) -> Iterator[tuple[int, dict[str, str] | None]]:
        """Each row's line number and its fields by role, or None where it is too long or short."""
        reader = csv.reader(self._lines, delimiter=self._delimiter, skipinitialspace=True)
        needed = max(self._positions.values()) + 1
        line = self._header_line + 1
        try:
            for fields in reader:
                if "".join(fields).strip():
                    fits = len(fields) >= needed and not "".join(fields[self._width :]).strip()
                    yield line, self._pick(fields, line) if fits else None
                line = self._header_line + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"line {line} of {self._path}: {error}; is a quote open?") from error

    def _pick(self, fields: list[str], line: int) -> dict[str, str]:
        row = {role: fields[position].strip() for role, position in self._positions.items()}
        # An unclosed quote would otherwise swallow the rows below it without a word.
        if any("\n" in value for value in row.values()):
            raise InputError(f"line {line} of {self._path} opens a quote that it does not close")
        return row

"""Reads text and delimited tables as editors and spreadsheets really save them."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import IO

from fogcache._errors import InputError

Row = dict[str, str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 20
_LATIN_1 = "fogcache.latin-1"


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(_LATIN_1, _as_latin_1)


def encoding_of(start: bytes) -> str | None:
    """The encoding that a file's first bytes show, or None if it is not text."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) <= len(start) // 50:
        return "utf-8"
    for encoding, zeros, letters in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if zeros.count(0) > 0.8 * len(zeros) and letters.count(0) <= len(letters) // 50:
            return encoding
    return None


def decode_lines(stream: IO[bytes], encoding: str) -> Iterator[str]:
    """Bytes that are not of the encoding are read as Latin-1, so different names stay different."""
    for line in io.TextIOWrapper(stream, encoding, errors=_LATIN_1):
        yield line.strip("\x1a\ufeff")


def read_lines(path: Path) -> list[str]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if (encoding := encoding_of(data[:4096])) is None:
        raise InputError(f"{path} is not text")
    return list(decode_lines(io.BytesIO(data), encoding))


def column_name(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()


class NoHeaderError(InputError):
    pass


class Table:
    """Rows under a header. `columns` maps each role to the names that it may have, best first.

    A number in place of a name is a position, from 1. If all are numbers, there is no header.
    `titles` numbers the lines above the header that are not blank. `ragged` rows may end early.
    """

    def __init__(
        self,
        lines: Iterable[str],
        name: str,
        columns: Mapping[str, Sequence[str]],
        required: Sequence[str],
        *,
        ragged: bool = False,
    ) -> None:
        self._ragged = ragged
        self.titles: list[int] = []
        self._name = name
        self._lines = iter(lines)
        headless = all(alias.isdecimal() for aliases in columns.values() for alias in aliases)
        for number, line in enumerate(islice(self._lines, _LINES_ABOVE_HEADER), start=1):
            self._delimiter = max(_DELIMITERS, key=line.count)
            names = [column_name(each) for each in line.split(self._delimiter)]
            places = {str(n + 1): n for n in range(len(names))}
            places |= {
                name: n for n, name in reversed(list(enumerate(names))) if not name.isdecimal()
            }
            self._width, self._above = len(names), number - headless
            self._positions = {
                role: places[found[0]]
                for role, aliases in columns.items()
                if (found := [alias for alias in aliases if alias in places])
            }
            if line.strip() and all(role in self._positions for role in required):
                self._lines = chain([line], self._lines) if headless else self._lines
                return
            self.titles += [number] * bool(line.strip(_DELIMITERS + " \n"))
        wanted = " and ".join(" or ".join(columns[role][:4]) for role in required)
        raise NoHeaderError(f"{name} has no header line with a column named {wanted}")

    def __iter__(self) -> Iterator[tuple[int, Row | None]]:
        """Each row's line number and its fields by role, or None where it is too long or short."""
        reader = csv.reader(self._lines, delimiter=self._delimiter, skipinitialspace=True)
        needed = max(self._positions.values()) + 1
        line = self._above + 1
        try:
            for fields in reader:
                if "".join(fields).strip():
                    fields += [""] * (needed - len(fields)) * self._ragged
                    fits = len(fields) >= needed and not "".join(fields[self._width :]).strip()
                    yield line, self._pick(fields, line) if fits else None
                line = self._above + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"line {line} of {self._name}: {error}; is a quote open?") from error

    def _pick(self, fields: list[str], line: int) -> Row:
        # An unclosed quote would otherwise swallow the rows below it without a word.
        if any(self._delimiter in each.partition("\n")[2] for each in fields) or any(
            "\n" in fields[position].strip() for position in self._positions.values()
        ):
            raise InputError(f"line {line} of {self._name} opens a quote that it does not close")
        return {role: fields[position].strip() for role, position in self._positions.items()}

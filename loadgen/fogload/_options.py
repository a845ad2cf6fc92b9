"""Options that several of fogload's subcommands take, and their parsers."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fogcache._command import option
from fogcache._errors import InputError
from fogcache._units import parse_size
from fogload._bodies import DEFAULT_SIZE
from fogload._progress import note

if TYPE_CHECKING:
    from fogload.traces._trace import Trace


def read_noting(
    paths: Sequence[Path],
    size: int = DEFAULT_SIZE,
    limit: int | None = None,
    columns: str | None = None,
    features: Path | None = None,
    day_first: bool | None = None,
) -> "Trace":
    """Read a trace, and say on standard error what was left out."""
    from fogload.traces._collector import Reading
    from fogload.traces._csv import parse_mapping
    from fogload.traces._detect import read_trace

    mapping = parse_mapping(columns) if columns else {}
    trace = read_trace(paths, Reading(size, limit, mapping, features, day_first))
    for line in trace.notes:
        note(line)
    return trace


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def parse_warmup(text: str) -> float:
    if not 0 <= _number(text) < 1:
        raise InputError(f"{text!r} is not a share from 0 up to, but not including, 1")
    return float(text)


def parse_share(text: str) -> float:
    if not 0 <= _number(text) <= 1:
        raise InputError(f"{text!r} is not a share from 0 to 1")
    return float(text)


def parse_positive(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise InputError(f"{text!r} is not a positive number")
    return float(text)


TracePaths = Annotated[
    list[Path],
    typer.Argument(
        metavar="TRACE...", help="Log files, a data set's folder or zip, or - for stdin."
    ),
]
Columns = Annotated[
    str | None, typer.Option(metavar="ROLE=COLUMN,...", help="A table's columns: key=page,time=3.")
]
FeaturesFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A table with the columns key and features.")
]
DayFirst = Annotated[
    bool | None,
    typer.Option("--day-first/--month-first", help="How to read a date like 01/02/2024."),
]
Warmup = Annotated[float, option(parse_warmup, "F", "Leave this share of the requests unscored.")]
Limit = Annotated[int | None, typer.Option(min=1, metavar="N", help="Keep the first N requests.")]
Size = Annotated[int, option(parse_size, "SIZE", "An object's size where the trace gives none.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]

"""The `fogload study` commands."""

from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from fogcache._command import option
from fogcache._errors import InputError
from fogload._options import read_noting

app = typer.Typer(help="Redraw a paper's figures as plots and CSV.", rich_markup_mode=None)

_Out = Annotated[Path, typer.Option(metavar="DIR", help="Where the plots and CSV files go.")]
_Seed = Annotated[int, typer.Option(min=0)]


def _parse_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError as error:
        raise InputError(f"{text!r} is not a date like 2016-01-01") from error


@app.command()
def jiang(
    trace: Annotated[Path, typer.Option(metavar="FOLDER", help="A MovieLens folder.")],
    out: _Out,
    start: Annotated[date | None, option(_parse_date, "DATE", "Training starts.")] = None,
    split: Annotated[date | None, option(_parse_date, "DATE", "Scoring starts.")] = None,
    end: Annotated[date | None, option(_parse_date, "DATE", "The last day scored.")] = None,
    users: Annotated[int, typer.Option(min=1)] = 30,
    mobile: Annotated[int, typer.Option(min=0, help="Users who come and go.")] = 5,
    seed: _Seed = 1,
    whole_trace: Annotated[
        bool, typer.Option("--whole-trace", help="Also weigh the repairs on all users.")
    ] = False,
) -> None:
    """Figures 5 to 9 of Jiang et al. (2019). The dates default to the paper's, where they fit."""
    from fogload.studies._jiang import study
    from fogload.studies._jiang_protocol import choose

    loaded = read_noting([trace])
    study(loaded, choose(loaded, (start, split, end), users, mobile, seed), out, whole_trace)
    print(f"The figures are in {out}")

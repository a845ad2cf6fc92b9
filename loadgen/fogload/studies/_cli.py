"""The `fogload study` commands."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fogcache._command import interruptible, option
from fogcache._errors import InputError
from fogload._options import parse_positive, read_noting
from fogload._progress import note

if TYPE_CHECKING:
    from fogload.traces._trace import Trace

app = typer.Typer(help="Redraw a paper's figures as plots and CSV.", rich_markup_mode=None)

_Out = Annotated[Path, typer.Option(metavar="DIR", help="Where the plots and CSV files go.")]
_Seed = Annotated[int, typer.Option(min=0)]
_Seeds = Annotated[int, typer.Option(min=1, metavar="N", help="Seeds to average, from --seed up.")]
_Data = Annotated[
    Path | None, typer.Option(metavar="TRACE", help="Such as MovieLens. [default: synthetic]")
]
_Also = Annotated[
    Path | None, typer.Option(metavar="TRACE", help="Also run the planner on it, beside LRU.")
]


def _parse_date(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError as error:
        raise InputError(f"{text!r} is not a date like 2016-01-01") from error


@app.command()
def jiang(
    out: _Out,
    trace: _Data = None,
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

    loaded = _read(trace, seed)
    study(loaded, choose(loaded, (start, split, end), users, mobile, seed), out, whole_trace)
    print(f"The figures are in {out}")


@app.command()
def garg(
    out: _Out,
    trace: _Data = None,
    files: Annotated[int, typer.Option(min=2, help="The library's size, N.")] = 100,
    slots: Annotated[int, typer.Option(min=11, max=10_000)] = 50,
    threshold: Annotated[float, option(parse_positive, "S0", "The SINR needed.")] = 1.0,
    seed: _Seed = 1,
) -> None:
    """Figures 2 to 5 of Garg et al. (2020): forecasts and the average success probability."""
    from fogload.studies._figures import make_folder
    from fogload.studies._garg import study

    loaded = _read(trace, seed)
    make_folder(out)
    study(loaded, out, files, slots, threshold, seed)
    print(f"The figures are in {out}")


@app.command("q-learning")
def q_learning(
    out: _Out,
    trace: _Also = None,
    slots: Annotated[int, typer.Option(min=100, max=1_000_000)] = 20_000,
    seeds: _Seeds = 5,
    seed: _Seed = 1,
) -> None:
    """Figures 3 to 6 of the Q-learning paper, on its synthetic request model."""
    from fogload.studies._q_learning import study

    _begin(out, trace, "q-vfa")
    study(out, slots, range(seed, seed + seeds))
    print(f"The figures are in {out}")


@app.command()
def transfer(out: _Out, trace: _Also = None, seeds: _Seeds = 10, seed: _Seed = 1) -> None:
    """Figures 1 to 4 of Wang et al., on synthetic preferences: transfer and best response."""
    from fogload.studies._transfer import study

    _begin(out, trace, "rsvd")
    study(out, range(seed, seed + seeds))
    print(f"The figures are in {out}")


def _read(trace: Path | None, seed: int) -> "Trace":
    from fogload._generate import Workload, synthetic_trace

    if trace is None:
        note("no --trace was given, so the study runs on a synthetic one")
    return read_noting([trace]) if trace else synthetic_trace(Workload(seed=seed))


def _begin(out: Path, trace: Path | None, planner: str) -> None:
    from fogload._results import to_csv
    from fogload._simulate import Setup
    from fogload._sweep import default_capacities, sweep
    from fogload.studies._figures import make_folder

    make_folder(out)
    if trace:
        loaded = read_noting([trace])
        cells = [(name, each) for each in default_capacities(loaded) for name in (planner, "lru")]
        with interruptible():
            (out / "on-the-trace.csv").write_text(to_csv(sweep(loaded, cells, Setup(0.5))))

"""The `fogload` command. Each subcommand imports what it needs, so that all start quickly."""

import json
import os
import sys
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from fogcache._command import (
    Architecture,
    CoverageFile,
    Objective,
    Prefetch,
    Slot,
    SourceFile,
    as_settings,
    interruptible,
    new_app,
    option,
    run,
)
from fogcache._errors import FogError, InputError
from fogcache._units import Capacity, parse_duration, parse_size
from fogload._bodies import DEFAULT_SIZE
from fogload._options import (
    Columns,
    DayFirst,
    FeaturesFile,
    Json,
    Limit,
    Size,
    TracePaths,
    Warmup,
    parse_positive,
    parse_share,
    read_noting,
)
from fogload._progress import note
from fogload._results import Result, print_results, to_csv, to_json
from fogload.studies._cli import app as studies

app = new_app("fogload", "The load generator and simulator for fogcache.")
app.add_typer(studies, name="study")


@app.command()
def demo(
    trace: Annotated[
        Path | None, typer.Argument(metavar="[TRACE]", help="[default: a synthetic trace]")
    ] = None,
    limit: Annotated[int, typer.Option(min=1, metavar="N", help="Requests to play.")] = 12_000,
    capacity: Annotated[
        Capacity | None, option(Capacity.parse, "N|SIZE", "[default: a tenth of the objects]")
    ] = None,
    stay: Annotated[bool, typer.Option("--stay", help="Keep the region up afterwards.")] = False,
    as_json: Json = False,
) -> None:
    """Start a region, replay a trace, and compare with simulated LRU, S3-FIFO and Belady."""
    from fogload._demo import demo

    with interruptible():
        demo(trace, limit, capacity, lambda results: _report(results, as_json), stay)


@app.command()
def simulate(
    trace: TracePaths,
    capacity: Annotated[
        str | None,
        typer.Option(
            metavar="N|SIZE,...",
            help="Objects (600) or bytes (256MiB). [default: 1, 3, 10 and 30% of all objects]",
        ),
    ] = None,
    policy: Annotated[str, typer.Option(metavar="NAME,...")] = "auto,lru,s3fifo,belady",
    prefetch: Prefetch = False,
    objective: Objective = None,
    faps: Annotated[int, typer.Option(min=1, max=64, help="F-APs, for a planner.")] = 3,
    slot: Slot = None,
    coverage: CoverageFile = None,
    source: SourceFile = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write a table.")] = None,
    warmup: Warmup = 0.0,
    limit: Limit = None,
    size: Size = DEFAULT_SIZE,
    columns: Columns = None,
    features: FeaturesFile = None,
    day_first: DayFirst = None,
    as_json: Json = False,
) -> None:
    """Run a trace through policies, with no region."""
    from fogcache._settings import AimSettings, PlanningSettings, load
    from fogcache.policy._registry import AUTO, check_policy
    from fogload._simulate import Setup, check_planner
    from fogload._sweep import default_capacities, match_with_lru, sweep

    names = [check_policy(name, simulated=True) for name in policy.split(",")]
    capacities = (
        [Capacity.parse(text) for text in capacity.split(",")] if capacity is not None else []
    )
    aims = load(AimSettings, as_settings(prefetch=prefetch, objective=objective)).aims()
    if prefetch and AUTO not in names:
        raise InputError(f"--prefetch needs {AUTO} among the policies")
    learning = load(PlanningSettings, as_settings(slot=slot, coverage=coverage, source=source))
    for path in filter(None, (report, csv)):
        _check_output(path, trace)
    loaded = read_noting(trace, size, limit, columns, features, day_first)
    if aims.prefetch and not loaded.has_times:
        note("the trace has no times, so no prefetch can be known to arrive in time: none is made")
        aims = replace(aims, prefetch=False)
    planner = learning.planner_setup(locate=loaded.locate)
    setup = Setup(warmup, learning.tuning(), aims, planner, faps)
    cells = [(name, each) for each in capacities or default_capacities(loaded) for name in names]
    for name, each in cells:
        check_planner(name, each, faps, loaded, planner)
    with interruptible():
        results = sweep(loaded, cells, setup)
        _report(results, as_json)
        if report:  # the page always has the two yardsticks
            wanted = dict.fromkeys((name, each) for _, each in cells for name in ("lru", "belady"))
            results += sweep(loaded, [cell for cell in wanted if cell not in cells], setup)
        if report or csv:
            match_with_lru(loaded, results, setup)
    if csv:
        csv.write_text(to_csv(results), encoding="utf-8")
    if report:
        from fogload._report import render

        page = render(loaded, ", ".join(path.name for path in trace), results, warmup)
        is_table = report.suffix.lower() == ".csv"
        report.write_text(to_csv(results) if is_table else page, encoding="utf-8", errors="replace")
        note(f"the report is in {report}")


@app.command()
def inspect(
    trace: TracePaths,
    limit: Limit = None,
    columns: Columns = None,
    features: FeaturesFile = None,
    day_first: DayFirst = None,
    as_json: Json = False,
) -> None:
    """Summarise a trace."""
    from fogload._inspect import describe, summarise

    summary = summarise(read_noting(trace, DEFAULT_SIZE, limit, columns, features, day_first))
    if as_json:
        print(json.dumps(summary))
        return
    for label, value in describe(summary).items():
        print(f"{label:<19}{value}")
    print("most requested")
    for each in summary["top"]:
        print(f"{each['requests']:>12,}  {each['key']!r}")


@app.command()
def fetch(
    name: Annotated[
        str, typer.Argument(help="ml-latest-small, ml-100k, ml-1m...")
    ] = "ml-latest-small",
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path(),
    accept_terms: Annotated[bool, typer.Option("--accept-terms", help="Do not ask.")] = False,
    site: Annotated[
        str | None, typer.Option(metavar="URL", help="A mirror. [default: GroupLens]")
    ] = None,
) -> None:
    """Show a MovieLens data set's terms, and download it."""
    from fogload._fetch import SITE, fetch

    print(fetch(name, out, site or SITE, accept_terms))


@app.command()
def replay(
    trace: TracePaths,
    local: Annotated[bool, typer.Option("--local", help="Start a throwaway region.")] = False,
    region: Annotated[
        str | None,
        typer.Option(
            metavar="FILE_OR_URL", help="A region.json, or a control URL (with FOGCACHE_TOKEN set)."
        ),
    ] = None,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="[default: auto]")] = None,
    capacity: Annotated[
        Capacity | None, option(Capacity.parse, "N|SIZE", "Objects or bytes. [default: 256MiB]")
    ] = None,
    architecture: Architecture = None,
    prefetch: Prefetch = False,
    objective: Objective = None,
    slot: Slot = None,
    coverage: CoverageFile = None,
    source: SourceFile = None,
    faps: Annotated[int, typer.Option(min=1, max=64, help="F-APs of a local region.")] = 3,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="Let the region settle after each request.")
    ] = False,
    rate: Annotated[float | None, option(parse_positive, "N", "Requests a second.")] = None,
    speed: Annotated[float | None, option(parse_positive, "N", "Times the trace's speed.")] = None,
    concurrency: Annotated[int, typer.Option(min=1, max=1000, help="Requests in flight.")] = 8,
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve the devices' metrics here.")
    ] = None,
    warmup: Warmup = 0.0,
    limit: Limit = None,
    size: Size = DEFAULT_SIZE,
    columns: Columns = None,
    features: FeaturesFile = None,
    day_first: DayFirst = None,
    as_json: Json = False,
) -> None:
    """Play a trace through a live region, and check every body."""
    from fogcache._remote import Remote
    from fogcache.policy._registry import check_policy
    from fogload._replay import Pace, check_region, replay
    from fogload._testbed import replay_locally

    if local == (region is not None):
        raise InputError("give either --local or --region FILE_OR_URL")
    if region is not None and (prefetch or objective or slot or coverage or source):
        raise InputError(
            "--prefetch, --objective, --slot, --coverage and --source set up a --local region, "
            "not a running one"
        )
    pace = Pace(lockstep, rate, speed, concurrency)
    policy = check_policy(policy) if policy is not None else None
    loaded = read_noting(trace, size, limit, columns, features, day_first)
    if metrics:
        _serve_metrics(metrics)
    with interruptible():
        if region is None:
            settings = as_settings(
                policy=policy,
                capacity=capacity,
                architecture=architecture,
                prefetch=prefetch,
                objective=objective,
                slot=slot,
                coverage=coverage,
                source=source,
            )
            result = replay_locally(loaded, faps, settings, pace, warmup)
        else:
            remote = Remote.locate(region)
            check_region(remote.status(), policy, capacity, architecture)
            result = replay(loaded, remote, pace, warmup)
    _report([result], as_json)


class _Model(StrEnum):
    TASTES = "tastes"
    MARKOV = "markov"


@app.command()
def generate(
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="[default: standard output]")
    ] = None,
    workload: Annotated[
        _Model, typer.Option(help="markov is the Q-learning paper's request model.")
    ] = _Model.TASTES,
    requests: Annotated[int, typer.Option(min=1)] = 20_000,
    users: Annotated[int, typer.Option(min=1)] = 300,
    contents: Annotated[int | None, typer.Option(min=1, help="[default: 4000; markov: 20]")] = None,
    days: Annotated[float, option(parse_positive, "N", "The trace's length.")] = 30.0,
    mobile: Annotated[float, option(parse_share, "F", "The share of users who move.")] = 0.3,
    faps: Annotated[int | None, typer.Option(min=1, help="[default: 3; markov: 1]")] = None,
    zipf: Annotated[float, option(parse_positive, "N", "The skew of contents' appeal.")] = 0.8,
    size: Annotated[int, option(parse_size, "SIZE", "The median object size.")] = DEFAULT_SIZE,
    seed: Annotated[int, typer.Option(min=0)] = 1,
) -> None:
    """Write a synthetic trace as CSV: users with tastes, mobility and new releases."""
    from fogload._generate import Workload, generate, write_csv
    from fogload._markov import generate_markov

    if workload is _Model.MARKOV:
        rows = generate_markov(requests, contents or 20, faps or 1, size, seed)
    else:
        contents, faps = contents or 4000, faps or 3
        rows = generate(Workload(requests, users, contents, days, mobile, faps, zipf, size, seed))
    if out is None:
        write_csv(rows, sys.stdout)
        return
    try:
        with out.open("w") as file:
            write_csv(rows, file)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from error


@app.command()
def origin(
    host: str = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
    size: Annotated[
        str, typer.Option(metavar="SIZE[-SIZE]", help="For URLs that have no ?bytes=N.")
    ] = "16KiB",
    latency: Annotated[float, option(parse_duration, "TIME", "Before each response: 20ms.")] = 0.0,
    bandwidth: Annotated[
        int, option(parse_size, "SIZE", "Bytes a second, shared by all responses; 0 is no limit.")
    ] = 0,
    max_age: Annotated[float, option(parse_duration, "TIME", "Objects' lifetime.")] = 86400.0,
) -> None:
    """Serve deterministic bodies, with ETag and Range, at any path."""
    from fogcache import _service
    from fogcache._logs import set_up_logging
    from fogload._origin import Origin, Sizes, service

    served = Origin(Sizes.parse(size), latency, bandwidth, int(max_age))
    set_up_logging("origin", "info")
    _service.run(service(served, host, port))


def _check_output(path: Path, inputs: list[Path]) -> None:
    """Before the long run, not after it."""
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}")
    if path.resolve() in (each.resolve() for each in inputs):
        raise InputError(f"{path} is the trace itself; choose another file to write")


def _serve_metrics(address: str) -> None:
    from prometheus_client import start_http_server

    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 65536):
        raise InputError(f"--metrics is {address!r}; write it like 127.0.0.1:9200")
    start_http_server(int(port), host)


def _report(results: list[Result], as_json: bool) -> None:
    if as_json:
        print(to_json(results))
    else:
        print_results(results)
    live = results[0].live
    if live and (live["errors"] or live["corrupt"]):
        raise FogError(f"{live['errors']:,} errors and {live['corrupt']:,} corrupt bodies")


def main() -> None:
    run(app)

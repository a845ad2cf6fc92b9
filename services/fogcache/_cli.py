"""The `fogcache` command. Each subcommand imports what it needs, so that all start quickly."""

import gc
import os
import sys
import time
from enum import StrEnum
from importlib import import_module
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
from fogcache._units import Capacity

app = new_app("fogcache", "An HTTP edge cache for a region of cooperating nodes.")

_DATA = Path(".fogcache")
_Region = Annotated[
    str,
    typer.Option(
        "--region",
        "--data",
        metavar="FILE_OR_URL",
        help="A data folder, its region.json, or a control URL (with FOGCACHE_TOKEN set).",
    ),
]
_User = Annotated[str, typer.Argument(help="The name in the user header, or the client's address.")]


class _Role(StrEnum):
    FAP = "fap"
    PREDICTOR = "predictor"
    LEARNER = "learner"
    UE = "ue"


@app.command()
def up(
    origin: Annotated[
        str | None, typer.Option(metavar="URL", help="The site to cache; or set FOGCACHE_ORIGINS.")
    ] = None,
    faps: Annotated[int, typer.Option(min=1, max=64, help="How many F-APs to run.")] = 3,
    capacity: Annotated[
        Capacity | None,
        option(Capacity.parse, "N|SIZE", "The region's objects (600) or bytes. [default: 256MiB]"),
    ] = None,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="[default: auto]")] = None,
    architecture: Architecture = None,
    prefetch: Prefetch = False,
    objective: Objective = None,
    slot: Slot = None,
    coverage: CoverageFile = None,
    source: SourceFile = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The first public port; 0 takes free ones.")
    ] = 8100,
    data: Annotated[
        Path, typer.Option(metavar="DIR", help="Where stores, secrets and logs are kept.")
    ] = _DATA,
) -> None:
    """Run a region on this machine until SIGINT or SIGTERM."""
    from fogcache._local import REGION_FILE, LocalRegion

    if not (origin or os.environ.get("FOGCACHE_ORIGIN") or os.environ.get("FOGCACHE_ORIGINS")):
        raise InputError("give --origin URL")
    settings = as_settings(
        origin=origin,
        capacity=capacity,
        policy=policy,
        architecture=architecture,
        prefetch=prefetch,
        objective=objective,
        slot=slot,
        coverage=coverage,
        source=source,
    )
    try:
        with interruptible(), LocalRegion(data, faps, port, settings) as region:
            print(f"Serving {origin or 'the origins'} at {', '.join(region.urls)}", flush=True)
            print(f"The status page is at {region.control_url}/", flush=True)
            print(f"The token and the control ports are in {data / REGION_FILE}", flush=True)
            while True:
                time.sleep(0.2)
                region.supervise(lambda line: print(line, file=sys.stderr, flush=True))
    except KeyboardInterrupt:
        pass


@app.command()
def serve(role: _Role) -> None:
    """Run one service, set up by FOGCACHE_* variables."""
    gc.disable()  # what is imported stays, so it need never be searched for cycles
    from fogcache import _logs, _service, _settings

    kinds: dict[_Role, type[_settings.ServiceSettings]] = {
        _Role.FAP: _settings.FapSettings,
        _Role.PREDICTOR: _settings.PredictorSettings,
        _Role.LEARNER: _settings.LearnerSettings,
        _Role.UE: _settings.UeSettings,
    }
    settings = _settings.load(kinds[role])
    _logs.set_up_logging(getattr(settings, "name", role), settings.log_level, settings.log_format)
    service = import_module(f"fogcache.{role}._app").service
    gc.freeze()
    gc.enable()
    _service.run(service(settings))


@app.command()
def status(
    region: _Region = str(_DATA),
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show a running region. Exits with 1 if a part of it is not ready."""
    from fogcache._remote import Remote
    from fogcache._status import print_status, problems
    from fogcache._wire import to_json

    found = Remote.locate(region).status()
    if as_json:
        print(to_json(found).decode())
    else:
        print_status(found)
    if causes := problems(found):
        raise FogError("; ".join(causes))


@app.command()
def purge(
    urls: Annotated[
        list[str] | None, typer.Argument(metavar="[URL]...", help="Paths or full URLs.")
    ] = None,
    url: Annotated[list[str] | None, typer.Option(help="The same as an argument.")] = None,
    prefix: Annotated[list[str] | None, typer.Option(help="All URLs that start so.")] = None,
    tag: Annotated[list[str] | None, typer.Option(help="A Surrogate-Key or Cache-Tag.")] = None,
    region: _Region = str(_DATA),
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Remove objects from the whole region. Exits with 1 if an F-AP was not reached."""
    from fogcache._remote import Remote

    what = {"urls": (urls or []) + (url or []), "prefixes": prefix or [], "tags": tag or []}
    if not any(what.values()):
        raise InputError("give a URL, --prefix or --tag; `--prefix /` purges everything")
    reply = Remote.locate(region).call("POST", "/purge", what)
    purged = reply.json()
    print(reply.text if as_json else f"Purged {purged['objects']:,} objects.")
    if purged["unreached"]:
        raise FogError(f"not reached: {', '.join(purged['unreached'])}")


@app.command()
def token(user: _User, region: _Region = str(_DATA)) -> None:
    """Print the token for a user's device."""
    from fogcache._remote import Remote

    print(Remote.locate(region).user_token(user))


@app.command()
def erase(user: _User, region: _Region = str(_DATA)) -> None:
    """Erase all that the region holds about a user."""
    from fogcache._remote import Remote

    Remote.locate(region).call("DELETE", "/user", user=user)


@app.command()
def drain(
    fap: Annotated[str, typer.Argument(help="The F-AP's name.")],
    undo: Annotated[bool, typer.Option("--undo", help="Let it take pieces again.")] = False,
    region: _Region = str(_DATA),
) -> None:
    """Move an F-AP's pieces to the others, so that it can be stopped with no loss."""
    from fogcache._remote import Remote

    remote = Remote.locate(region)
    remote.call("DELETE" if undo else "POST", "/drain", fap=fap)
    if not undo:
        remote.wait_until_drained(fap)
    print(f"{fap} takes pieces again." if undo else f"{fap} holds nothing, and can be stopped.")


@app.command("export")
def export_(file: Path, region: _Region = str(_DATA)) -> None:
    """Write the models, counts and catalogue to a file. It names users' requests; guard it."""
    from fogcache._export import export
    from fogcache._remote import Remote

    print(f"Exported {export(Remote.locate(region), file)}.")


@app.command("import")
def import_(file: Path, region: _Region = str(_DATA)) -> None:
    """Give a running region what another has exported."""
    from fogcache._export import import_
    from fogcache._remote import Remote

    imported = import_(Remote.locate(region), file, lambda line: print(line, file=sys.stderr))
    print(f"Imported {imported}.")


@app.command()
def rotate(
    data: Annotated[
        Path,
        typer.Option(
            "--data", "--file", metavar="DIR_OR_FILE", help="A data folder, or a token file."
        ),
    ] = _DATA,
) -> None:
    """Replace the region's token. Services that read that file change over as they run."""
    from fogcache._local import rotate_token

    print(f"The new token is in {rotate_token(data)}")


def main() -> None:
    run(app)

"""What the two commands share: exit statuses, one-line errors and option parsing."""

import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import Callable, Iterator
from enum import StrEnum
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from fogcache._errors import FogError, InputError

# The matrices are small, so more threads only fight over the cores. One thread also keeps sums in
# one order, which lockstep replays rely on. It must be set before NumPy is first imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

Architecture = Annotated[
    int | None,
    typer.Option(min=1, max=2, metavar="1|2", help="Who learns: 1, a worker; 2, users' devices."),
]
Prefetch = Annotated[
    bool, typer.Option("--prefetch", help="Let auto fetch what users are about to ask for.")
]

Slot = Annotated[
    str | None, typer.Option(metavar="N|TIME", help="A planner's slot: requests, or a time (5m).")
]
CoverageFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="F-APs' and users' positions, for rsvd.")
]
SourceFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A source domain's ratings, for rsvd.")
]


class _Objective(StrEnum):
    OBJECTS = "objects"
    BYTES = "bytes"


Objective = Annotated[
    _Objective | None, typer.Option(help="The hit ratio that auto aims at. [default: objects]")
]


def as_settings(**flags: object) -> dict[str, str]:
    """The flags that were given, as FOGCACHE_* values. The environment supplies the others."""
    return {name.upper(): str(value) for name, value in flags.items() if value not in (None, False)}


def new_app(name: str, summary: str) -> typer.Typer:
    app = typer.Typer(name=name, help=summary, add_completion=False, rich_markup_mode=None)

    @app.callback(invoke_without_command=True)
    def root(
        context: typer.Context,
        show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
    ) -> None:
        if show_version:
            print(name, version("fogcache"))
            raise typer.Exit
        if context.invoked_subcommand is None:
            print(context.get_help(), file=sys.stderr)
            raise typer.Exit(2)

    return app


def option(parse: Callable[[str], Any], metavar: str, help: str) -> Any:
    """An option whose parser's `InputError` is reported under the option's name."""

    def parser(value: Any) -> Any:
        try:
            return parse(value) if isinstance(value, str) else value
        except InputError as error:
            raise typer.BadParameter(str(error)) from error

    return typer.Option(parser=parser, metavar=metavar, help=help)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """The first signal to stop raises `KeyboardInterrupt`. Later ones cannot spoil the clean-up."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # it is ignored under nohup
        numbers.append(signal.SIGHUP)

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, lambda *_: None)
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            raise KeyboardInterrupt from None
        # Raised inside one of the loop's callbacks, it would be taken for that connection's error.
        loop.call_soon_threadsafe(lambda: [task.cancel() for task in asyncio.all_tasks()])

    previous = [signal.signal(number, interrupt) for number in numbers]
    try:
        yield
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)


def run(app: typer.Typer) -> NoReturn:
    name = app.info.name
    try:
        status = app(prog_name=name, standalone_mode=False)
    except typer.TyperException as error:
        _fail(f"{name}: {error.format_message()}", error.exit_code)
    except FogError as error:
        _fail(f"{name}: {error}", error.exit_status)
    except OSError as error:
        _fail(f"{name}: {error}", 1)
    # If Ctrl-C passed through an `exec`, as while a dataclass is made, CPython notes it as
    # unhandled and would end with SIGINT in place of this status. Another `exec` clears the note.
    exec("")
    sys.exit(status or 0)


def _fail(message: str, status: int) -> NoReturn:
    print(" ".join(message.splitlines()), file=sys.stderr)
    sys.exit(status)

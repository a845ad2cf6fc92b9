"""Progress on standard error: a bar on a terminal, and an occasional line anywhere else."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_LINE_SECONDS = 10.0


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(
    label: str, total: int, detail: Callable[[], str] = str
) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each number of requests done."""
    console = Console(stderr=True)
    bar = Progress(
        TextColumn(label, markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        auto_refresh=False,
    )
    task = bar.add_task("", total=total)
    interval = 0.2 if console.is_terminal else _LINE_SECONDS
    done, shown_at = 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, shown_at
        done += count
        if time.monotonic() - shown_at < interval:
            return
        shown_at = time.monotonic()
        if console.is_terminal:
            bar.update(task, completed=done, description=detail(), refresh=True)
        else:
            note(f"{label} {done:,}/{total:,} {detail()}".rstrip())

    with bar if console.is_terminal else contextlib.nullcontext():
        yield advance

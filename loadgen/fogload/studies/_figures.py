"""A figure is a CSV file and a plot of the same name."""

import contextlib
import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fogcache._errors import InputError


def make_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}") from error


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.with_suffix(".csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(
            [f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in rows
        )


@contextlib.contextmanager
def plot(path: Path, title: str, panels: int = 1) -> Iterator[list[Axes]]:
    figure = Figure(figsize=(3 + 4.5 * panels, 4.5), layout="constrained")
    figure.suptitle(title)
    axes = [figure.add_subplot(1, panels, index + 1) for index in range(panels)]
    yield axes
    for each in axes:
        each.grid(alpha=0.3)
        if each.get_legend_handles_labels()[0]:
            each.legend(fontsize="small")
    figure.savefig(path.with_suffix(".png"), dpi=120)


class Panel(NamedTuple):
    label: str
    lines: Mapping[str, ArrayLike]


def draw_lines(
    path: Path, title: str, label: str, places: Sequence[float], panels: Sequence[Panel]
) -> None:
    """`label` and `places` are the horizontal axis of every panel."""
    rows = [
        (panel.label, name, place, value)
        for panel in panels
        for name, line in panel.lines.items()
        for place, value in zip(places, np.asarray(line, float).tolist(), strict=True)
    ]
    write_table(path, ["measure", "series", label, "value"], rows)
    with plot(path, title, len(panels)) as all_axes:
        for axes, panel in zip(all_axes, panels, strict=True):
            for name, line in panel.lines.items():
                axes.plot(places, line, "o-" if len(places) < 20 else "-", label=name, linewidth=1)
            axes.set(xlabel=label, ylabel=panel.label)

"""Figures 2 to 5 of Garg et al. (2020), and Theorem 1 beside a simulated network."""

from pathlib import Path

import numpy as np

from fogcache.policy.planning._choosing import Array
from fogcache.policy.planning._success import Network
from fogload._progress import progress
from fogload.studies._figures import Panel, draw_lines, plot, write_table
from fogload.studies._garg_runs import (
    METHODS,
    UNSCORED,
    Scores,
    forecasts,
    monte_carlo,
    score,
    slot_counts,
)
from fogload.traces._trace import Trace

PAPER_THRESHOLD = 2 ** (1 / 24_000) - 1

_LIBRARY_SHARES = (0.2, 0.5, 1, 2, 5)
_TRIALS = 20_000


def study(trace: Trace, out: Path, files: int, slots: int, threshold: float, seed: int) -> None:
    counts, network = slot_counts(trace, files, slots), Network(threshold)
    files = counts.shape[1]
    with progress("studying", 5) as advance:
        scores = _scores(counts, network, files // 2)
        _averages(out, counts, scores)
        advance(1)
        regrets = [
            Panel("MSE regret", {name: each.mse_regret for name, each in scores.items()}),
            Panel("ASP regret", {name: each.asp_regret for name, each in scores.items()}),
        ]
        draw_lines(
            out / "figure-3", "Regret", "slot", range(UNSCORED + 1, len(counts) + 1), regrets
        )
        advance(1)

        rooms = sorted({max(files * tenths // 10, 1) for tenths in range(1, 10)})
        runs = [_scores(counts, network, room) for room in rooms]
        draw_lines(out / "figure-4", "By cache size", "L", rooms, _means(runs)[1:])
        advance(1)

        sizes = {min(max(int(files * share), 2), len(trace.names)) for share in _LIBRARY_SHARES}
        sizes = {n for n in sizes if n >= files or counts[:, :n].any(axis=1).sum() > 2 * UNSCORED}
        runs = [_scores(slot_counts(trace, n, slots), network, n // 2) for n in sorted(sizes)]
        draw_lines(
            out / "figure-5", "By library size, with L = N/2", "N", sorted(sizes), _means(runs)
        )
        advance(1)

        _theorem(out, np.random.default_rng(seed))
        advance(1)


def _scores(counts: Array, network: Network, room: int) -> dict[str, Scores]:
    return {name: score(forecasts(name, counts), counts, network, room) for name in METHODS}


def _means(runs: list[dict[str, Scores]]) -> list[Panel]:
    measures = {"mse": "MSE", "observed": "ASP difference (11)", "expected": "ASP difference (12)"}
    return [
        Panel(label, {name: [getattr(run[name], field).mean() for run in runs] for name in METHODS})
        for field, label in measures.items()
    ]


def _averages(out: Path, counts: Array, scores: dict[str, Scores]) -> None:
    """Figure 2, also at the paper's threshold, and on profiles that are summed over time."""
    room, network = counts.shape[1] // 2, Network(PAPER_THRESHOLD)
    papers, summed = _scores(counts, network, room), _scores(counts.cumsum(axis=0), network, room)
    columns = {
        "MSE": [each.mse.mean() for each in scores.values()],
        "ASP difference (11)": [each.observed.mean() for each in scores.values()],
        "(11) at the paper's s0": [each.observed.mean() for each in papers.values()],
        "(12) at the paper's s0": [each.expected.mean() for each in papers.values()],
        "MSE of cumulative profiles": [each.mse.mean() for each in summed.values()],
    }
    rows = zip(METHODS, *columns.values(), strict=True)
    write_table(out / "figure-2", ["method", *columns], rows)
    with plot(out / "figure-2", "Means over the scored slots", 3) as panels:
        for axes, (label, values) in zip(panels, columns.items(), strict=False):
            axes.bar(METHODS, values)
            axes.set_ylabel(label)


def _theorem(out: Path, dice: np.random.Generator) -> None:
    q, panels = np.linspace(0.1, 1, 4), []
    for label, noise in (("success without noise", 0.0), ("success with σ²/P = 20", 20.0)):
        lines = {}
        for threshold in (0.1, 3):
            network = Network(threshold, density=1, noise=noise)
            lines[f"theorem, s0 = {threshold}"] = network.success(q)
            simulated = [monte_carlo(network, each, _TRIALS, dice) for each in q]
            lines[f"simulated, s0 = {threshold}"] = np.array(simulated)
        panels.append(Panel(label, lines))
    draw_lines(out / "theorem-1", "Theorem 1 and a Poisson network", "q", q.tolist(), panels)

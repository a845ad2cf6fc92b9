"""Figures 3 to 6 of the Q-learning paper."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fogcache.policy.planning._choosing import Array
from fogload._progress import progress
from fogload.studies._figures import Panel, draw_lines, write_table
from fogload.studies._q_runs import BLOCK, METHODS, Scenario, run

_STATES = ((2, 2), (4, 5), (8, 10))
_SIZES = ((10, 2), (20, 5), (50, 10), (50, 20))


def study(out: Path, slots: int, seeds: range) -> None:
    scenario = Scenario(seeds[0], slots - slots % BLOCK)
    ends = range(BLOCK, scenario.slots + 1, BLOCK)
    variants = {
        "figure-5": {f"|P| = {p}, |Q| = {q}": replace(scenario, states=(p, q)) for p, q in _STATES},
        "figure-6": {f"F = {f}, B = {b}": replace(scenario, files=f, room=b) for f, b in _SIZES},
    }
    with progress("studying", len(seeds) + len(_STATES) + len(_SIZES)) as advance:
        runs = []
        for seed in seeds:
            runs.append(run(replace(scenario, seed=seed), METHODS))
            advance(1)
        rates = {name: np.array([each[name].hit_rates for each in runs]) for name in METHODS}
        lines = {name: _blocks(rates[name].mean(axis=0)) for name in METHODS}
        title = f"Hit rate, the mean of {len(seeds)} seeds"
        draw_lines(out / "figure-3", title, "slot", ends, [Panel("hit rate", lines)])

        late = {name: rates[name][:, scenario.slots * 3 // 4 :].mean(axis=1) for name in METHODS}
        rows = [[name, late[name].mean(), *late[name]] for name in METHODS]
        write_table(out / "last-quarter", ["method", "mean", *(f"seed {n}" for n in seeds)], rows)

        changes = {
            name: np.mean([each[name].changes for each in runs], axis=0)
            for name in ("Q-learning", "Q-VFA")
        }
        panel = Panel(f"change over {BLOCK} slots", changes)
        draw_lines(out / "figure-4", "Convergence of the table and weights", "slot", ends, [panel])

        for figure, scenarios in variants.items():
            lines = {}
            for label, each in scenarios.items():
                lines[label] = _blocks(run(each, ["Q-VFA"])["Q-VFA"].hit_rates)
                advance(1)
            draw_lines(out / figure, "Q-VFA", "slot", ends, [Panel("hit rate", lines)])


def _blocks(rates: Array) -> Array:
    means: Array = rates.reshape(-1, BLOCK).mean(axis=1)
    return means

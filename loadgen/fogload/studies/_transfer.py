"""Figures 1 to 4 of Wang et al."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.patches import Circle

from fogcache.policy.planning._game import play_alone
from fogload._progress import progress
from fogload.studies._figures import Panel, draw_lines, plot, write_table
from fogload.studies._transfer_runs import RADIUS, SIDE, World, at_random, game_of, popular

_SCALE, _STATIONS, _ROOM = 100, 10, 10  # the paper's
_SCALES = (50, 100, 200, 400)
_ROOMS = (2, 5, 10, 20, 40)
_STATION_COUNTS = (2, 5, 10, 15, 20)
_SOURCES = {"no transfer": None, "transfer, c = 0.9": 0.9, "c = 0.5": 0.5, "c = 0": 0.0}

Means = defaultdict[str, np.ndarray]


def study(out: Path, seeds: range) -> None:
    _map(out, World(_SCALE, seeds[0]))
    layouts = [(_STATIONS, room) for room in _ROOMS] + [(n, _ROOM) for n in _STATION_COUNTS]
    errors: Means = defaultdict(lambda: np.zeros(len(_SCALES)))
    served: Means = defaultdict(lambda: np.zeros(len(layouts)))
    with progress("studying", len(seeds)) as advance:
        for seed in seeds:
            for place, scale in enumerate(_SCALES):
                world = World(scale, seed)
                for name, likeness in _SOURCES.items():
                    errors[name][place] += world.estimate(likeness)[1] / len(seeds)
                errors["each file's mean"][place] += world.error_of_file_means() / len(seeds)
            for place, shares in enumerate(_satisfaction(World(_SCALE, seed), layouts, seed)):
                for name, share in shares.items():
                    served[name][place] += share / len(seeds)
            advance(1)

    draw_lines(out / "figure-2", "Estimation", "users and files", _SCALES, [Panel("RMSE", errors)])
    for figure, label, values, part in (
        ("figure-3", "cache size", _ROOMS, slice(len(_ROOMS))),
        ("figure-4", "stations", _STATION_COUNTS, slice(len(_ROOMS), None)),
    ):
        lines = {name: shares[part] for name, shares in served.items()}
        draw_lines(out / figure, "Placement", label, values, [Panel("satisfaction", lines)])


def _satisfaction(
    world: World, layouts: list[tuple[int, int]], seed: int
) -> list[dict[str, float]]:
    """Each placement is made from an estimate, and scored on the true popularity."""
    with_transfer, without = world.estimate(0.9)[0], world.estimate(None)[0]
    dice, results = np.random.default_rng(seed), []
    for stations, room in layouts:
        coverage = world.coverage(stations)
        true = game_of(world.popularity, coverage, room)
        placements = {
            "random": at_random(true, dice),
            "popular": popular(with_transfer, true),
            "best response": play_alone(game_of(with_transfer, coverage, room), {}),
            "best response, no transfer": play_alone(game_of(without, coverage, room), {}),
            "best response, true P": play_alone(true, {}),
        }
        results.append({name: true.served(each) / _SCALE for name, each in placements.items()})
    return results


def _map(out: Path, world: World) -> None:
    """Its CSV is also a coverage map that `rsvd` can be given."""
    stations = world.stations[:_STATIONS]
    rows = [["fap", f"fap-{n + 1}", *place, RADIUS] for n, place in enumerate(stations)]
    rows += [["user", f"user-{n}", *place, ""] for n, place in enumerate(world.users)]
    write_table(out / "figure-1", ["kind", "name", "x", "y", "radius"], rows)
    with plot(out / "figure-1", "Stations and users") as [axes]:
        axes.scatter(world.users[:, 0], world.users[:, 1], s=12, label="users")
        axes.scatter(stations[:, 0], stations[:, 1], marker="^", s=60, label="stations")
        for x, y in stations:
            axes.add_patch(Circle((x, y), RADIUS, alpha=0.06))
        axes.set(xlim=(0, SIDE), ylim=(0, SIDE), xlabel="m", ylabel="m", aspect="equal")

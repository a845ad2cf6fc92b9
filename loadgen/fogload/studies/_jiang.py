"""Figures 5 to 9 of Jiang et al. (2019), Theorem 3's bound, and the worth of each repair."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from fogload._progress import note
from fogload.studies._figures import make_folder, plot, write_table
from fogload.studies._jiang_protocol import Demand, Protocol
from fogload.studies._jiang_runs import (
    OPTIMAL,
    VARIANTS,
    Run,
    run_learned,
    run_unlearned,
    run_whole_trace,
)
from fogload.traces._trace import Trace

_SIZES = [60, 150, 300, 600, 1200, 1800, 2400, 3600, 4800]
_FIGURE_9_SIZE = 1800
_REPAIR_SIZES = [150, 600]
_FIGURE_5_CONTENTS = 5000
_LEARNED = ("jiang", "preference")
_OTHERS = (OPTIMAL, "fifo", "lru", "lfu")


def study(trace: Trace, protocol: Protocol, out: Path, whole_trace: bool) -> None:
    make_folder(out)
    start, split, end = protocol.dates
    note(
        f"{len(protocol.users)} users, {len(protocol.moves)} of them mobile: "
        f"{len(protocol.training):,} requests from {start} train, and {len(protocol.scored):,} "
        f"from {split} to {end} are scored"
    )
    [(watched, _)] = Counter(each.item.url for each in protocol.scored).most_common(1)
    catalogue = {each.item.url: each.item.features for each in protocol.training + protocol.scored}
    with ProcessPoolExecutor() as pool:
        learned = {
            name: pool.submit(
                run_learned,
                protocol,
                catalogue,
                name,
                _SIZES if name in _LEARNED else _REPAIR_SIZES,
                watched,
            )
            for name in VARIANTS
        }
        whole = {
            name: pool.submit(run_whole_trace, trace, name, _REPAIR_SIZES[-1])
            for name in (VARIANTS if whole_trace else ())
        }
        runs = {name: future.result() for name, future in learned.items()}
        runs |= {n: {size: run_unlearned(protocol, n, size) for size in _SIZES} for n in _OTHERS}
        report = _Report(protocol, runs, out)
        report.first_requests()
        report.one_content(watched)
        report.local_and_global()
        report.by_size()
        report.by_time()
        report.repairs({name: future.result() for name, future in whole.items()})


class _Report:
    def __init__(self, protocol: Protocol, runs: dict[str, dict[int, Run]], out: Path) -> None:
        self._protocol = protocol
        self._runs = runs
        self._out = out
        self._local, self._global = Demand(protocol.scored), Demand(protocol.everywhere)
        self._everyone = list({each.user for each in protocol.everywhere})
        self._keys = [each.item.url for each in protocol.scored]
        self._hours = [protocol.hour(each.time) for each in protocol.scored]
        self._users = [protocol.present(each.time) for each in protocol.scored]
        self._real = [
            self._local.share(each.item.url, users, each.time)
            for each, users in zip(protocol.scored, self._users, strict=True)
        ]
        # `preference` predicts after a request, and `jiang` before it. The real value includes it.
        for run in runs["preference"].values():
            pairs = zip(run.predicted, self._users, strict=True)
            run.predicted = [predicted + 1 / len(users) for predicted, users in pairs]
        self._firsts = self._first_requests(range(len(self._keys)))

    def first_requests(self) -> None:
        firsts = self._firsts[:_FIGURE_5_CONTENTS]
        series = self._popularities(firsts)
        self._draw("figure-5", "Popularity at a content's first request", "content", None, series)
        real = np.array(series["real local"])
        rows = [("the mean of the real values", float(np.abs(real - real.mean()).mean()), "")]
        for name in _LEARNED:
            predicted = np.array(series[f"predicted by {name}"])
            varies = predicted.std() > 0 and real.std() > 0
            correlation = f"{np.corrcoef(predicted, real)[0, 1]:.3f}" if varies else ""
            rows.append((name, float(np.abs(predicted - real).mean()), correlation))
        header = ("predictor", "mean_absolute_error", "correlation")
        write_table(self._out / "prediction-error", header, rows)

    def one_content(self, key: str) -> None:
        scored = self._protocol.scored
        ends = list({hour: index for index, hour in enumerate(self._hours)}.values())
        after = [(self._users[index], scored[index].time + 1) for index in ends]
        series = {
            "real local": [self._local.share(key, users, time) for users, time in after],
            "real global": [self._global.share(key, self._everyone, time) for _, time in after],
        }
        for name in _LEARNED:
            watched = self._runs[name][_FIGURE_9_SIZE].watched
            series[f"predicted by {name}"] = [watched[index] for index in ends]
        hours = [self._hours[index] for index in ends]
        self._draw("figure-6", "The most requested content over time", "hour", hours, series)

    def local_and_global(self) -> None:
        overall = {i: self._global.share(self._keys[i], self._everyone, 0) for i in self._firsts}
        ranked = sorted(overall, key=lambda index: -overall[index])
        series = self._popularities(ranked) | {"real global": [overall[i] for i in ranked]}
        self._draw("figure-7", "Local and global popularity", "global rank", None, series)

    def by_size(self) -> None:
        ratios = {
            name: [self._runs[name][size].hit_ratio for size in _SIZES]
            for name in (*_LEARNED, *_OTHERS)
        }
        hourly = defaultdict(list)
        for index, hour in enumerate(self._hours):
            hourly[hour].append(index)
        periods = {"hourly": list(hourly.values()), "one period": [list(range(len(self._keys)))]}
        bounds = {
            f"bound for {name} ({label})": [self._bound(name, size, each) for size in _SIZES]
            for name in _LEARNED
            for label, each in periods.items()
        }
        path = self._out / "figure-8"
        table = ratios | bounds
        write_table(path, ["objects", *table], zip(_SIZES, *table.values(), strict=True))
        with plot(path, "Figure 8: hit ratio by cache size", panels=2) as (left, right):
            for name, values in ratios.items():
                left.plot(_SIZES, values, marker="o", markersize=3, label=name)
            for name, values in ({name: ratios[name] for name in _LEARNED} | bounds).items():
                right.plot(_SIZES, values, "--" if name in bounds else "-", label=name)
            left.set(xlabel="objects", ylabel="hit ratio")
            right.set(xlabel="objects", title="Theorem 3's lower bound", yscale="symlog")

    def by_time(self) -> None:
        ends = {hour: index for index, hour in enumerate(self._hours)}
        series = {}
        for name in (*_LEARNED, *_OTHERS):
            hits = np.cumsum(self._runs[name][_FIGURE_9_SIZE].hits)
            series[name] = [float(hits[index] / (index + 1)) for index in ends.values()]
        title = f"Hit ratio so far, with {_FIGURE_9_SIZE:,} objects"
        self._draw("figure-9", title, "hour", list(ends), series, "hit ratio")

    def repairs(self, whole: dict[str, float]) -> None:
        header = ["policy", *(f"protocol at {size}" for size in _REPAIR_SIZES)]
        header += [f"whole trace at {_REPAIR_SIZES[-1]}"] if whole else []
        rows = [
            [name, *(self._runs[name][size].hit_ratio for size in _REPAIR_SIZES)]
            + ([whole[name]] if whole else [])
            for name in VARIANTS
        ]
        write_table(self._out / "repairs", header, rows)

    def _bound(self, name: str, size: int, periods: list[list[int]]) -> float:
        """H*_t − Mφ(ΔP_t·U_t + 2)/D_t, averaged over the periods as equation 32 does."""
        predicted, hits = self._runs[name][size].predicted, 0.0
        for period in periods:
            counts = Counter(self._keys[index] for index in period)
            users = max(len(self._users[index]) for index in period)
            error = max(
                abs(predicted[index] - counts[self._keys[index]] / users)
                for index in self._first_requests(period)
            )
            hits += sum(count for _, count in counts.most_common(size)) - size * (error * users + 2)
        return hits / len(self._keys)

    def _first_requests(self, indexes: Iterable[int]) -> list[int]:
        firsts: dict[str, int] = {}
        for index in indexes:
            firsts.setdefault(self._keys[index], index)
        return list(firsts.values())

    def _popularities(self, indexes: list[int]) -> dict[str, list[float]]:
        columns = {f"predicted by {n}": self._runs[n][_FIGURE_9_SIZE].predicted for n in _LEARNED}
        columns["real local"] = self._real
        return {name: [column[index] for index in indexes] for name, column in columns.items()}

    def _draw(
        self,
        name: str,
        title: str,
        x_label: str,
        x: list[int] | None,
        series: dict[str, list[float]],
        y_label: str = "popularity",
    ) -> None:
        """Lines over `x`, or without it, dots by rank."""
        places = x or range(1, len(next(iter(series.values()))) + 1)
        write_table(
            self._out / name, [x_label, *series], zip(places, *series.values(), strict=True)
        )
        with plot(self._out / name, f"{name.replace('-', ' ').capitalize()}: {title}") as [axes]:
            for label, values in series.items():
                axes.plot(places, values, "-" if x else ".", markersize=2, label=label)
            axes.set(xlabel=x_label, ylabel=y_label)

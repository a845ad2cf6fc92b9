"""One self-contained page that answers: what would this save me?"""

import io
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fogcache._units import Capacity, format_size
from fogcache.policy._registry import AUTO, BELADY
from fogload._inspect import describe, summarise
from fogload._results import Result
from fogload.traces._trace import Trace

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; }
h1 { margin-bottom: 0; } h2 { margin-top: 2.2rem; }
h1 + p, .note { color: #56606e; overflow-wrap: anywhere; }
.lead { font-size: 1.15rem; background: #eef4fc; border-left: 4px solid #1460c8;
        padding: .8rem 1rem; }
.scroll { overflow-x: auto; } svg { max-width: 100%; height: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e2e6ec;
         white-space: nowrap; }
th:first-child, td:first-child, .facts td { text-align: left; }
.best td { font-weight: 600; } .belady td { color: #6b7480; }
"""
_BELADY_NOTES = {
    False: "Only prefetching can beat it.",
    True: "It ignores sizes, so a policy that favours small objects can hit more often. "
    "auto does so, at a cost in bytes, unless it is given <code>--objective bytes</code>.",
}
_COLOURS = ("#d9730d", "#1a8a5a", "#9b45b8", "#c23a4b", "#8a6d1a", "#0e8f9e")


def render(trace: Trace, name: str, results: list[Result], warmup: float) -> str:
    capacities = sorted(
        {r.capacity for r in results}, key=lambda each: (each.in_bytes, each.amount)
    )
    groups = {capacity: [r for r in results if r.capacity == capacity] for capacity in capacities}
    middle = capacities[len(capacities) // 2]
    facts = "".join(
        f"<tr><td>{label}</td><td>{escape(value)}</td></tr>"
        for label, value in describe(summarise(trace)).items()
    )
    notes = [
        f"The first {warmup:.0%} of the requests only warm the cache." if warmup else "",
        "" if trace.has_sizes else "The trace gives no sizes, so all objects count alike.",
        "Every request is taken to be cacheable, and no object expires.",
        *trace.notes,
    ]
    sizes = "".join(
        _by_size([r for r in results if r.capacity.in_bytes == unit])
        for unit in {capacity.in_bytes for capacity in capacities}
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Cache report: {escape(name)}</title><style>{_STYLE}</style></head><body>
<h1>What a cache would save</h1><p>{escape(name)}, simulated</p>
<p class="lead">{_headline(groups[middle], trace.has_sizes)}</p>
<h2>By capacity</h2>{sizes}
<p class="note">Belady knows the future, so no cache can run it.
{_BELADY_NOTES[middle.in_bytes]}</p>
<h2>Over time, with {middle.describe()}</h2>{_over_time(groups[middle], len(trace), warmup)}
<h2>All results</h2><div class="scroll">{_table(groups, trace.has_sizes)}</div>
<h2>The trace</h2><div class="scroll"><table class="facts">{facts}</table></div>
{"".join(f'<p class="note">{escape(note)}</p>' for note in notes if note)}
</body></html>
"""


def _best(results: list[Result]) -> Result:
    return max(results, key=lambda each: (each.policy != BELADY, each.hits))


def _headline(results: list[Result], has_sizes: bool) -> str:
    best = _best(results)
    amount = f" ({format_size(max(best.saved_bytes, 0))})" if has_sizes else ""
    text = (
        f"With {best.capacity.describe()}, <b>{escape(best.policy)}</b> serves "
        f"<b>{best.hit_ratio:.1%}</b> of the requests from the cache, and saves "
        f"<b>{best.backhaul_saved:.1%}</b> of the backhaul{amount}."
    )
    if (lru := next((each for each in results if each.policy == "lru"), best)) is not best:
        text += f" LRU serves {lru.hit_ratio:.1%} and saves {lru.backhaul_saved:.1%}."
        if best.lru_needs:
            text += f" It would need about <b>{_needs(best)}</b> to hit as often."
    return text


def _needs(result: Result) -> str:
    if not result.lru_needs:
        return ""
    return (
        f"{result.lru_needs.describe()} ({result.lru_needs.amount / result.capacity.amount:.1f}×)"
    )


def _table(groups: dict[Capacity, list[Result]], has_sizes: bool) -> str:
    headings = (
        "capacity",
        "policy",
        "hit ratio",
        "byte hit ratio",
        "origin fetches",
        "backhaul saved",
        "LRU would need",
    )
    rows = ["".join(f"<th>{heading}</th>" for heading in headings)]
    for results in groups.values():
        for result in results:
            saved = f", {format_size(max(result.saved_bytes, 0))}" if has_sizes else ""
            cells = (
                result.capacity.describe(),
                result.policy,
                f"{result.hit_ratio:.1%}",
                f"{result.byte_hit_ratio:.1%}",
                f"{result.origin_fetches:,}",
                f"{result.backhaul_saved:.1%}{saved}",
                _needs(result),
            )
            kind = BELADY if result.policy == BELADY else "best" if result is _best(results) else ""
            rows.append(
                f'</tr><tr class="{kind}">' + "".join(f"<td>{escape(c)}</td>" for c in cells)
            )
    return f"<table><tr>{''.join(rows)}</tr></table>"


def _by_size(results: list[Result]) -> str:
    capacities = sorted({each.capacity for each in results}, key=lambda each: each.amount)

    def draw(figure: Figure) -> None:
        for axes, field in zip(figure.subplots(1, 2), ("hit_ratio", "backhaul_saved"), strict=True):
            for policy, style in _styles(results):
                points = sorted(
                    (r.capacity.amount, getattr(r, field)) for r in results if r.policy == policy
                )
                axes.plot(
                    *zip(*points, strict=True), marker="o", markersize=4, label=policy, **style
                )
            axes.set(xscale="log", title=field.replace("_", " ").capitalize(), xlabel="capacity")
            labels = [each.describe().removesuffix(" objects") for each in capacities]
            axes.set_xticks([each.amount for each in capacities], labels)
            axes.minorticks_off()

    return _chart(draw, "Hit ratio and backhaul saved, by capacity")


def _over_time(results: list[Result], requests: int, warmup: float) -> str:
    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        timelines = {each.policy: each.timeline for each in results}
        for policy, style in _styles(results):
            places = (np.arange(len(timelines[policy])) + 0.5) * requests / len(timelines[policy])
            axes.plot(places, timelines[policy], label=policy, **style)
        if warmup:
            axes.axvspan(0, warmup * requests, color="#000", alpha=0.05, label="warm-up")
        axes.set(xlabel="requests, in time order", title="Hit ratio", xlim=(0, requests))
        axes.xaxis.set_major_formatter("{x:,.0f}")

    return _chart(draw, "Hit ratio over time")


def _styles(results: list[Result]) -> Iterable[tuple[str, dict[str, Any]]]:
    others = 0
    for policy in dict.fromkeys(each.policy for each in results):
        if policy == BELADY:
            yield policy, {"color": "#6b7480", "linestyle": "--"}
        elif policy == AUTO:
            yield policy, {"color": "#1460c8", "linewidth": 2.5}
        else:
            yield policy, {"color": _COLOURS[others % len(_COLOURS)]}
            others += 1


def _chart(draw: Callable[[Figure], None], label: str) -> str:
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": label, "font.size": 11}):
        figure = Figure(figsize=(10, 3.8), layout="constrained")
        draw(figure)
        for axes in figure.axes:
            _tidy(axes)
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False
        )
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text := io.StringIO(), format="svg", metadata=blank)
    return f'<svg role="img" aria-label="{label}"' + text.getvalue().partition("<svg")[2]


def _tidy(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)

"""A trace in a few figures."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from fogcache._units import format_size
from fogload.traces._trace import Trace

_EARLIEST_REAL_TIME = 1e8  # 1973: anything smaller counts from the trace's own start


def summarise(trace: Trace) -> dict[str, Any]:
    counts = np.bincount(trace.objects)
    ranked = np.argsort(-counts, kind="stable")
    sized = trace.has_sizes
    return {
        "formats": trace.formats,
        "requests": len(trace),
        "objects": len(counts),
        "users": sum(map(bool, trace.user_names)),
        "objects_with_features": sum(bool(trace.features.get(name)) for name in trace.names),
        "first": float(trace.times[0]) if trace.has_times else None,
        "last": float(trace.times[-1]) if trace.has_times else None,
        "requested_bytes": int(trace.sizes @ counts) if sized else None,
        "object_bytes": int(trace.sizes.sum()) if sized else None,
        "median_size": float(np.median(trace.sizes)) if sized else None,
        "requested_once": float((counts == 1).mean()),
        "top_percent_share": float(counts[ranked[: max(len(counts) // 100, 1)]].sum() / len(trace)),
        "best_hit_ratio": 1 - len(counts) / len(trace),
        "top": [{"key": trace.names[each], "requests": int(counts[each])} for each in ranked[:5]],
    }


def describe(summary: dict[str, Any]) -> dict[str, str]:
    """The same for people, by label."""
    lines = {"format": ", ".join(summary["formats"])}
    lines |= {name: f"{summary[name]:,}" for name in ("requests", "objects")}
    lines["users"] = f"{summary['users']:,}" if summary["users"] else "not given"
    lines["with features"] = f"{summary['objects_with_features']:,} objects"
    first, last = summary["first"], summary["last"]
    if first is not None and first < _EARLIEST_REAL_TIME:
        lines["time"] = f"{last - first:,.0f} s"
    elif first is not None:
        moments = (datetime.fromtimestamp(each, UTC) for each in (first, last))
        lines["time"] = " to ".join(f"{each:%Y-%m-%d %H:%M}" for each in moments) + " UTC"
    if summary["requested_bytes"] is not None:
        lines["bytes"] = (
            f"{format_size(summary['requested_bytes'])} requested, of objects that total "
            f"{format_size(summary['object_bytes'])} (median {format_size(summary['median_size'])})"
        )
    lines["requested once"] = f"{summary['requested_once']:.1%} of the objects"
    lines["top 1% of objects"] = f"{summary['top_percent_share']:.1%} of the requests"
    lines["unlimited cache"] = f"hit ratio {summary['best_hit_ratio']:.3f}"
    return lines

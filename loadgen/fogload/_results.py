"""What a run measured, as a table or as JSON."""

import csv
import io
import json
from dataclasses import dataclass, field
from typing import Any

from rich.console import Console
from rich.table import Table

from fogcache._units import Capacity, format_size


@dataclass(slots=True)
class Result:
    """Counts cover the scored requests. `live` holds what only a replay can measure."""

    policy: str
    capacity: Capacity
    requests: int = 0
    hits: int = 0
    bytes: int = 0
    hit_bytes: int = 0
    origin_fetches: int = 0
    retrainings: int = 0
    prefetches: int = 0
    prefetched_bytes: int = 0
    wasted_bytes: int = 0
    reach_hits: int | None = None  # only a planner has them
    lru_needs: Capacity | None = None
    timeline: list[float] = field(default_factory=list)
    live: dict[str, Any] = field(default_factory=dict)

    def count(self, size: int, hit: bool) -> None:
        self.requests += 1
        self.bytes += size
        if hit:
            self.hits += 1
            self.hit_bytes += size

    @property
    def hit_ratio(self) -> float:
        return self.hits / max(self.requests, 1)

    @property
    def reach_hit_ratio(self) -> float | None:
        return None if self.reach_hits is None else self.reach_hits / max(self.requests, 1)

    @property
    def byte_hit_ratio(self) -> float:
        return self.hit_bytes / max(self.bytes, 1)

    @property
    def saved_bytes(self) -> int:
        return self.hit_bytes - self.prefetched_bytes

    @property
    def backhaul_saved(self) -> float:
        return self.saved_bytes / max(self.bytes, 1)


def _row(result: Result) -> dict[str, Any]:
    return {
        "policy": result.policy,
        "capacity": result.capacity.amount,
        "capacity_unit": result.capacity.unit,
        "hits": result.hits,
        "hit_ratio": result.hit_ratio,
        "byte_hit_ratio": result.byte_hit_ratio,
        "origin_fetches": result.origin_fetches,
        "retrainings": result.retrainings,
        "prefetches": result.prefetches,
        "prefetched_bytes": result.prefetched_bytes,
        "wasted_bytes": result.wasted_bytes,
        "reach_hits": result.reach_hits,
        "reach_hit_ratio": result.reach_hit_ratio,
    }


def to_json(results: list[Result]) -> str:
    rows = [_row(result) | result.live for result in results]
    return json.dumps({"requests": results[0].requests, "results": rows})


def to_csv(results: list[Result]) -> str:
    rows = [
        _row(result)
        | {"requests": result.requests, "backhaul_saved": result.backhaul_saved}
        | {"lru_needs": result.lru_needs.amount if result.lru_needs else ""}
        for result in results
    ]
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def print_results(results: list[Result]) -> None:
    table = Table("policy", "run", box=None, header_style="bold", pad_edge=False)
    planned = any(result.reach_hits is not None for result in results)
    headings = ["hit ratio", *["in reach"] * planned, "byte hit ratio", "origin fetches"]
    for heading in ("capacity", "hits", *headings):
        table.add_column(heading, justify="right", no_wrap=True)
    for result in results:
        table.add_row(
            result.policy,
            "live" if result.live else "simulated",
            result.capacity.describe(),
            f"{result.hits:,}",
            f"{result.hit_ratio:.3f}",
            *["" if result.reach_hits is None else f"{result.reach_hit_ratio:.3f}"] * planned,
            f"{result.byte_hit_ratio:.3f}",
            f"{result.origin_fetches:,}",
        )
    console = Console(highlight=False, width=110, soft_wrap=True)
    console.print(table)
    console.print(f"\n{results[0].requests:,} requests scored.")
    if planned:
        console.print(
            "A hit is in reach if an F-AP that covers the user has the copy. Fills are fetches."
        )
    for result in results:
        if result.prefetches and result.reach_hits is None:
            console.print(
                f"{result.policy} with {result.capacity.describe()} prefetched "
                f"{result.prefetches:,} objects, {format_size(result.prefetched_bytes)}; "
                f"{format_size(result.wasted_bytes)} went unused."
            )
        if live := result.live:
            latency = live["latency_ms"]
            if "agents" in live:
                console.print(f"Architecture II, with {live['agents']:,} UE agents.")
            console.print(
                f"Live: {live['errors']:,} errors, {live['corrupt']:,} corrupt bodies, "
                f"{result.retrainings:,} retrainings.\n"
                f"{live['requests_per_second']:,.0f} requests/s; "
                f"latency p50 {latency['p50']:.1f} ms, p99 {latency['p99']:.1f} ms."
            )

"""A region's status, for people."""

from rich.console import Console
from rich.table import Table

from fogcache._overview import RegionStatus
from fogcache._units import format_size
from fogcache.policy.planning._plans import PLANNERS


def problems(status: RegionStatus) -> list[str]:
    found = [f"{fap.name}: {fap.problem}" for fap in status.faps if fap.problem]
    if status.head is None:
        found.append("the region has no head")
    found += [f"{fap.name}: its Redis is full" for fap in status.faps if fap.full]
    if not status.region_store:
        found.append("the region store does not answer")
    if status.learning is None:
        found.append("the predictor does not answer")
    elif status.learning.problem:
        found.append(status.learning.problem)
    return found


def print_status(status: RegionStatus) -> None:
    console = Console(highlight=False, markup=False, emoji=False, width=110)
    console.print(f"origin    {status.origin}")
    console.print(f"policy    {status.policy}, within {status.parsed_capacity().describe()}")
    console.print(f"cached    {status.objects:,} objects, {format_size(status.bytes)}")
    if (learning := status.learning) and status.policy in PLANNERS:
        console.print(f"planning  {learning.plans:,} plans made")
    elif learning:
        console.print(
            f"learning  architecture {status.architecture}, "
            f"{learning.present_users:,} users present, "
            f"{learning.known_contents:,} contents known, {learning.retrainings:,} retrainings"
        )
    table = Table("F-AP", "URL", "state", box=None, header_style="bold", pad_edge=False)
    for heading in ("users", "pieces", "stored", "requests", "hit ratio"):
        table.add_column(heading, justify="right")
    for fap in status.faps:
        requests = sum(fap.requests.values())
        role = f"head (epoch {status.epoch})" if fap.name == status.head else "ready"
        table.add_row(
            fap.name,
            fap.url,
            "draining" if fap.draining else "not ready" if fap.problem else role,
            f"{fap.users:,}",
            f"{fap.pieces:,}",
            format_size(fap.stored_bytes),
            f"{requests:,}",
            f"{fap.requests.get('hit', 0) / requests:.3f}" if requests else "-",
        )
    console.print()
    console.print(table)

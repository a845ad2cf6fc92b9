"""Lays out again what has a piece that is lost, or on an F-AP that has left or is draining."""

import time

from fogcache.fap._courier import Courier, Order
from fogcache.fap._head import Head
from fogcache.fap._metrics import UNMENDED

# An F-AP that restarts comes back with its pieces, so those are not replaced at once.
GRACE_SECONDS = 10.0

# By then the head knows whether the F-AP that failed a read can take a new piece.
_DAMAGE_DELAY = 1.0
_STEP = 1000


class Mender:
    def __init__(self, head: Head, courier: Courier) -> None:
        self._head = head
        self._courier = courier
        self._away_since: dict[str, float] = {}
        self._damaged_since: dict[str, float] = {}

    async def mend(self) -> None:
        head = self._head
        holders, readable = head.ledger.holders(), head.readable()
        # With nowhere to put anything, it is better to hope that the pieces come back.
        away = holders - readable - head.catching_up() if readable else set()
        self._away_since, lost = _overdue(self._away_since, away, GRACE_SECONDS)
        reported, head.damaged = head.damaged | self._damaged_since.keys(), set()
        self._damaged_since, damaged = _overdue(self._damaged_since, reported, _DAMAGE_DELAY)
        for version in damaged:
            del self._damaged_since[version]
        leaving = lost | (holders & head.draining())
        entries = {entry.version: entry for entry in head.ledger.current(damaged)}
        if leaving:
            entries |= {
                entry.version: entry
                for entry in head.ledger
                if any(piece.fap in leaving for piece in entry.pieces)
            }
        UNMENDED.set(len(entries))

        orders: list[Order] = []
        hopeless = []
        for version, entry in entries.items():
            if all(piece.fap in lost for piece in entry.pieces):
                hopeless.append(version)
            elif len(orders) >= _STEP or not head.owners():
                head.damaged |= {version} & damaged
            elif any(piece.fap in readable for piece in entry.pieces):
                gone = version in damaged or any(piece.fap in lost for piece in entry.pieces)
                orders.append(Order.to_move(entry, entry.size // len(entry.pieces) * gone))
        await head.drop(hopeless)
        await self._courier.deliver(orders, lambda: bool(head.owners()))


def _overdue(
    known: dict[str, float], names: set[str], seconds: float
) -> tuple[dict[str, float], set[str]]:
    """When each of `names` was first seen, and those for which that is over `seconds` ago."""
    now = time.monotonic()
    since = {name: known.get(name, now) for name in names}
    return since, {name for name in names if now - since[name] > seconds}

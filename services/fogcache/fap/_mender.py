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
        head, now = self._head, time.monotonic()
        holders, readable = head.ledger.holders(), head.readable()
        self._away_since = {fap: self._away_since.get(fap, now) for fap in holders - readable}
        lost = {fap for fap, since in self._away_since.items() if now - since > GRACE_SECONDS}
        leaving = lost | (holders & head.draining())
        self._damaged_since, head.damaged = (
            dict.fromkeys(head.damaged, now) | self._damaged_since,
            set(),
        )
        damaged = {
            each for each, since in self._damaged_since.items() if now - since > _DAMAGE_DELAY
        }
        for version in damaged:
            del self._damaged_since[version]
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

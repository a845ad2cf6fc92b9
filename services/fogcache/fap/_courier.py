"""Sends the head's errands to the F-APs that own their URLs, within the backhaul budget."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from fogcache._wire import Entry, Errand
from fogcache.fap._peers import PeerError, Peers
from fogcache.policy._layout import rank

_MAX_BATCH = 128
_MAX_BATCH_BYTES = 16 * 2**20
_BURST_SECONDS = 0.25
_PATIENCE = 300.0


class Order(NamedTuple):
    """Of the object's `size`, `backhaul` bytes are expected to come from the origin."""

    errand: Errand
    size: int
    backhaul: int

    @classmethod
    def to_move(cls, entry: Entry, backhaul: int = 0) -> "Order":
        encoding = entry.fields.get("content-encoding", "")
        return cls(Errand(entry.url, encoding, entry.version), entry.size, backhaul)


class Courier:
    def __init__(self, peers: Peers, rate: int, living: Callable[[], set[str]]) -> None:
        """`living` leaves out an F-AP that has died, but is still a member."""
        self._living = living
        self._peers = peers
        self._rate = rate
        self._free_at = 0.0

    async def send(self, errand: Errand) -> None:
        """Return when the head has decided on the result. One that fails is not tried again."""
        with contextlib.suppress(PeerError):
            owner = rank(errand.url, self._living() or self._peers.members)[0]
            await self._peers.call_while(
                lambda: owner in self._peers.members, owner, "errand", errand, _PATIENCE
            )

    async def deliver(self, orders: Iterable[Order], wanted: Callable[[], bool]) -> None:
        """A batch at a time, each when the one before it has been paid for."""
        waiting = deque(orders)
        while waiting:
            while wanted() and (debt := self._free_at - time.monotonic()) > 0:
                await asyncio.sleep(min(debt, _BURST_SECONDS))
            if not wanted():
                return
            batch: list[Errand] = []
            size = backhaul = 0
            while waiting and len(batch) < _MAX_BATCH and size < _MAX_BATCH_BYTES:
                order = waiting.popleft()
                batch.append(order.errand)
                size, backhaul = size + order.size, backhaul + order.backhaul
                if backhaul >= self._rate * _BURST_SECONDS:
                    break
            self._free_at = time.monotonic() + backhaul / self._rate
            await asyncio.gather(*map(self.send, batch))

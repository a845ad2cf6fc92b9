"""The head's line to one F-AP. It delivers decisions in order, and a snapshot after any break."""

import asyncio
import contextlib
from collections.abc import Callable

from fogcache._service import Chore
from fogcache._wire import Decision, Decisions, Position, Snapshot
from fogcache.fap._peers import TIMEOUT, PeerError, Peers

_HEARTBEAT = 0.5
# What an F-AP is given on top of the usual timeout.
_SLOWEST_COPY = 5 * 2**20  # bytes a second
_SLOWEST_SNAPSHOT = 2000  # entries a second


class Feed:
    """Nothing is queued for an F-AP that is out of step, so a dead one holds nobody up."""

    def __init__(
        self,
        fap: str,
        peers: Peers,
        snapshot: Callable[[], Snapshot],
        heard: Callable[[Position], None],
    ) -> None:
        self.position: Position | None = None  # while it follows, and its Redis answers
        self._fap = fap
        self._peers = peers
        self._snapshot = snapshot
        self._heard = heard
        self._following = False
        self._reachable = True
        self._epoch = self._number = 0
        self._queue: list[tuple[Decision, asyncio.Future[bool]]] = []
        self._wake = asyncio.Event()
        self._chore = Chore(f"the feed to {fap}", self._step, 0.0, (PeerError,))

    def send(self, decision: Decision) -> asyncio.Future[bool]:
        """The future says whether the F-AP applied the decision."""
        applied: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        if self._following:
            self._queue.append((decision, applied))
            self._wake.set()
        else:
            applied.set_result(False)
        return applied

    async def stop(self) -> None:
        await self._chore.stop()
        self._break()

    async def _step(self) -> None:
        try:
            await (self._deliver() if self._following else self._resync())
        except Exception:
            self._reachable = False
            self._break()
            raise

    async def _resync(self) -> None:
        if not self._reachable:  # a small call first, so that nothing waits on a frozen F-AP
            await self._peers.call(self._fap, "status", None, bytes)
            self._reachable = True
        snapshot = self._snapshot()
        self._epoch, self._number, self._following = snapshot.epoch, snapshot.number, True
        patience = TIMEOUT + len(snapshot.entries) / _SLOWEST_SNAPSHOT
        if not await self._call("snapshot", snapshot, patience):
            raise PeerError(f"{self._fap} follows a newer head")

    async def _deliver(self) -> None:
        if not self._queue:
            self._wake.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), _HEARTBEAT)
        decisions = [decision for decision, _ in self._queue]
        size = sum(each.entry.size for decision in decisions for each in decision.place)
        message = Decisions(self._epoch, self._number, decisions)
        if not await self._call("decisions", message, TIMEOUT + size / _SLOWEST_COPY):
            self._break()
            return
        self._number += len(decisions)
        self._resolve(len(decisions), applied=True)

    async def _call(self, route: str, message: object, patience: float) -> bool:
        position = await self._peers.call(self._fap, route, message, Position, patience)
        self.position = position if position.accepted and position.storing else None
        self._heard(position)
        return position.accepted

    def _break(self) -> None:
        self._following, self.position = False, None
        self._resolve(len(self._queue), applied=False)

    def _resolve(self, count: int, *, applied: bool) -> None:
        for _, future in self._queue[:count]:
            if not future.done():
                future.set_result(applied)
        del self._queue[:count]

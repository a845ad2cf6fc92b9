"""The head's line to one F-AP. It delivers decisions in order, and a snapshot after any break."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace

from fogcache._service import Chore
from fogcache._wire import Decision, Decisions, Position, Snapshot
from fogcache.fap._directory import PAGE
from fogcache.fap._peers import TIMEOUT, PeerError, Peers

_HEARTBEAT = 0.5
_MAX_DECISIONS = 200  # in one call
# What an F-AP is given on top of the usual timeout.
_SLOWEST_COPY = 5 * 2**20  # bytes a second
_SLOWEST_SNAPSHOT = 2000  # entries a second


class Feed:
    """Nobody waits for an F-AP that is out of step or catching up, so a dead one holds nobody up.

    `position` is set while it is in step, and its Redis answers. A `handover` is tried first, and
    spares a snapshot if the F-AP has the directory that the head began with.
    """

    def __init__(
        self,
        fap: str,
        peers: Peers,
        snapshot: Callable[[], Snapshot],
        heard: Callable[[Position], None],
        handover: Snapshot | None,
    ) -> None:
        self.position: Position | None = None
        self._fap = fap
        self._peers = peers
        self._snapshot = snapshot
        self._heard = heard
        self._handover = handover
        self._queueing = handover is not None
        self._in_step = False
        self._reachable = True
        self._epoch = self._number = 0
        self._queue: list[tuple[Decision, asyncio.Future[bool]]] = []
        self._wake = asyncio.Event()
        self._chore = Chore(f"the feed to {fap}", self._step, 0.0, (PeerError,))

    @property
    def is_catching_up(self) -> bool:
        return self._queueing and not self._in_step

    def send(self, decision: Decision) -> asyncio.Future[bool]:
        """The future says whether the F-AP is known to have applied the decision."""
        applied: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        if self._queueing:
            self._queue.append((decision, applied))
            self._wake.set()
        if not self._in_step:
            applied.set_result(False)
        return applied

    async def stop(self) -> None:
        await self._chore.stop()
        self._break()

    async def _step(self) -> None:
        try:
            await (self._deliver() if self._in_step else self._resync())
        except Exception:
            self._reachable = False
            self._break()
            raise

    async def _resync(self) -> None:
        if not self._reachable:  # a small call first, so that nothing is queued for a frozen F-AP
            await self._peers.call(self._fap, "status", None, bytes)
            self._reachable = True
        handover, self._handover = self._handover, None
        snapshot = handover or self._snapshot()
        self._epoch, self._number, self._queueing = snapshot.epoch, snapshot.number, True
        entries, last = snapshot.entries, max(len(snapshot.entries) - 1, 0) // PAGE * PAGE
        for start in range(0, last, PAGE):
            page = replace(snapshot, entries=entries[start : start + PAGE], pending=[], start=start)
            if not (await self._peers.call(self._fap, "snapshot", page, Position)).accepted:
                break
        page = replace(snapshot, entries=entries[last:], start=last)
        if await self._call("snapshot", page, TIMEOUT + snapshot.total / _SLOWEST_SNAPSHOT):
            self._in_step = True
        elif handover:
            self._break()
        else:
            raise PeerError(f"{self._fap} follows a newer head")

    async def _deliver(self) -> None:
        if not self._queue:
            self._wake.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), _HEARTBEAT)
        decisions = [decision for decision, _ in self._queue[:_MAX_DECISIONS]]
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
        self._in_step = self._queueing = False
        self.position = None
        self._resolve(len(self._queue), applied=False)

    def _resolve(self, count: int, *, applied: bool) -> None:
        for _, future in self._queue[:count]:
            if not future.done():
                future.set_result(applied)
        del self._queue[:count]

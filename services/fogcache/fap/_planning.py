"""The head's part in planning: it passes demand to the planner, and carries out each plan."""

import asyncio
import secrets
from dataclasses import replace

from fogcache._settings import FapSettings
from fogcache._wire import Entry, Errand, Move, Observation, Outlook, Report
from fogcache.fap._courier import Courier, Order
from fogcache.fap._head import Head
from fogcache.fap._metrics import DROPPED_EVENTS, PLANS, PREDICTION_FAILURES
from fogcache.fap._peers import TIMEOUT, PeerError, Peers
from fogcache.policy._questions import Request, url_of
from fogcache.policy.planning._game import Game, Holdings, turns
from fogcache.policy.planning._plans import Demand, Holders, Placed, Plan, share_out

_MAX_WAITING = 20_000
_PATIENCE = 50.0


class Planning:
    """While the predictor is away, the region decides as LRU. Its last plan then holds again."""

    def __init__(
        self, settings: FapSettings, peers: Peers, head: Head, policy: Placed, courier: Courier
    ) -> None:
        self._settings = settings
        self._peers = peers
        self._head = head
        self._policy = policy
        self._courier = courier
        self._waiting: list[Demand] = []
        self._lockstep = False
        self._serial = 0
        self._next: Plan | None = None
        self._asking, self._placing = asyncio.Lock(), asyncio.Lock()
        self._news = asyncio.Event()

    def observe(self, report: Report) -> None:
        demands = [
            Demand(event.request, event.fap or report.fap, event.recipe)
            for event in report.events
            if event.request
        ]
        for key, count in report.folded.items():
            if entry := self._head.ledger.get(key):
                request = Request(report.sent, "", key, entry.size)
                demands.append(Demand(request, report.fap, entry.recipe(), count))
        if len(self._waiting) >= _MAX_WAITING:
            DROPPED_EVENTS.value += len(demands)
        elif demands:
            self._waiting += demands
            self._lockstep = report.settle

    async def consult(self) -> None:
        """Each call also lets the planner's timer end a slot."""
        async with self._asking:
            settings, demands = self._settings, self._waiting
            rooms = share_out(settings.capacity.amount, self._head.owners())
            if not rooms or (self._lockstep and not demands):
                return
            self._waiting, in_bytes = [], settings.capacity.in_bytes
            message = Observation(
                settings.policy, demands, rooms, in_bytes, self._serial, self._lockstep
            )
            patience = _PATIENCE if self._lockstep else TIMEOUT
            try:
                outlook = await self._peers.post(
                    settings.predictor, "observe", message, Outlook, patience
                )
            except PeerError:
                if demands:
                    PREDICTION_FAILURES.inc()
                    self._policy.unplanned, self._serial = True, 0
                raise
            self._policy.unplanned = False
            if outlook.plan:
                self._serial, self._next = outlook.plan.serial, outlook.plan
                self._news.set()

    async def follow(self) -> None:
        await self._news.wait()
        await self._carry_out()

    async def settled(self) -> None:
        await self.consult()
        await self._carry_out()

    async def _carry_out(self) -> None:
        async with self._placing:
            self._news.clear()
            plan, self._next = self._next, None
            if plan is None:
                return
            if plan.game:
                current = plan.holdings_of(self._policy.wanted)
                plan = replace(plan, holdings=await self._play(plan.game, current))
            wanted = self._policy.wanted = plan.holders()
            PLANS.inc()
            await self._head.drop([e.version for e in self._head.ledger if e.key not in wanted])
            for orders in self._orders(plan, wanted):
                await self._courier.deliver(orders, lambda: self._next is None)

    def _orders(self, plan: Plan, wanted: Holders) -> tuple[list[Order], list[Order], list[Order]]:
        """Moves that free room come first. An object that the region has is copied, not fetched."""
        shrinking: list[Order] = []
        growing: list[Order] = []
        fills = []
        for key, size, recipe in zip(plan.keys, plan.sizes, plan.recipes, strict=True):
            if key not in wanted:
                continue
            if entry := self._head.ledger.get(key):
                if _holders(entry) != wanted[key]:
                    frees_room = len(wanted[key]) <= len(entry.pieces)
                    (shrinking if frees_room else growing).append(Order.to_move(entry))
            elif recipe is not None:
                fills.append(Order(Errand(url_of(key), recipe), size, size))
        return shrinking, growing, fills

    async def _play(self, game: Game, current: Holdings) -> Holdings:
        """The head only says whose turn it is. Each F-AP asks its neighbours and responds."""
        name, script, dealt = secrets.token_hex(8), turns(game, current), set()
        turn = next(script)
        while True:
            move = Move(name, None if turn.fap in dealt else game.view(turn.fap), turn.start)
            dealt.add(turn.fap)
            choice = await self._peers.call(turn.fap, "move", move, list[int], _PATIENCE)
            try:
                turn = script.send(choice)
            except StopIteration as end:
                holdings: Holdings = end.value
                return holdings


def _holders(entry: Entry) -> list[str]:
    return sorted(piece.fap for piece in entry.pieces)

"""Simulates a planner. A plan is carried out at once, before the next request."""

from dataclasses import replace

from fogcache._units import Capacity
from fogcache.policy._questions import Request
from fogcache.policy.planning._coverage import Coverage
from fogcache.policy.planning._game import play_alone
from fogcache.policy.planning._planner import PlannerSetup
from fogcache.policy.planning._plans import RSVD, Demand, Holders, share_out
from fogcache.policy.planning._registry import make_planner
from fogcache.policy.planning._slots import Slot, Slots
from fogload._results import Result
from fogload.traces._trace import Access, Trace


class PlannedRegion:
    def __init__(
        self, trace: Trace, capacity: Capacity, faps: int, setup: PlannerSetup, result: Result
    ) -> None:
        self._planner = make_planner(result.policy, setup)
        self._coverage = setup.coverage if result.policy == RSVD else Coverage({})
        self._slots = Slots(setup.slot)
        self._rooms = share_out(capacity.amount, [f"fap-{n}" for n in range(1, faps + 1)])
        self._faps = list(self._rooms)
        self._in_bytes = capacity.in_bytes
        self._catalogue = trace.catalogue()
        self._result = result
        self._holders: Holders = {}
        self._served = 0

    def start_counting(self) -> None:
        result = self._result
        result.prefetches = result.prefetched_bytes = result.reach_hits = 0

    def serve(self, access: Access, request: Request) -> bool:
        fap = self._faps[access.place(self._served) % len(self._faps)]
        self._served += 1
        holders = self._holders.get(request.key, ())
        if self._coverage.covering(request.user, fap, holders):
            self._result.reach_hits = (self._result.reach_hits or 0) + 1
        if slot := self._slots.add(Demand(request, fap)):
            self._plan(slot)
        return bool(holders)

    def _plan(self, slot: Slot) -> None:
        plan = self._planner.plan(slot, self._rooms, self._in_bytes, self._catalogue)
        self._slots.objects = self._planner.objects
        if plan.game:
            plan = replace(plan, holdings=play_alone(plan.game, plan.holdings_of(self._holders)))
        before, self._holders = self._holders, plan.holders()
        for key, size in zip(plan.keys, plan.sizes, strict=True):
            if key in self._holders and key not in before:
                self._result.prefetches += 1
                self._result.prefetched_bytes += size

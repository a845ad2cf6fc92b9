"""Runs a planner: it cuts slots, plans in a thread, and keeps the state in the region store."""

import asyncio
import contextlib
import logging
import time

from fogcache._costs import learning_cpu
from fogcache._errors import InputError
from fogcache._tasks import Tasks
from fogcache._wire import Observation, Outlook
from fogcache.policy._features import Features
from fogcache.policy._questions import url_of
from fogcache.policy.planning._planner import Planner, PlannerSetup
from fogcache.policy.planning._plans import Q_VFA, RSVD, Plan
from fogcache.policy.planning._slots import Slot, Slots
from fogcache.predictor import _metrics
from fogcache.store._connection import STORE_ERRORS, Connection
from fogcache.store._models import CatalogueStore
from fogcache.store._plans import PlanStore, pack_planner, unpack_planner

log = logging.getLogger(__name__)

_erasing = asyncio.Lock()


class Planning:
    """`problem` says why the last slot gave no plan."""

    def __init__(self, planner: Planner, policy: str, connection: Connection) -> None:
        self.problem: str | None = None
        self._planner = planner
        self._policy = policy
        self._store = PlanStore(connection, policy)
        self._catalogue = CatalogueStore(connection)
        self._slots = Slots(planner.setup.slot)
        self._plan: Plan | None = None
        self._unsaved = False
        self._step = Tasks()
        self._lock = asyncio.Lock()  # held while a thread has the planner
        _metrics.PLAN_SERIAL.set_function(lambda: self.plans)

    @property
    def plans(self) -> int:
        return self._plan.serial if self._plan else 0

    async def restore(self, imported: bytes | None = None) -> None:
        async with self._lock:
            if data := imported or await self._store.load():
                state, self._plan = await asyncio.to_thread(unpack_planner, data)
                self._planner.restore(state)
                self._slots.objects, self._unsaved = self._planner.objects, bool(imported)

    async def observe(self, observation: Observation) -> Outlook:
        """A lockstep replay brings its own time, and waits for the plan."""
        for demand in observation.demands:
            step = self._begin(self._slots.add(demand, busy=bool(self._step)), observation)
            if step and observation.settle:
                await asyncio.shield(step)
        if not (observation.settle or self._step):
            self._begin(self._slots.tick(time.time()), observation)
        _metrics.UNPLANNED.inc(self._slots.dropped)
        self._slots.dropped = 0
        is_news = self._plan and self._plan.serial != observation.serial
        return Outlook(self._plan if is_news else None)

    async def forget(self, user: str) -> None:
        self._slots.open.forget(user)
        await asyncio.sleep(0)  # a slot that has just ended takes the lock first
        async with self._lock:
            self._planner.forget(user)
            self._unsaved = True
        await self.checkpoint()

    async def checkpoint(self) -> None:
        async with self._lock:
            if plan := self._unsaved and self._plan:
                data = await asyncio.to_thread(lambda: pack_planner(self._planner.save(), plan))
                await self._store.save(data)
                self._unsaved = False

    def _begin(self, slot: Slot | None, observation: Observation) -> asyncio.Task[None] | None:
        return self._step.spawn(self._run(slot, observation)) if slot else None

    async def _run(self, slot: Slot, observation: Observation) -> None:
        catalogue: dict[str, Features] = {}

        def plan() -> Plan:
            with _metrics.PLAN_DURATION.time(), learning_cpu("predictor"):
                return self._planner.plan(slot, observation.rooms, observation.in_bytes, catalogue)

        async with self._lock:
            if self._policy == Q_VFA:
                with contextlib.suppress(*STORE_ERRORS):
                    catalogue = await self._catalogue.look_up(list(map(url_of, slot.places)))
            try:
                self._plan = await asyncio.to_thread(plan)
            except Exception as error:
                if not self.problem:
                    log.error("no plan: %s", error, exc_info=not isinstance(error, InputError))
                self.problem = str(error) or repr(error)
                _metrics.PLAN_FAILURES.inc()
                return
            self.problem, self._unsaved, self._slots.objects = None, True, self._planner.objects
            _metrics.FORECAST_ERROR.set(self._plan.error)


async def forget_in_store(connection: Connection, user: str) -> None:
    """Erase a user from what `rsvd` left behind when the region changed its policy."""
    store = PlanStore(connection, RSVD)

    def without_user(data: bytes) -> bytes:
        from fogcache.policy.planning._registry import make_planner

        (state, plan), planner = unpack_planner(data), make_planner(RSVD, PlannerSetup())
        planner.restore(state)
        planner.forget(user)
        return pack_planner(planner.save(), plan)

    async with _erasing:
        if data := await store.load():
            await store.save(await asyncio.to_thread(without_user, data))

"""All that an F-AP does for one term as head."""

import asyncio
import contextlib
import logging

from fogcache._service import Chore
from fogcache._settings import FapSettings
from fogcache._tasks import Tasks
from fogcache._wire import Errand, Report
from fogcache.fap._courier import Courier
from fogcache.fap._head import Head
from fogcache.fap._mender import Mender
from fogcache.fap._metrics import UNMENDED
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._planning import Planning
from fogcache.policy._auto import Auto
from fogcache.policy._questions import url_of
from fogcache.policy.planning._plans import Placed
from fogcache.rules._bans import Ban
from fogcache.store._connection import STORE_ERRORS
from fogcache.store._models import HazardStore

log = logging.getLogger(__name__)

_CHECKPOINT_SECONDS = 5.0
_SAVE_PATIENCE = 1.0


class Office:
    def __init__(
        self, head: Head, settings: FapSettings, peers: Peers, models: HazardStore
    ) -> None:
        self.head = head
        self.planning: Planning | None = None
        self._models = models
        self._courier = Courier(peers, settings.fill_rate, head.readable)
        self._tasks = Tasks()
        self._chores = [
            Chore("mending layouts", Mender(head, self._courier).mend, 0.5),
            Chore("saving auto's model", self._checkpoint, _CHECKPOINT_SECONDS, STORE_ERRORS),
        ]
        if isinstance(policy := head.ledger.policy, Placed):
            self.planning = Planning(settings, peers, head, policy, self._courier)
            self._chores += [
                Chore("consulting the planner", self.planning.consult, 0.25, (PeerError,)),
                Chore("following the plan", self.planning.follow, 0.0, (PeerError,)),
            ]

    async def report(self, report: Report) -> None:
        if self.planning:
            self.planning.observe(report)
        await self.head.report(report, self._prefetch)

    def sweep_all(self) -> None:
        self._tasks.spawn(self.head.sweep(Ban(prefixes=[""]), wait=False))

    async def save(self) -> None:
        with contextlib.suppress(*STORE_ERRORS):
            await asyncio.wait_for(self._checkpoint(), _SAVE_PATIENCE)

    async def aclose(self) -> None:
        await asyncio.gather(*(chore.stop() for chore in self._chores))
        await self._tasks.aclose()
        await self.head.aclose()
        UNMENDED.set(0)

    def _prefetch(self, key: str, recipe: str) -> None:
        self._tasks.spawn(self._courier.send(Errand(url_of(key), recipe)))

    async def _checkpoint(self) -> None:
        """A model that this head did not save is the last head's, or was imported: it is taken."""
        if not isinstance(policy := self.head.ledger.policy, Auto):
            return
        stored, is_own = await self._models.load()
        if stored is not None and not is_own:
            policy.model.restore(stored)
            log.info("auto goes on from a model with %d steps of training", policy.model.steps)
        if policy.model.steps and (
            stored is None or not is_own or stored[-1] != policy.model.steps
        ):
            await self._models.save(policy.model.state())

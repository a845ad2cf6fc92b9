"""The parts of one F-AP, wired together."""

import asyncio
import contextlib
from contextlib import AsyncExitStack, aclosing
from dataclasses import dataclass

from fogcache._planning_files import read_coverage
from fogcache._secrets import UserKey
from fogcache._settings import FapSettings
from fogcache._tokens import Tokens
from fogcache._wire import Member
from fogcache.fap._access_log import AccessLog
from fogcache.fap._cache import Cache
from fogcache.fap._chunks import Chunks
from fogcache.fap._cluster import Cluster
from fogcache.fap._fetcher import Fetcher
from fogcache.fap._fills import Fills
from fogcache.fap._gate import Gate
from fogcache.fap._hot import HotTier
from fogcache.fap._neighbours import Neighbours
from fogcache.fap._origin import Origin
from fogcache.fap._passage import Passage
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._proxy import Proxy
from fogcache.fap._purger import Purger
from fogcache.fap._reach import Reach
from fogcache.fap._reader import Reader
from fogcache.fap._relay import Relay
from fogcache.fap._replica import Replica
from fogcache.fap._reporter import Reporter
from fogcache.fap._staging import Staging
from fogcache.fap._users import Users
from fogcache.fap._vigil import Vigil
from fogcache.policy.planning._coverage import Coverage
from fogcache.policy.planning._plans import PLANNERS, RSVD
from fogcache.rules._routing import Router
from fogcache.store._cluster import ClusterStore
from fogcache.store._connection import Connection, region_connection
from fogcache.store._pieces import PieceStore
from fogcache.store._purges import PurgeLog

_PLAN_PATIENCE = 120.0
_STORE_PATIENCE = 1.0


@dataclass(frozen=True, slots=True)
class Node:
    settings: FapSettings
    tokens: Tokens
    region: Connection
    vigil: Vigil
    router: Router
    peers: Peers
    replica: Replica
    cluster: Cluster
    staging: Staging
    staged: Chunks
    reporter: Reporter
    purger: Purger
    relay: Relay
    users: Users
    proxy: Proxy

    def problem(self) -> str | None:
        """Why clients had better go to another F-AP. It still answers those that come."""
        causes = {
            "it is stopping": self.cluster.stopping,
            "it is draining": self.replica.draining,
            "its Redis does not answer": not self.replica.storing,
            "it reaches neither the region store nor most F-APs": self.vigil.cut_off,
            "it does not reach the region store, which others do": self.peers.left_out,
            "no head has sent it the directory yet": not self.replica.synced,
        }
        return next((cause for cause, holds in causes.items() if holds), None)

    async def settled(self) -> None:
        """Wait until the region has decided on every request that this F-AP has answered."""
        await self.relay.settled()
        await self.reporter.settled()
        if self.settings.policy in PLANNERS and (lease := self.cluster.lease):
            with contextlib.suppress(PeerError):  # without a planner there is nothing to wait for
                await self.peers.call(lease.name, "planned", None, bytes, _PLAN_PATIENCE)


async def assemble(settings: FapSettings, me: Member, stack: AsyncExitStack) -> Node:
    """What needs closing is left to `stack`."""
    enter = stack.enter_async_context
    access_log = None
    if settings.access_log:  # in architecture II, no log may hold a user's history
        log = AccessLog(settings.access_log, me.name, with_users=settings.architecture == 1)
        access_log = await enter(aclosing(log))
    origin = await enter(aclosing(Origin(settings)))
    region = await enter(aclosing(region_connection(settings.region_store)))
    pieces = await enter(aclosing(PieceStore(settings.store)))
    peers = await enter(aclosing(Peers(me, tokens := settings.tokens())))
    # Without its stores it can still pass requests to the origin, so it does not wait long.
    await asyncio.gather(*(each.open(_STORE_PATIENCE, needed=False) for each in (region, pieces)))

    router = Router(settings.routes())
    staging, fills = Staging(settings.staging, settings.max_object), Fills()
    staged = Chunks(peers, "staged", staging.read)
    replica = Replica(pieces, peers, router.describe(), HotTier(settings.hot), staged)
    await replica.check_store()
    store = ClusterStore(region)
    cluster = await enter(aclosing(Cluster(settings, region, peers, replica)))
    reporter = Reporter(cluster, peers, settings.learned_hits)
    vigil = await enter(aclosing(Vigil(peers, replica, cluster, PurgeLog(region))))
    purger = Purger(peers, replica.bans, cluster, vigil)
    neighbours = Neighbours(settings, origin, replica.bans)
    fetcher = Fetcher(settings, origin, neighbours, staging, reporter, purger, fills)
    await enter(aclosing(fetcher))
    # The owner may wait for a neighbour, for another's fetch and then for its own.
    relay = Relay(
        peers,
        origin,
        fills,
        router.routes,
        3 * (settings.connect_timeout + settings.origin_timeout),
    )
    key = UserKey(settings.user_key.get_secret_value())
    users, reach = Users(me.name, key, settings.cycle, store), None
    if settings.policy in PLANNERS:
        is_mapped = settings.policy == RSVD
        coverage = read_coverage(settings.coverage, key.of_name) if is_mapped else Coverage({})
        reach = Reach(me.name, coverage, replica)
    reader, passage = Reader(peers, replica, reporter, origin), Passage(origin, router, purger)
    cache = Cache(replica, fills, reader, fetcher, relay, passage, reporter, vigil, reach)
    proxy = Proxy(me.name, Gate(settings, router, users, tokens), cache, access_log)
    return Node(
        settings,
        tokens,
        region,
        vigil,
        router,
        peers,
        replica,
        cluster,
        staging,
        staged,
        reporter,
        purger,
        relay,
        users,
        proxy,
    )

"""An F-AP as a process."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager

from fogcache._ports import listen
from fogcache._service import Chore, serving
from fogcache._settings import FapSettings
from fogcache._wire import Member
from fogcache.fap import _metrics
from fogcache.fap._cluster import BEAT_SECONDS, Cluster
from fogcache.fap._control import build_control
from fogcache.fap._origin import Origin
from fogcache.fap._peers import PeerError, Peers
from fogcache.fap._proxy import Proxy
from fogcache.fap._replica import Replica
from fogcache.fap._reporter import Reporter
from fogcache.fap._staging import Staging
from fogcache.fap._users import Users
from fogcache.store._cluster import ClusterStore
from fogcache.store._connection import STORE_ERRORS, region_connection
from fogcache.store._pieces import PieceStore

log = logging.getLogger(__name__)


@asynccontextmanager
async def service(settings: FapSettings) -> AsyncIterator[None]:
    public = listen(settings.host, settings.port)
    private = listen(settings.control_host, settings.control_port)
    me = Member(
        settings.name,
        settings.url or _own_url(settings.host, settings.port),
        settings.control_url or _own_url(settings.control_host, settings.control_port),
    )
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        region = await enter(aclosing(region_connection(settings.region_store)))
        pieces = await enter(aclosing(PieceStore(settings.store)))
        peers = await enter(aclosing(Peers(me, settings.token.get_secret_value())))
        origin = await enter(aclosing(Origin(settings.origin, settings.origin_timeout, me.name)))
        await region.open()
        await pieces.open()

        replica = Replica(pieces, peers, settings.origin)
        await replica.load()
        store = ClusterStore(region)
        cluster = await enter(aclosing(Cluster(settings, store, peers, replica)))
        staging = Staging(settings.staging, settings.max_object)
        reporter = Reporter(cluster, peers, staging)
        users = Users(me.name, settings.user_key.get_secret_value(), settings.cycle, store)
        proxy = Proxy(settings, origin, peers, replica, staging, reporter, users)
        _export(proxy, cluster)

        # They stop in the reverse order, so open responses can still use the region as they end.
        await enter(serving(build_control(proxy, cluster).build(), private))
        await enter(Chore("the heartbeat", cluster.beat, BEAT_SECONDS, STORE_ERRORS))
        await enter(Chore("taking office", cluster.govern, 0.0, (PeerError,)))
        await enter(Chore("checking Redis", replica.check_store, BEAT_SECONDS))
        await enter(Chore("reporting to the head", reporter.send, 0.0, (PeerError,)))
        await enter(Chore("sharing users", users.share, settings.cycle, STORE_ERRORS))
        await enter(serving(proxy, public))
        log.info("%s serves %s at %s", me.name, settings.origin, me.url)
        yield


def _own_url(host: str, port: int) -> str:
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _export(proxy: Proxy, cluster: Cluster) -> None:
    _metrics.HEAD.set_function(lambda: cluster.head is not None)
    _metrics.OBJECTS.set_function(lambda: len(proxy.replica))
    _metrics.STORED_BYTES.set_function(lambda: proxy.replica.stored_bytes)
    _metrics.STORED_PIECES.set_function(lambda: proxy.replica.pieces)
    _metrics.STAGED_BYTES.set_function(lambda: proxy.staging.used)
    _metrics.USERS.set_function(lambda: proxy.users.attached)

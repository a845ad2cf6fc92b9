"""An F-AP as a process."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from fogcache._errors import FormatError
from fogcache._ports import listen
from fogcache._service import Chore, serving
from fogcache._settings import FapSettings
from fogcache._wire import Member
from fogcache.fap import _metrics
from fogcache.fap._cluster import BEAT_SECONDS
from fogcache.fap._control import build_control
from fogcache.fap._node import Node, assemble
from fogcache.fap._peers import PeerError
from fogcache.fap._server import serving_clients
from fogcache.store._connection import STORE_ERRORS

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
        node = await assemble(settings, me, stack)
        cluster, replica, reporter, users = node.cluster, node.replica, node.reporter, node.users
        _export(node)

        # They stop in the reverse order, so open responses can still use the region as they end.
        await enter(serving(build_control(node).build(), private))
        await enter(
            Chore("the heartbeat", cluster.beat, BEAT_SECONDS, (FormatError, *STORE_ERRORS))
        )
        await enter(Chore("asking the other F-APs", cluster.ask_around, BEAT_SECONDS))
        await enter(Chore("checking for purges", node.vigil.check, BEAT_SECONDS))
        await enter(Chore("logging purges", node.vigil.write_log, BEAT_SECONDS, STORE_ERRORS))
        await enter(Chore("taking office", cluster.govern, 0.0, (PeerError, *STORE_ERRORS)))
        await enter(Chore("checking Redis", replica.check_store, BEAT_SECONDS))
        await enter(Chore("reporting to the head", reporter.send, 0.0, (PeerError,)))
        await enter(Chore("sharing users", users.share, settings.cycle, STORE_ERRORS))
        if access_log := node.proxy.access_log:
            await enter(Chore("writing the access log", access_log.flush, 0.25, (OSError,)))
        await enter(
            serving_clients(node.proxy, public, settings.max_connections, settings.drain_timeout)
        )
        stack.callback(setattr, cluster, "stopping", True)
        log.info("%s serves %s at %s", me.name, node.router.describe(), me.url)
        yield


def _own_url(host: str, port: int) -> str:
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _export(node: Node) -> None:
    _metrics.HEAD.set_function(lambda: node.cluster.head is not None)
    _metrics.READY.set_function(lambda: node.problem() is None)
    _metrics.STORE_FULL.set_function(lambda: node.replica.full)
    _metrics.REGION_STORE_UP.set_function(node.cluster.hears_store)
    _metrics.OBJECTS.set_function(lambda: len(node.replica))
    _metrics.STORED_BYTES.set_function(lambda: node.replica.contents.stored_bytes)
    _metrics.STORED_PIECES.set_function(lambda: node.replica.contents.pieces)
    _metrics.STAGED_BYTES.set_function(lambda: node.staging.used)
    _metrics.USERS.set_function(lambda: node.users.attached)
    _metrics.HOT_BYTES.set_function(lambda: node.replica.hot.used)

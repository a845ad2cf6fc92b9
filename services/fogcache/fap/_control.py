"""An F-AP's control port: its readiness, and the private routes for its peers."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any

from starlette.types import Receive, Send

from fogcache._control_port import Control
from fogcache._logs import event
from fogcache._overview import FapStatus
from fogcache._wire import (
    Decisions,
    Errand,
    Farewell,
    Move,
    Recall,
    Relayed,
    Report,
    Snapshot,
    Spans,
    Sweep,
)
from fogcache.fap import _metrics
from fogcache.fap._errands import Errands
from fogcache.fap._node import Node
from fogcache.fap._operator_routes import add_operator_routes
from fogcache.fap._seat import Seat
from fogcache.fap._user_routes import add_user_routes

log = logging.getLogger(__name__)


def build_control(node: Node) -> Control:
    peers, replica, cluster, cache = node.peers, node.replica, node.cluster, node.proxy.cache

    async def unready() -> str | None:
        return node.problem()

    async def own_status(_: None) -> FapStatus:
        return FapStatus(
            peers.me.name,
            peers.me.url,
            peers.me.control_url,
            node.problem(),
            node.users.attached,
            replica.contents.pieces,
            replica.contents.stored_bytes,
            _metrics.request_counts(),
            _metrics.PREFETCHES.value,
            _metrics.PREFETCHED_BYTES.value,
            _metrics.WASTED_BYTES.value,
            sum(each.bytes for each in _metrics.RESPONSES.values()),
            _metrics.ORIGIN_BYTES.value,
            replica.draining,
            replica.full,
        )

    async def forget(farewell: Farewell) -> None:
        """A queued event or a shared roster would bring the user straight back."""
        await node.settled()
        await node.users.forget(farewell.user)

    async def drain(draining: bool) -> None:
        replica.draining = draining
        log.info("draining" if draining else "in service", extra=event("drain", draining=draining))

    async def fetch(message: Relayed, receive: Receive, send: Send) -> None:
        await node.relay.serve(message, cache.answer, receive, send)

    control, seat = Control("fogcache F-AP", node.tokens, unready), Seat(peers)
    routes: list[tuple[str, Any, Callable[[Any], Awaitable[Any]]]] = [
        (replica.stored.route, Spans, replica.stored.serve),
        (node.staged.route, Spans, node.staged.serve),
        ("roll", type(None), cluster.roll),
        ("report", Report, cluster.report),
        ("planned", type(None), cluster.planned),
        ("insight", type(None), cluster.insight),
        ("save", type(None), cluster.save),
        ("decisions", Decisions, replica.apply),
        ("snapshot", Snapshot, replica.install),
        ("directory", int | None, replica.directory),
        ("errand", Errand, Errands(node.router, cache.fetcher, cache.reader).run),
        ("move", Move, seat.move),
        ("choice", str, seat.choice),
        ("clock", type(None), node.purger.tell_time),
        ("ban", Sweep, node.purger.obey),
        ("recall", Recall, node.vigil.recall),
        ("forget", Farewell, forget),
        ("settle", type(None), node.reporter.settled),
        ("drain", bool, drain),
        ("status", type(None), own_status),
    ]
    for name, kind, handle in routes:
        control.internal(name, kind, handle)
        peers.local[name] = handle
    control.internal_stream("fetch", Relayed, fetch)
    add_operator_routes(control, node)
    add_user_routes(control, node)
    return control

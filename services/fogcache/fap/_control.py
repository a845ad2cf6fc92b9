"""An F-AP's control port: the operator's API, and the private routes for its peers."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import HTTPException
from pydantic import BaseModel, Field
from starlette.types import Receive, Send

from fogcache._catalogue import Catalogue
from fogcache._service import Control, UnavailableError
from fogcache._wire import (
    Decisions,
    Errand,
    FapStatus,
    Farewell,
    Learning,
    Move,
    Purged,
    RegionStatus,
    Relayed,
    Report,
    Snapshot,
    Spans,
    Sweep,
)
from fogcache.fap._errands import Errands
from fogcache.fap._metrics import PREFETCHED_BYTES, PREFETCHES, WASTED_BYTES, request_counts
from fogcache.fap._node import Node
from fogcache.fap._peers import PeerError
from fogcache.fap._seat import Seat
from fogcache.fap._user_routes import add_user_routes
from fogcache.rules._bans import Ban

_PATIENCE = 60.0


class Purge(BaseModel, extra="forbid"):
    """A path applies to every host. Tags come from Surrogate-Key and Cache-Tag."""

    urls: list[str] = Field([], max_length=1000)
    prefixes: list[str] = Field([], max_length=16)
    tags: list[str] = Field([], max_length=1000)


def build_control(node: Node) -> Control:
    settings, peers, replica = node.settings, node.peers, node.replica

    async def unready() -> str | None:
        if not replica.storing:
            return "its Redis does not answer"
        return None if replica.synced else "no head has sent it the directory yet"

    async def own_status(_: None) -> FapStatus:
        return FapStatus(
            peers.me.name,
            peers.me.url,
            peers.me.control_url,
            await unready(),
            node.users.attached,
            replica.pieces,
            replica.stored_bytes,
            request_counts(),
            PREFETCHES.value,
            PREFETCHED_BYTES.value,
            WASTED_BYTES.value,
        )

    async def forget(farewell: Farewell) -> None:
        """A queued event or a shared roster would bring the user straight back."""
        await node.reporter.settled()
        await node.users.forget(farewell.user)

    errands = Errands(node.router, node.proxy.cache.fetcher, node.proxy.cache.reader)
    seat = Seat(peers)
    control = Control("fogcache F-AP", settings.token.get_secret_value(), unready)
    routes: list[tuple[str, type, Callable[[Any], Awaitable[Any]]]] = [
        (replica.stored.route, Spans, replica.stored.serve),
        (node.staged.route, Spans, node.staged.serve),
        ("report", Report, node.cluster.report),
        ("decisions", Decisions, replica.apply),
        ("snapshot", Snapshot, replica.install),
        ("directory", type(None), replica.directory),
        ("forget", Farewell, forget),
        ("settle", type(None), node.reporter.settled),
        ("errand", Errand, errands.run),
        ("planned", type(None), node.cluster.planned),
        ("insight", type(None), node.cluster.insight),
        ("move", Move, seat.move),
        ("choice", str, seat.choice),
        ("clock", type(None), node.purger.tell_time),
        ("ban", Sweep, node.purger.obey),
        ("status", type(None), own_status),
    ]
    for name, kind, handle in routes:
        control.internal(name, kind, handle)
        peers.local[name] = handle

    async def fetch(message: Relayed, receive: Receive, send: Send) -> None:
        await node.relay.serve(message, node.proxy.cache.answer, receive, send)

    control.internal_stream("fetch", Relayed, fetch)

    @control.api.post("/purge")
    async def purge(what: Purge) -> Purged:
        """When it returns, no F-AP serves a match, except those that it names as unreached."""
        located = {url: node.router.locate(url) for url in what.urls + what.prefixes}
        if wrong := [url for url, found in located.items() if found is None]:
            raise HTTPException(422, f"{wrong[0]!r} is neither a path nor a full URL")
        if not (located or what.tags):
            raise HTTPException(422, "give at least one of urls, prefixes and tags")
        ban = Ban(
            urls=[found for url in what.urls for found in located[url] or ()],
            prefixes=[found for url in what.prefixes for found in located[url] or ()],
            tags=[tag.encode().decode("latin-1") for tag in what.tags],
        )
        return await node.purger.purge(ban, wait_for_eviction=True)

    @control.api.get("/status")
    async def status() -> RegionStatus:
        """The whole region, as this F-AP sees it."""
        return await _region_status(node)

    @control.api.patch("/catalogue", status_code=204)
    async def update_catalogue(catalogue: Catalogue) -> None:
        """Add or replace the features of the URLs given. Empty features remove a URL."""
        try:
            await peers.post(settings.predictor, "catalogue", catalogue, bytes, _PATIENCE)
        except PeerError as error:
            raise UnavailableError(f"the predictor keeps the catalogue, and {error}") from error

    @control.api.post("/settle", status_code=204)
    async def settle() -> None:
        """Wait until the region has decided on every request that this F-AP has answered."""
        try:
            await asyncio.wait_for(node.settled(), _PATIENCE)
        except TimeoutError as error:
            raise UnavailableError("the region did not settle in time") from error

    add_user_routes(control, node)
    return control


async def _region_status(node: Node) -> RegionStatus:
    settings, peers, lease = node.settings, node.peers, node.cluster.lease
    members = peers.members

    async def fap_status(name: str) -> FapStatus:
        try:
            return await peers.call(name, "status", None, FapStatus)
        except PeerError as error:
            return FapStatus(name, members[name].url, members[name].control_url, str(error))

    async def learning() -> Learning | None:
        try:
            return await peers.post(settings.predictor, "learning", None, Learning)
        except PeerError:
            return None

    faps, learned = await asyncio.gather(asyncio.gather(*map(fap_status, members)), learning())
    entries = (await node.replica.directory()).entries
    return RegionStatus(
        origin=node.router.describe(),
        policy=settings.policy,
        architecture=settings.architecture,
        capacity=settings.capacity.amount,
        capacity_unit=settings.capacity.unit,
        user_header=settings.user_header,
        head=lease.name if lease else None,
        epoch=lease.epoch if lease else 0,
        objects=len(entries),
        bytes=sum(entry.size for entry in entries),
        faps=faps,
        learning=learned,
    )

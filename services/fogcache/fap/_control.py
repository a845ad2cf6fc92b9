"""An F-AP's control port: the operator's API, and the private routes for its peers."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from fogcache._catalogue import Catalogue
from fogcache._service import Control, UnavailableError
from fogcache._wire import (
    Decisions,
    FapStatus,
    Farewell,
    Learning,
    RegionStatus,
    Report,
    Snapshot,
    Span,
)
from fogcache.fap._cluster import Cluster
from fogcache.fap._metrics import request_counts
from fogcache.fap._peers import PeerError
from fogcache.fap._proxy import Proxy
from fogcache.fap._user_routes import add_user_routes

_PATIENCE = 60.0


def build_control(proxy: Proxy, cluster: Cluster) -> Control:
    settings, peers, replica = proxy.settings, proxy.peers, proxy.replica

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
            proxy.users.attached,
            replica.pieces,
            replica.stored_bytes,
            request_counts(),
        )

    async def forget(farewell: Farewell) -> None:
        """A queued event or a shared roster would bring the user straight back."""
        await proxy.reporter.settled()
        await proxy.users.forget(farewell.user)

    control = Control("fogcache F-AP", settings.token.get_secret_value(), unready)
    routes: list[tuple[str, type, Callable[[Any], Awaitable[Any]]]] = [
        ("chunk", Span, replica.read),
        ("staged", Span, proxy.staging.read),
        ("report", Report, cluster.report),
        ("decisions", Decisions, replica.apply),
        ("snapshot", Snapshot, replica.install),
        ("directory", type(None), replica.directory),
        ("forget", Farewell, forget),
        ("status", type(None), own_status),
    ]
    for name, kind, handle in routes:
        control.internal(name, kind, handle)
        peers.local[name] = handle

    @control.api.get("/status")
    async def status() -> RegionStatus:
        """The whole region, as this F-AP sees it."""
        return await _region_status(proxy, cluster)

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
            await asyncio.wait_for(proxy.reporter.settled(), _PATIENCE)
        except TimeoutError as error:
            raise UnavailableError("the region did not settle in time") from error

    add_user_routes(control, proxy)
    return control


async def _region_status(proxy: Proxy, cluster: Cluster) -> RegionStatus:
    settings, peers, lease = proxy.settings, proxy.peers, cluster.lease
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
    entries = (await proxy.replica.directory()).entries
    return RegionStatus(
        origin=settings.origin,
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

"""The control routes for an operator, and the status page that calls two of them."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Annotated

from fastapi import HTTPException, Query, Response
from pydantic import BaseModel, Field
from starlette.types import Receive, Send

from fogcache._catalogue import Catalogue
from fogcache._control_port import Control
from fogcache._errors import UnavailableError
from fogcache._overview import FapStatus, Insight, Learning, RegionStatus
from fogcache._wire import Purged, Records, to_json
from fogcache.fap._node import Node
from fogcache.fap._peers import PeerError
from fogcache.rules._bans import Ban
from fogcache.store._archive import Archive
from fogcache.store._connection import STORE_ERRORS

_PATIENCE = 60.0
_STATUS_PATIENCE = 2.0
_PAGE = {
    "/": ("index.html", "text/html"),
    "/status.js": ("status.js", "text/javascript"),
    "/status.css": ("status.css", "text/css"),
}
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}

_Name = Annotated[str, Field(max_length=8192)]
_Fap = Annotated[str, Query(max_length=64, description="The F-AP's name.")]


class Purge(BaseModel, extra="forbid"):
    """A path applies to every host. Tags come from Surrogate-Key and Cache-Tag."""

    urls: list[_Name] = Field([], max_length=1000)
    prefixes: list[_Name] = Field([], max_length=16)
    tags: list[_Name] = Field([], max_length=1000)


def add_operator_routes(control: Control, node: Node) -> None:
    settings, peers = node.settings, node.peers

    async def tell_predictor(route: str, message: object) -> None:
        try:
            await peers.post(settings.predictor, route, message, bytes, _PATIENCE)
        except PeerError as error:
            raise UnavailableError(f"the predictor is needed for that, and {error}") from error

    async def set_draining(fap: str, draining: bool) -> None:
        if fap not in peers.members:
            raise HTTPException(404, f"the F-APs are {', '.join(peers.members)}, and not {fap!r}")
        statuses = await asyncio.gather(*(_fap_status(node, name) for name in peers.members))
        if draining and all(each.problem for each in statuses if each.name != fap):
            raise HTTPException(409, f"no other F-AP is ready to take over from {fap}")
        try:
            await peers.call(fap, "drain", draining, bytes)
        except PeerError as error:
            raise UnavailableError(str(error)) from error

    @control.api.post("/purge")
    async def purge(what: Purge) -> Purged:
        """When it returns, no F-AP serves a match. `unreached` names those that did not say so."""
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
        await tell_predictor("catalogue", catalogue)

    @control.api.post("/settle", status_code=204)
    async def settle() -> None:
        """Wait until the region has decided on every request that this F-AP has answered."""
        try:
            await asyncio.wait_for(node.settled(), _PATIENCE)
        except TimeoutError as error:
            raise UnavailableError("the region did not settle in time") from error

    @control.api.post("/drain", status_code=202, response_class=Response)
    async def drain(fap: _Fap) -> None:
        """Start moving an F-AP's pieces to the others. /status shows how many are left."""
        await set_draining(fap, True)

    @control.api.delete("/drain", status_code=204)
    async def undrain(fap: _Fap) -> None:
        """Let the F-AP take pieces again."""
        await set_draining(fap, False)

    async def export(_: None, receive: Receive, send: Send) -> None:
        """The last line counts the records, so a reply that broke off shows."""
        await tell_predictor("save", None)
        if lease := node.cluster.lease:
            with contextlib.suppress(PeerError):
                await peers.call(lease.name, "save", None, bytes)
        await send({"type": "http.response.start", "status": 200})
        count, last = 0, b""
        with contextlib.suppress(*STORE_ERRORS):
            async for record in Archive(node.region).export():
                line = to_json(record) + b"\n"
                await send({"type": "http.response.body", "body": line, "more_body": True})
                count += 1
            last = b'{"records": %d}\n' % count
        await send({"type": "http.response.body", "body": last})

    control.internal_stream("export", type(None), export)
    control.internal("import", Records, lambda records: tell_predictor("import", records))
    for path, (name, media_type) in _PAGE.items():
        control.open_api.get(path, include_in_schema=False)(_file(name, media_type))


def _file(name: str, media_type: str) -> Callable[[], Awaitable[Response]]:
    content = (files("fogcache.fap") / "page" / name).read_bytes()

    async def serve() -> Response:
        return Response(content, media_type=media_type, headers=_PAGE_HEADERS)

    return serve


async def _fap_status(node: Node, name: str) -> FapStatus:
    member = node.peers.members.get(name, node.peers.me)
    try:
        return await node.peers.call(name, "status", None, FapStatus, _STATUS_PATIENCE)
    except PeerError as error:
        return FapStatus(name, member.url, member.control_url, str(error))


async def _region_status(node: Node) -> RegionStatus:
    settings, peers, lease = node.settings, node.peers, node.cluster.lease

    async def learning() -> Learning | None:
        with contextlib.suppress(PeerError):
            return await peers.post(
                settings.predictor, "learning", None, Learning, _STATUS_PATIENCE
            )
        return None

    async def insight() -> Insight:
        with contextlib.suppress(PeerError):
            if lease:
                return await peers.call(lease.name, "insight", None, Insight, _STATUS_PATIENCE)
        return Insight()

    statuses = asyncio.gather(*(_fap_status(node, name) for name in peers.members))
    faps, learned, seen = await asyncio.gather(statuses, learning(), insight())
    return RegionStatus(
        origin=node.router.describe(),
        policy=settings.policy,
        architecture=settings.architecture,
        capacity=settings.capacity.amount,
        capacity_unit=settings.capacity.unit,
        user_header=settings.user_header,
        head=lease.name if lease else None,
        epoch=lease.epoch if lease else 0,
        objects=len(node.replica),
        bytes=node.replica.contents.bytes,
        faps=faps,
        learning=learned,
        shadows=seen.shadows,
        top=seen.top,
        region_store=node.cluster.hears_store(),
    )
